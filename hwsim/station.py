"""A simulated RF station, pulse by pulse, with no I/O."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from llrfdiag.estimator.model import DRIVE, Cavity, ComplexArray, FloatArray
from llrfdiag.hwsim.acquisition import Acquisition
from llrfdiag.hwsim.control import Controller, PIController
from llrfdiag.hwsim.course import (
    ELECTRON_LOSS,
    FORWARD_CHAIN,
    LORENTZ,
    NEW_COMPRESSION,
    OSCILLATOR,
    build_course,
)
from llrfdiag.hwsim.electrons import draw_electrons
from llrfdiag.hwsim.faults import Injectable, complex_gain
from llrfdiag.hwsim.lorentz import RIGID, Mechanics, mode_steps, predetuning_hz
from llrfdiag.hwsim.modulator import (
    ModulatorPhase,
    distortion_percent,
    modulator_gain,
    modulator_phase,
)
from llrfdiag.hwsim.monitors import Monitors
from llrfdiag.hwsim.plant import Plant, build_plant
from llrfdiag.hwsim.processes import HEALTHY, Amplitudes, Processes
from llrfdiag.hwsim.program import Program, build_program
from llrfdiag.hwsim.settings import IDEAL, PAPER_CAVITY, Hardware, InjectedFaults, Operation
from llrfdiag.hwsim.truth import TrueTraces, Truth

# The row of a pulse that follows those of the model.
REFERENCE = DRIVE + 1


class _Breakdown(NamedTuple):
    """The arguments of `SimulatedStation.quench`."""

    change_percent: float
    flattop_share: float
    growth_s: float
    growth_power: float


class SimulatedStation(Injectable):
    """The same seed gives the same processes, beam and noise, whatever else is changed."""

    def __init__(
        self,
        cavity: Cavity = PAPER_CAVITY,
        *,
        samples: int = 1000,
        repetition_hz: float = 120.0,
        hardware: Hardware = IDEAL,
        mechanics: Mechanics = RIGID,
        amplitudes: Amplitudes = HEALTHY,
        noise: float = 1e-4,
        controller: Controller | None = None,
        seed: int | Sequence[int] = 0,
        reference: bool = False,
    ) -> None:
        """`noise` is the rms in each of I and Q, as a share of the nominal field.

        With `reference`, each pulse has that channel too.
        """
        super().__init__(repetition_hz)
        self.cavity, self.samples, self.reference = cavity, samples, reference
        self._hardware, self._noise, self._beam_jitter = hardware, noise, amplitudes.beam_jitter
        self._gains = np.array(hardware.gains, np.complex128)[:, None]
        self._controller = controller or PIController(cavity)
        self._rng = np.random.default_rng(seed)
        self._processes = Processes(amplitudes, cavity, self._period_s, self._rng)
        # So that a calibration made soon after the start has nearly the same zero as the truth.
        self._processes.zero_drifts()
        # The flaws draw from streams of their own, so that they do not disturb the one above.
        receiver_rng, self._supply_rng, self._beam_rng = self._rng.spawn(3)
        self._electron_rng, monitor_rng = self._rng.spawn(2)
        self._monitors = Monitors(hardware.monitor_wander, self._period_s, monitor_rng)
        self._acquisition = Acquisition(hardware, cavity.sample_period_s, noise, receiver_rng)
        self._run_samples = samples + self._acquisition.margin
        self._mechanics, self._modes = mechanics, mode_steps(mechanics, cavity.sample_period_s)
        self._flavour = 0
        self._breakdown: _Breakdown | None = None
        # The phase of the line of microphonics at the next pulse's start, in radians.
        self._microphonics_phase = 0.0
        self.operation = Operation()
        self.operate()
        flattop = slice(self.program.flattop, self.program.rf_off)
        self.predetuning_hz = predetuning_hz(
            mechanics, cavity.sample_period_s, self.program.setpoint, flattop
        )

    def operate(self, **changes: Any) -> None:
        """Change fields of `Operation`, from the next pulse."""
        self.operation = replace(self.operation, **changes)
        edge, switch = self._hardware.edge_samples, self._hardware.rf_switch
        self._programs = [
            build_program(self.cavity, self.operation, self._run_samples, edge, flavour, switch)
            for flavour in self.operation.flavours or [None]
        ]
        self.program: Program = self._programs[0]

    def arc(self, loaded_q_change_percent: float = -60.0, flattop_share: float = 0.5) -> None:
        """In the next pulse only, lose loaded Q from part of the way through the flattop."""
        self.quench(loaded_q_change_percent, flattop_share, 0.0)

    def quench(
        self,
        loaded_q_change_percent: float = -60.0,
        flattop_share: float = 0.5,
        growth_s: float = 200e-6,
        growth_power: float = 1.0,
    ) -> None:
        """As `arc`, but the loss grows for `growth_s`, as that power of the time.

        A negative `flattop_share` puts the start in the fill.
        """
        self._breakdown = _Breakdown(loaded_q_change_percent, flattop_share, growth_s, growth_power)

    def next_pulse(self) -> tuple[ComplexArray, Truth]:
        """A new array with the first rows of `CHANNELS`, and the truth behind it."""
        faults = self._monitors.next_pulse(self._begin_pulse())
        hardware, margin = self._hardware, self._acquisition.margin
        traces = self._processes.next_pulse(self._run_samples + 1)
        traces[:3] += [
            [faults.detuning_hz + self.predetuning_hz],
            [faults.forward_drift_deg],
            [faults.receiver_drift_deg],
        ]
        if faults.microphonics_hz:
            traces[0] += self._microphonics(faults)
        program, has_beam, beam = self._next_beam()
        noise = self._rng.standard_normal((4, 2 * self.samples)).view(np.complex128)
        noise *= self._noise
        background = self._acquisition.background(noise)
        pulse = background[:, margin:].copy() if margin else background

        chains = complex_gain(faults.forward_gain_db), complex_gain(faults.receiver_gain_db)
        coupling = 1 / (1 + faults.coupler_q_change_percent / 100)
        losses, onset_s = self._losses(faults, coupling)
        course = build_course(self.cavity, program, traces, beam, losses, chains)
        if hardware.phase_noise_deg:
            course[OSCILLATOR] = self._acquisition.oscillator(self._run_samples)
        if faults.oscillator_drift_deg:
            course[OSCILLATOR] *= complex_gain(0, faults.oscillator_drift_deg)
        supply = self._modulate(faults, course)
        field = self._controller.run(
            self._plant(faults, coupling), course, program, has_beam, pulse
        )
        if margin:
            pulse = self._acquisition.record(pulse, background)
        pulse *= self._gains
        kept = slice(self.samples)
        if self.reference:
            tone = course[OSCILLATOR, kept] * complex_gain(0, faults.reference_cable_drift_deg)
            pulse = np.vstack([pulse, self._acquisition.reference(tone)])

        flattop = slice(program.flattop, max(program.rf_off, program.flattop + 1))
        if self._mechanics.modes:
            traces[0, :-1] += course[LORENTZ].real / self.cavity.radians_per_hz
        gain_db = distortion = 0.0
        if supply:
            drift_deg = supply.varying + supply.new
            traces[1, :-1] += drift_deg
            left = course[NEW_COMPRESSION, flattop].real
            gains_db = hardware.modulator.gain_db_per_deg * drift_deg[flattop] + 20 * np.log10(left)
            gain_db = float(gains_db.mean())
            rf = slice(program.rf_on, program.rf_off)
            change = course[NEW_COMPRESSION, rf].real * modulator_gain(
                hardware.modulator, supply.new[rf]
            )
            distortion = distortion_percent(change, np.abs(pulse[DRIVE, rf]) ** 2)
        detuning_hz, forward_deg, receiver_deg = traces[:3, flattop].mean(axis=1).tolist()
        loss, gate = float(losses[-1]), slice(program.beam_on, program.beam_off)
        loading = beam * complex(program.beam_shape[gate].sum() / field[gate].sum()) if beam else 0j
        losses += course[ELECTRON_LOSS].real / self.cavity.bandwidth
        return pulse, Truth(
            detuning_hz,
            forward_deg,
            receiver_deg,
            faults.forward_monitor_drift_deg,
            faults.reflected_monitor_drift_deg,
            faults.forward_gain_db + gain_db,
            faults.receiver_gain_db,
            faults.forward_monitor_gain_db,
            faults.reflected_monitor_gain_db,
            loss * self.cavity.half_bandwidth_hz,
            100 * (1 / loss - 1),
            abs(loading),
            math.degrees(cmath.phase(loading)) if loading else 0.0,
            distortion,
            faults.oscillator_drift_deg + faults.reference_cable_drift_deg,
            onset_s,
            float(traces[0, flattop].max() - traces[0, flattop].min()),
            TrueTraces(
                traces[0, kept],
                traces[1, kept],
                traces[2, kept],
                field[kept],
                losses[kept] * self.cavity.half_bandwidth_hz,
            ),
        )

    def _microphonics(self, faults: InjectedFaults) -> FloatArray:
        """The detuning that the line of microphonics causes at each sample, in Hz."""
        rate, start = math.tau * faults.microphonics_frequency_hz, self._microphonics_phase
        self._microphonics_phase = (start + rate * self._period_s) % math.tau
        times_s = self.cavity.sample_period_s * np.arange(self._run_samples + 1)
        return np.asarray(math.sqrt(2) * faults.microphonics_hz * np.sin(start + rate * times_s))

    def _next_beam(self) -> tuple[Program, bool, complex]:
        """This pulse's program, whether it has beam, and the true value of its `beam`."""
        operation, program = self.operation, self.program
        has_beam = self._rng.random() < operation.beam_share and program.beam_off > program.beam_on
        current: complex = 1 + self._beam_jitter * self._rng.standard_normal()
        if has_beam and operation.flavours:
            if operation.flavours_at_random:
                self._flavour = int(self._beam_rng.integers(len(self._programs)))
            program = self._programs[self._flavour % len(self._programs)]
            self._flavour += 1
        if operation.beam_phase_jitter_deg:
            current *= complex_gain(0, self._beam_rng.normal(0, operation.beam_phase_jitter_deg))
        return program, has_beam, program.beam * current * has_beam

    def _modulate(self, faults: InjectedFaults, course: ComplexArray) -> ModulatorPhase | None:
        """Put the high-voltage supply into the course. None if the chain's gain is flat."""
        modulator = self._hardware.modulator
        healthy = modulator.jitter_deg, modulator.droop_deg_per_ms, modulator.ripple_deg
        if not any(
            (*healthy, faults.droop_deg_per_ms, faults.ripple_deg, faults.compression_percent)
        ):
            return None
        phase = modulator_phase(modulator, faults, self.cavity, self._run_samples, self._supply_rng)
        course[FORWARD_CHAIN] *= modulator_gain(
            modulator, phase.repeating + phase.varying + phase.new
        )
        return phase

    def _plant(self, faults: InjectedFaults, coupling: float) -> Plant:
        monitors = (
            complex_gain(faults.forward_monitor_gain_db, faults.forward_monitor_drift_deg),
            complex_gain(faults.reflected_monitor_gain_db, faults.reflected_monitor_drift_deg),
        )
        # Waves pass the coupler in proportion to the square root of the power that it couples.
        through = math.sqrt(coupling)
        hardware = self._hardware
        electrons = draw_electrons(
            hardware.multipacting,
            hardware.field_emission,
            self.cavity.bandwidth,
            self._electron_rng,
        )
        return build_plant(
            hardware,
            through * self.cavity.bandwidth,
            through * self.cavity.kappa,
            monitors,
            self._modes,
            faults.compression_percent,
            electrons,
        )

    def _losses(self, faults: InjectedFaults, coupling: float) -> tuple[FloatArray, float]:
        """The half-bandwidth at each sample over the nominal one, and when a loss sets in."""
        coupler = self.cavity.kappa / 2
        walls = max(1 / (1 + faults.loaded_q_change_percent / 100) - coupler, 0.0)
        losses = np.full(self._run_samples, walls + coupler * coupling)
        breakdown, self._breakdown = self._breakdown, None
        if breakdown is None:
            return losses, math.nan
        period_s, flattop = self.cavity.sample_period_s, self.program.flattop
        onset = max(0, flattop + round(breakdown.flattop_share * (self.program.rf_off - flattop)))
        elapsed_s = period_s * (np.arange(len(losses[onset:])) + 0.5)
        grown = (elapsed_s / np.maximum(elapsed_s, breakdown.growth_s)) ** breakdown.growth_power
        losses[onset:] *= 1 + grown * (1 / (1 + breakdown.change_percent / 100) - 1)
        return losses, onset * period_s
