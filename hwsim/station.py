"""A simulated RF station, pulse by pulse, with no I/O."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.hwsim.control import Controller, PIController
from llrfdiag.hwsim.course import build_course
from llrfdiag.hwsim.faults import Injectable, complex_gain
from llrfdiag.hwsim.plant import build_plant
from llrfdiag.hwsim.processes import HEALTHY, Amplitudes, Processes
from llrfdiag.hwsim.program import build_program
from llrfdiag.hwsim.settings import IDEAL, PAPER_CAVITY, Faults, Hardware, Operation
from llrfdiag.hwsim.truth import TrueTraces, Truth

__all__ = ["Station"]


class Station(Injectable):
    """The same seed gives the same processes, beam and noise, whatever else is changed."""

    def __init__(
        self,
        cavity: Cavity = PAPER_CAVITY,
        *,
        samples: int = 1000,
        repetition_hz: float = 120.0,
        hardware: Hardware = IDEAL,
        amplitudes: Amplitudes = HEALTHY,
        noise: float = 1e-4,
        controller: Controller | None = None,
        seed: int | Sequence[int] = 0,
    ) -> None:
        """`noise` is the rms in each of I and Q, as a share of the nominal field."""
        super().__init__(repetition_hz)
        self.cavity, self.samples = cavity, samples
        self._hardware, self._noise, self._beam_jitter = hardware, noise, amplitudes.beam_jitter
        self._gains = np.array(hardware.gains, np.complex128)[:, None]
        self._controller = controller or PIController(cavity)
        self._rate = cavity.half_bandwidth_hz * cavity.radians_per_hz
        self._rng = np.random.default_rng(seed)
        self._processes = Processes(amplitudes, cavity, self._period_s, self._rng)
        # So that a calibration made soon after the start has nearly the same zero as the truth.
        self._processes.zero_drifts()
        self._arc: tuple[float, float] | None = None
        self.operation = Operation()
        self.operate()

    def operate(self, **changes: Any) -> None:
        """Change fields of `Operation`, from the next pulse."""
        self.operation = replace(self.operation, **changes)
        self.program = build_program(self.cavity, self.operation, self.samples)

    def arc(self, loaded_q_change_percent: float = -60.0, flattop_share: float = 0.5) -> None:
        """In the next pulse only, lose loaded Q from part of the way through the flattop."""
        self._arc = (loaded_q_change_percent, flattop_share)

    def next_pulse(self) -> tuple[ComplexArray, Truth]:
        """A new array with the rows of `CHANNELS`, and the truth behind it."""
        faults, program, rng = self._begin_pulse(), self.program, self._rng
        traces = self._processes.next_pulse(self.samples + 1)
        traces[:3] += [
            [faults.detuning_hz],
            [faults.forward_drift_deg],
            [faults.receiver_drift_deg],
        ]
        gate = slice(program.beam_on, program.beam_off)
        has_beam = rng.random() < self.operation.beam_share and gate.stop > gate.start
        beam = program.beam * (1 + self._beam_jitter * rng.standard_normal()) * has_beam
        pulse = rng.standard_normal((4, 2 * self.samples)).view(np.complex128)
        pulse *= self._noise

        chains = complex_gain(faults.forward_gain_db), complex_gain(faults.receiver_gain_db)
        coupling = 1 / (1 + faults.coupler_q_change_percent / 100)
        losses = self._losses(faults, coupling)
        course = build_course(self.cavity, program, traces, beam, losses, chains)
        monitors = (
            complex_gain(faults.forward_monitor_gain_db, faults.forward_monitor_drift_deg),
            complex_gain(faults.reflected_monitor_gain_db, faults.reflected_monitor_drift_deg),
        )
        # Waves pass the coupler in proportion to the square root of the power that it couples.
        through = math.sqrt(coupling)
        plant = build_plant(
            self._hardware, through * self._rate, through * self.cavity.kappa, monitors
        )
        field = self._controller.run(plant, course, program, has_beam, pulse)
        pulse *= self._gains

        flattop = slice(program.flattop, max(program.rf_off, program.flattop + 1))
        detuning_hz, forward_deg, receiver_deg = traces[:3, flattop].mean(axis=1).tolist()
        loss = float(losses[-1])
        loading = beam / complex(field[gate].mean()) if beam else 0j
        return pulse, Truth(
            detuning_hz,
            forward_deg,
            receiver_deg,
            faults.forward_monitor_drift_deg,
            faults.reflected_monitor_drift_deg,
            faults.forward_gain_db,
            faults.receiver_gain_db,
            faults.forward_monitor_gain_db,
            faults.reflected_monitor_gain_db,
            loss * self.cavity.half_bandwidth_hz,
            100 * (1 / loss - 1),
            abs(loading),
            math.degrees(cmath.phase(loading)),
            TrueTraces(traces[0, :-1], traces[1, :-1], traces[2, :-1], field),
        )

    def _losses(self, faults: Faults, coupling: float) -> FloatArray:
        """The half-bandwidth at each sample, as a share of the nominal one."""
        coupler = self.cavity.kappa / 2
        walls = max(1 / (1 + faults.loaded_q_change_percent / 100) - coupler, 0.0)
        losses = np.full(self.samples, walls + coupler * coupling)
        if self._arc:
            (change_percent, share), self._arc = self._arc, None
            flattop, rf_off = self.program.flattop, self.program.rf_off
            losses[flattop + round(share * (rf_off - flattop)) :] /= 1 + change_percent / 100
        return losses
