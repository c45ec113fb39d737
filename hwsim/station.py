"""A simulated RF station, pulse by pulse, with no I/O."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from llrfdiag.estimator.model import DRIVE, Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.acquisition import Acquisition
from llrfdiag.hwsim.control import Controller, PIController
from llrfdiag.hwsim.course import (
    ELECTRON_LOSS,
    FORWARD_CHAIN,
    LORENTZ,
    NEW_COMPRESSION,
    OSCILLATOR,
    UNCUT,
    build_course,
)
from llrfdiag.hwsim.electrons import draw_electrons
from llrfdiag.hwsim.faults import Injectable, added, complex_gain
from llrfdiag.hwsim.interlock import (
    LATCHING,
    Failure,
    Interlock,
    cut_short,
    in_samples,
    share_before,
)
from llrfdiag.hwsim.lorentz import RIGID, Mechanics, mode_steps, predetuning_hz
from llrfdiag.hwsim.modulator import (
    ModulatorPhase,
    distortion_percent,
    modulator_gain,
    modulator_phase,
)
from llrfdiag.hwsim.plant import Plant, build_plant
from llrfdiag.hwsim.processes import HEALTHY, Amplitudes, Processes
from llrfdiag.hwsim.program import Program, build_program
from llrfdiag.hwsim.settings import (
    IDEAL,
    PAPER_CAVITY,
    Hardware,
    InjectedFaults,
    Operation,
    RfSwitch,
)
from llrfdiag.hwsim.truth import TrueTraces, TrueTrip, Truth
from llrfdiag.hwsim.wander import Wander

# The row of a pulse that follows those of the model.
REFERENCE = DRIVE + 1


def cavity_names(count: int) -> list[str]:
    """CAV01, CAV02 and so on."""
    return [f"CAV{number:02}" for number in range(1, count + 1)]


class _Breakdown(NamedTuple):
    """The arguments of `SimulatedStation.quench`."""

    change_percent: float
    flattop_share: float
    growth_s: float
    growth_power: float
    at_s: float | None


class _Detuning(NamedTuple):
    """The arguments of `SimulatedStation.detune`."""

    size_hz: float
    at_s: float
    growth_s: float


@dataclass
class _Mishaps:
    """What is to go wrong in the next pulse alone. Times are from its sample 0."""

    breakdown: _Breakdown | None = None
    detuning: _Detuning | None = None
    beam_lost_s: float = math.inf
    cut_s: float = math.inf


class BeamPulse(NamedTuple):
    """The beam that a linac sends in one pulse."""

    present: bool
    # The index in the operation's flavours, and the beam's jitter as a factor.
    flavour: int = 0
    current: complex = 1


class Surroundings(NamedTuple):
    """What a linac does to one pulse of a station."""

    # None lets the station draw its own.
    beam: BeamPulse | None
    # Fields of `InjectedFaults`, to add to the station's own.
    faults: Mapping[str, float]


ALONE = Surroundings(None, {})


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
        self.hardware, self._noise, self._beam_jitter = hardware, noise, amplitudes.beam_jitter
        self._gains = np.array(hardware.gains, np.complex128)[:, None]
        self._controller = controller or PIController(cavity)
        self._rng = np.random.default_rng(seed)
        self._processes = Processes(amplitudes, cavity, self.period_s, self._rng)
        # So that a calibration made soon after the start has nearly the same zero as the truth.
        self._processes.zero_drifts()
        # The flaws draw from streams of their own, so that they do not disturb the one above.
        receiver_rng, self._supply_rng, self._beam_rng = self._rng.spawn(3)
        self._electron_rng, monitor_rng = self._rng.spawn(2)
        wander = hardware.monitor_wander
        self._monitors = Wander(wander.rms, wander.correlation_s, self.period_s, monitor_rng)
        self._acquisition = Acquisition(hardware, cavity.sample_period_s, noise, receiver_rng)
        self._run_samples = samples + self._acquisition.margin
        self._mechanics, self._modes = mechanics, mode_steps(mechanics, cavity.sample_period_s)
        self._flavour = 0
        self._mishaps = _Mishaps()
        # That of the latest cut, and the pulses for which it still keeps the RF off.
        self._interlock, self._off_pulses = LATCHING, 0.0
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
        edge, switch = self.hardware.edge_samples, self.hardware.rf_switch
        self._programs = [
            build_program(self.cavity, self.operation, self._run_samples, edge, flavour, switch)
            for flavour in self.operation.flavours or [None]
        ]
        self.program: Program = self._programs[0]

    def arc(
        self,
        loaded_q_change_percent: float = -60.0,
        flattop_share: float = 0.5,
        *,
        at_s: float | None = None,
    ) -> None:
        """In the next pulse only, lose loaded Q from part of the way through the flattop.

        `at_s` gives the start in place of `flattop_share`: from sample 0, and also between samples.
        """
        self.quench(loaded_q_change_percent, flattop_share, 0.0, at_s=at_s)

    def quench(
        self,
        loaded_q_change_percent: float = -60.0,
        flattop_share: float = 0.5,
        growth_s: float = 200e-6,
        growth_power: float = 1.0,
        *,
        at_s: float | None = None,
    ) -> None:
        """As `arc`, but the loss grows for `growth_s`, as that power of the time.

        A negative `flattop_share` puts the start in the fill.
        """
        self._mishaps.breakdown = _Breakdown(
            loaded_q_change_percent, flattop_share, growth_s, growth_power, at_s
        )

    def detune(self, size_hz: float, at_s: float, growth_s: float = 200e-6) -> None:
        """In the next pulse only, add a detuning that grows in a straight line from `at_s`."""
        self._mishaps.detuning = _Detuning(size_hz, at_s, growth_s)

    def lose_beam(self, at_s: float) -> None:
        """Give the next pulse beam, and lose it at `at_s`. Feedforward goes on making up for it."""
        self._mishaps.beam_lost_s = min(at_s, self._mishaps.beam_lost_s)

    def trip(self, at_s: float, interlock: Interlock = LATCHING) -> None:
        """Cut the next pulse's RF at `at_s` from its sample 0. Of two cuts, the earlier acts.

        A cut outside the RF pulse shortens no pulse, and still keeps the following ones off.
        """
        if at_s < self._mishaps.cut_s and not self.tripped:
            self._mishaps.cut_s, self._interlock = at_s, interlock

    def fail(self, failure: Failure) -> None:
        """Make the next pulse go wrong: one of the above, and then the cut."""
        at_s, interlock = failure.at_s, failure.interlock
        match failure.cause:
            case TripCause.ARC:
                self.arc(failure.loaded_q_change_percent, at_s=at_s)
            case TripCause.QUENCH:
                self.quench(failure.loaded_q_change_percent, growth_s=failure.growth_s, at_s=at_s)
            case TripCause.DETUNING:
                size_hz = failure.detuning * self.cavity.half_bandwidth_hz
                self.detune(size_hz, at_s, failure.growth_s)
            case TripCause.BEAM_LOST:
                self.lose_beam(at_s)
            case TripCause.COMMAND if interlock:
                interlock = replace(interlock, switch=None)
            case TripCause.FORWARD if interlock:
                interlock = replace(interlock, switch=interlock.switch or RfSwitch(windup=True))
        if interlock:
            self.trip(failure.cut_s, interlock)

    @property
    def tripped(self) -> bool:
        """Whether the interlock keeps the next pulse's RF off."""
        return self._off_pulses > 0

    def reset(self) -> None:
        """Reset the interlock, so that the RF comes back."""
        self._off_pulses = 0

    def next_pulse(self, around: Surroundings = ALONE) -> tuple[ComplexArray, Truth]:
        """A new array with the first rows of `CHANNELS`, and the truth behind it."""
        faults = added(added(self._begin_pulse(), self._monitors.next_pulse()), around.faults)
        mishaps, period_s = self._mishaps, self.cavity.sample_period_s
        hardware, margin = self.hardware, self._acquisition.margin
        traces = self._processes.next_pulse(self._run_samples + 1)
        traces[:3] += [
            [faults.detuning_hz + self.predetuning_hz],
            [faults.forward_drift_deg],
            [faults.receiver_drift_deg],
        ]
        if faults.microphonics_hz:
            traces[0] += self._microphonics(faults)
        if mishaps.detuning:
            traces[0] += self._sudden_detuning(mishaps.detuning)
        planned, has_beam, beam = self._next_beam(around.beam)
        if turn_deg := faults.beam_arrival_deg - faults.reference_tap_drift_deg:
            beam *= complex_gain(0, turn_deg)
        rf_end, beam_end = self._next_ends()
        is_cut = rf_end < planned.rf_off
        program = cut_short(planned, rf_end, self._interlock.switch) if is_cut else planned
        # The controller runs the program. The cavity gets the beam that is left of it.
        passing, is_lost = program, has_beam and beam_end < program.beam_off
        if is_lost:
            shape = program.beam_shape * share_before(beam_end, self._run_samples)
            passing = program._replace(beam_shape=shape)
        noise = self._rng.standard_normal((4, 2 * self.samples)).view(np.complex128)
        noise *= self._noise
        background = self._acquisition.background(noise)
        pulse = background[:, margin:].copy() if margin else background

        chains = complex_gain(faults.forward_gain_db), complex_gain(faults.receiver_gain_db)
        coupling = 1 / (1 + faults.coupler_q_change_percent / 100)
        losses, onset_s = self._losses(faults, coupling)
        self._mishaps = _Mishaps()
        course = build_course(self.cavity, passing, traces, beam, losses, chains)
        if is_cut:
            course[UNCUT] = share_before(rf_end + hardware.loop_delay_samples, self._run_samples)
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
        loss, (loading, beam_drift_deg) = float(losses[-1]), _beam_truth(passing, beam, field)
        has_rf = min(rf_end, program.rf_off) > program.rf_on
        rf_end_s = min(rf_end, program.rf_off) * period_s if has_rf else math.nan
        beam_lost_s = beam_end * period_s if is_lost else math.nan
        trip = self._true_trip(mishaps, onset_s, beam_lost_s) if is_cut and has_rf else None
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
            beam_drift_deg,
            faults.reference_tap_drift_deg,
            rf_end_s,
            beam_lost_s,
            trip,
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
        self._microphonics_phase = (start + rate * self.period_s) % math.tau
        times_s = self.cavity.sample_period_s * np.arange(self._run_samples + 1)
        return np.asarray(math.sqrt(2) * faults.microphonics_hz * np.sin(start + rate * times_s))

    def _sudden_detuning(self, detuning: _Detuning) -> FloatArray:
        """size (t - at) / growth at each sample, kept between 0 and the size, in Hz."""
        period_s = self.cavity.sample_period_s
        elapsed_s = period_s * np.arange(self._run_samples + 1) - detuning.at_s
        grown = np.clip(elapsed_s / max(detuning.growth_s, period_s), 0.0, 1.0)
        return np.asarray(detuning.size_hz * grown, np.float64)

    def _next_ends(self) -> tuple[float, float]:
        """Where this pulse's RF is cut and where its beam is lost, in samples, or infinity."""
        mishaps, interlock, period_s = self._mishaps, self._interlock, self.cavity.sample_period_s
        if self.tripped:
            self._off_pulses -= 1
            return 0.0, math.inf
        if math.isfinite(mishaps.cut_s):
            self._off_pulses = math.inf if interlock.off_pulses is None else interlock.off_pulses
        beam_end_s = min(mishaps.beam_lost_s, mishaps.cut_s + interlock.beam_delay_s)
        return in_samples(mishaps.cut_s, period_s), in_samples(beam_end_s, period_s)

    def _true_trip(self, mishaps: _Mishaps, onset_s: float, beam_lost_s: float) -> TrueTrip:
        began = [
            (mishaps.cut_s, TripCause.FORWARD if self._interlock.switch else TripCause.COMMAND)
        ]
        if breakdown := mishaps.breakdown:
            began.append((onset_s, TripCause.QUENCH if breakdown.growth_s else TripCause.ARC))
        if mishaps.detuning:
            began.append((mishaps.detuning.at_s, TripCause.DETUNING))
        if not math.isnan(beam_lost_s):
            # A beam that is stopped before its gate opens is missed only from then on.
            opens_s = self.program.beam_on * self.cavity.sample_period_s
            began.append((max(mishaps.beam_lost_s, opens_s), TripCause.BEAM_LOST))
        began_s, cause = min(began, key=lambda each: each[0])
        return TrueTrip(cause, began_s, mishaps.cut_s)

    def _next_beam(self, sent: BeamPulse | None) -> tuple[Program, bool, complex]:
        """This pulse's program, whether it has beam, and the true value of its `beam`."""
        operation, program = self.operation, self.program
        has_beam = self._rng.random() < operation.beam_share
        current: complex = 1 + self._beam_jitter * self._rng.standard_normal()
        has_beam = (sent.present if sent else has_beam) or self._mishaps.beam_lost_s < math.inf
        has_beam = has_beam and program.beam_off > program.beam_on and not self.tripped
        if sent:
            program = self._programs[sent.flavour % len(self._programs)]
            return program, has_beam, program.beam * sent.current * has_beam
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
        modulator = self.hardware.modulator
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
        hardware = self.hardware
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
        if (breakdown := self._mishaps.breakdown) is None:
            return losses, math.nan
        period_s, flattop = self.cavity.sample_period_s, self.program.flattop
        onset: float = flattop + round(breakdown.flattop_share * (self.program.rf_off - flattop))
        onset = max(0, onset if breakdown.at_s is None else in_samples(breakdown.at_s, period_s))
        # Of each sample from the first that the loss touches: the share after the onset, and the
        # time from the onset to the middle of that share.
        since = np.arange(first := math.floor(onset), len(losses)) + 1 - onset
        share = np.minimum(since, 1)
        elapsed_s = period_s * (since - share / 2)
        grown = (elapsed_s / np.maximum(elapsed_s, breakdown.growth_s)) ** breakdown.growth_power
        losses[first:] *= 1 + share * grown * (1 / (1 + breakdown.change_percent / 100) - 1)
        return losses, onset * period_s


def _beam_truth(program: Program, beam: complex, field: ComplexArray) -> tuple[complex, float]:
    """The beam's mean voltage over the field's, and its phase against the one set, in degrees."""
    gate = slice(program.beam_on, min(program.beam_off, program.rf_off))
    if not beam or not (current := program.beam_shape[gate].sum()):
        return 0j, math.nan
    loading = beam * complex(current / field[gate].sum())
    planned = program.beam * complex(current / program.setpoint[gate].sum())
    return loading, math.degrees(cmath.phase(loading / planned))
