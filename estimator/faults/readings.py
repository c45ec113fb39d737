"""Turns what the fits read from a pulse into a diagnosis: units, zeros, blame and reasons."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.faults.attribution import Shares, place
from llrfdiag.estimator.fits.amplifier import Comparison
from llrfdiag.estimator.fits.load import Beam, Decay
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.result import VALUES, Diagnosis, Status, Traces
from llrfdiag.estimator.screening.mixed import Kinship

__all__ = ["Readings", "report", "report_decay"]

_DEG = 180 / math.pi
_DB = 20 / math.log(10)
# Half the default limits: smaller deviations blame nobody, so they need no second look.
_NOTABLE_DEG, _NOTABLE_DB = 0.5, 0.1
_DECAY_VALUES = ("half_bandwidth_hz", "loaded_q", "loaded_q_change_percent", "decay_detuning_hz")
_MONITOR_VALUES = tuple(name for name in VALUES if "monitor" in name)
_UNSEEN_POWER = "the amplifier's compression at this drive level is not in the calibration"


class Readings(NamedTuple):
    """One pulse's fits, all against the forward monitor."""

    # The reflected monitor's gain in nepers and phase in radians, and whether it could be seen.
    monitors: complex
    monitors_resolved: bool
    # The pickup over the field at the coupler.
    receiver: complex
    chain: Comparison
    decay: Decay
    beam: Beam
    # The field that the beam met.
    field: complex
    # What `Tracker.run` returned.
    means: tuple[float, float, float]
    lines: FloatArray
    states: ComplexArray
    flattop_end: int
    remark: str
    kinship: Kinship

    def drifts(self) -> tuple[complex, complex]:
        """Forward and pickup drift, in nepers and radians, before the calibration's zeros."""
        phase = self.chain.phase + (self.means[1] if self.chain.ratio else 0.0)
        return complex(self.chain.gain, phase), cmath.log(self.receiver) + 1j * self.means[2]


def _decay_values(
    cavity: Cavity, calibration: Calibration, decay: Decay, unknown: dict[str, str]
) -> tuple[float, float, float, float]:
    half_bandwidth_hz = decay.loss / cavity.radians_per_hz
    values = (
        half_bandwidth_hz,
        (cavity.frequency_hz or math.nan) / (2 * half_bandwidth_hz),
        100 * (calibration.half_bandwidth_hz / half_bandwidth_hz - 1),
        decay.detuning / cavity.radians_per_hz,
    )
    if decay.why_unknown:
        pairs = zip(_DECAY_VALUES, values, strict=True)
        unknown.update((name, decay.why_unknown) for name, value in pairs if math.isnan(value))
    if cavity.frequency_hz is None:
        unknown["loaded_q"] = "frequency_hz is not configured"
    return values


def report_decay(cavity: Cavity, calibration: Calibration, decay: Decay, why: str) -> Diagnosis:
    """For a pulse that ended before its flattop. An arc does that, and shows in the decay."""
    unknown = {name: why for name in VALUES if name not in _DECAY_VALUES}
    bandwidth, loaded_q, change, detuning = _decay_values(cavity, calibration, decay, unknown)
    return Diagnosis(
        Status.OK,
        half_bandwidth_hz=bandwidth,
        loaded_q=loaded_q,
        loaded_q_change_percent=change,
        decay_detuning_hz=detuning,
        unknown=unknown,
        remark=why,
    )


def _coupler_could_explain(gain_db: float, loss_ratio: float, kappa: float) -> bool:
    """A coupler that changes the loaded Q also changes how much of the field the monitors see."""
    coupling = max(0.05, 1 + (loss_ratio - 1) * 2 / kappa)
    reach = max(abs(math.log(coupling)) / 2, abs(math.log(loss_ratio)))
    return _NOTABLE_DB < abs(gain_db) < 1.2 * _DB * reach


def _traces(cavity: Cavity, readings: Readings, phases: Shares, samples: int) -> Traces:
    lines, means = readings.lines, readings.means
    detuning = lines[0] / cavity.radians_per_hz
    if readings.beam.why_unknown:
        detuning[:] = np.nan
    forward = (lines[1] + (phases.forward_chain - means[1])) * _DEG
    if not readings.chain.ratio:
        forward[cavity.windows.on : readings.flattop_end] = phases.forward_chain * _DEG
    receiver = (lines[2] + (phases.receiver_chain - means[2])) * _DEG
    # Screening may have cut a tail without data off the record.
    rows = (detuning, forward, receiver, *readings.states)
    return Traces(*(np.append(row, np.full(samples - row.size, np.nan)) for row in rows))


def report(cavity: Cavity, calibration: Calibration, readings: Readings, samples: int) -> Diagnosis:
    """The diagnosis of a pulse that had a flattop, with traces of this length unless it is 0."""
    chain, beam, monitors = readings.chain, readings.beam, readings.monitors
    forward, pickup = readings.drifts()
    forward -= calibration.forward_zero
    pickup -= calibration.receiver_zero
    gains = place(forward.real, pickup.real, monitors.real)
    phases = place(forward.imag, pickup.imag, monitors.imag, math.tau)

    unknown: dict[str, str] = {}
    decay = _decay_values(cavity, calibration, readings.decay, unknown)
    forward_deg, forward_db = phases[0] * _DEG, gains[0] * _DB
    receiver_db = gains[1] * _DB
    if _NOTABLE_DEG < abs(forward_deg) < 2 * _DEG * chain.doubt.imag:
        forward_deg = math.nan
    if _NOTABLE_DB < abs(forward_db) < 2 * _DB * chain.doubt.real:
        forward_db = math.nan
    if forward_deg != forward_deg:
        unknown["forward_drift_deg"] = chain.why_unknown or _UNSEEN_POWER
    if forward_db != forward_db:
        unknown["forward_gain_db"] = chain.why_unknown or _UNSEEN_POWER
    loss_ratio = decay[0] / calibration.half_bandwidth_hz
    if abs(loss_ratio - 1) > 0.01 and _coupler_could_explain(receiver_db, loss_ratio, cavity.kappa):
        receiver_db = math.nan
        unknown["receiver_gain_db"] = "the loaded Q changed, and a coupler fault looks the same"

    seen = 1.0
    if not readings.monitors_resolved:
        seen = math.nan
        why = "the pulse has too little transient, for its noise, to check the monitors"
        unknown.update(dict.fromkeys(_MONITOR_VALUES, why))

    detuning_hz = readings.means[0] / cavity.radians_per_hz
    relative = beam.phasor / (readings.field or 1) / beam.coupling
    loading, beam_deg = abs(relative), cmath.phase(relative) * _DEG
    if beam.why_unknown or detuning_hz != detuning_hz:
        detuning_hz = loading = beam_deg = math.nan
        why = beam.why_unknown or "the flattop ends before the observer has settled"
        unknown.update(dict.fromkeys(("detuning_hz", "beam_loading", "beam_phase_deg"), why))
    elif not loading:
        beam_deg = math.nan
        unknown["beam_phase_deg"] = "no beam in this pulse"

    return Diagnosis(
        Status.OK, "", detuning_hz, forward_deg, phases[1] * _DEG,
        seen * phases[2] * _DEG, seen * phases[3] * _DEG, forward_db, receiver_db,
        seen * gains[2] * _DB, seen * gains[3] * _DB, *decay, loading, beam_deg, unknown,
        readings.remark, _traces(cavity, readings, phases, samples) if samples else None,
        not chain.ratio,
    )  # fmt: skip
