"""The comparison that decides each alarmed value, as two curves.

One curve is what was measured. The other is what the rest of the station and the calibration say
that it should be, with the drifts of all other parts taken out. So they lie on each other until
this part has a fault, and then part by its size.

Receiver: the pickup against forward less reflected. Forward chain: forward against the command
through the calibrated amplifier, or the calibration's open-loop wave. Forward monitor: forward
against pickup plus reflected. Reflected monitor: reflected in the decay against forward less
pickup. Detuning: the field's lead over forward against that at the working point with the same
beam. Loaded Q: the decay against the calibrated one.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Amplifier
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Location, Quantity
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.fits.load import gate_shares
from llrfdiag.estimator.supervision.limits import Band, Limits, can_alarm
from llrfdiag.estimator.traces import Basis

# A curve has at most so many points. Each is a mean of samples, so that noise does not hide a gap.
MOST_POINTS = 100
# What is shown while no part is blamed: the fault that feedback hides, and that harms the beam.
USUAL = "receiver_drift_deg"
# A wave is drawn where it has at least this share of its greatest size.
_STRONG = 0.2
_DB = 20 / math.log(10)
_EMPTY = np.empty(0)


class BlameCurves(NamedTuple):
    """The arrays [points] are empty if this pulse cannot show the comparison."""

    # What is compared, in words.
    title: str
    # From sample 0.
    time_s: FloatArray = _EMPTY
    measured: FloatArray = _EMPTY
    expected: FloatArray = _EMPTY
    # How far they part, in the unit of the value.
    gap: FloatArray = _EMPTY
    measured_name: str = ""
    expected_name: str = ""
    # What the two curves are, and what the gap is, each with its unit.
    axis: str = ""
    gap_axis: str = ""
    # The gap at which the value reaches its minor limit, and as much in the unit of the curves.
    limit: float = 0.0
    least: float = 1.0


class _Pair(NamedTuple):
    """A measured wave and the one expected [samples], the samples to draw, and the words."""

    measured: ComplexArray
    expected: ComplexArray
    window: slice
    title: str
    names: tuple[str, str]


def _means(wave: ComplexArray | FloatArray, window: slice) -> ComplexArray:
    """Of up to `MOST_POINTS` equal stretches of the window."""
    part = wave[window]
    size = max(1, -(-part.size // MOST_POINTS))
    return np.asarray(part[: part.size // size * size].reshape(-1, size).mean(axis=1), complex)


def _times_s(basis: Basis, window: slice) -> FloatArray:
    return _means(np.arange(float(window.stop)), window).real * basis.cavity.sample_period_s


def _in_polar(basis: Basis, pair: _Pair, *, phase: bool) -> BlameCurves:
    """Phases in degrees or amplitudes in dB, counted from the expected wave's mean."""
    measured, expected = _means(pair.measured, pair.window), _means(pair.expected, pair.window)
    size = np.abs(expected)
    shown = size > _STRONG * size.max(initial=0)
    if not shown.any():
        return BlameCurves(pair.title)
    ratio = measured[shown] / expected[shown]
    if phase:
        # About its mean, so that a gap near 180 degrees does not wrap from point to point.
        centre = np.angle(ratio.sum())
        gap = np.degrees(centre + np.angle(ratio * np.exp(-1j * centre)))
        course = np.degrees(np.unwrap(np.angle(expected[shown])))
    else:
        gap, course = _DB * np.log(np.abs(ratio)), _DB * np.log(size[shown])
    course -= course.mean()
    axes = ("Phase (deg)", "Gap (deg)") if phase else ("Amplitude (dB)", "Gap (dB)")
    time_s = _times_s(basis, pair.window)[shown]
    return BlameCurves(pair.title, time_s, course + gap, course, gap, *pair.names, *axes)


def _flattop(basis: Basis) -> slice:
    return slice(basis.readings.span.flattop, basis.readings.span.flattop_end)


def _decay(basis: Basis) -> slice:
    """From where the amplifier has stopped until the field is weak. It may be empty."""
    waves, end = basis.readings.waves, basis.readings.span.rf_end
    field = np.abs(waves.pickup[end:])
    free = np.flatnonzero(np.abs(waves.forward[end:]) < tuning.FREE_DECAY * field)
    if not free.size or free[0] + 1 >= field.size:
        return slice(end, end)
    first = int(free[0]) + 1
    weak = np.flatnonzero(field[first:] < _STRONG * field[first])
    return slice(end + first, end + (first + int(weak[0]) if weak.size else field.size))


def _factor(basis: Basis, part: str) -> complex:
    """What the drift of one of `Shares` does to a wave. An unknown gain does nothing."""
    gains, phases = basis.readings.parts
    return complex(np.exp(complex(np.nan_to_num(getattr(gains, part)), getattr(phases, part))))


def _at_coupler(basis: Basis) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The pickup, and the two waves' parts of the field, so that pickup = forward + reflected.

    All are rid of their own drifts against each other, as the model's waves are.
    """
    waves, calibration = basis.readings.waves, basis.calibration
    mix = np.array([calibration.field_mix, calibration.forward_mix])
    forward, reflected = mix[0, :, None] * np.linalg.solve(mix, [waves.port, waves.forward])
    return waves.pickup, forward, reflected


def _receiver(basis: Basis) -> _Pair:
    waves = basis.readings.waves
    pickup = waves.pickup * waves.receiver * np.exp(-basis.calibration.receiver_zero)
    port = waves.port / _factor(basis, "forward_monitor")
    title = "The pickup against forward less reflected, which measures the field a second time"
    return _Pair(pickup, port, _flattop(basis), title, ("Pickup", "Forward less reflected"))


def _forward_monitor(basis: Basis) -> _Pair:
    pickup, forward, reflected = _at_coupler(basis)
    title = "Forward against the wave that the pickup and reflected add up to"
    names = "Forward", "Pickup plus reflected"
    read = forward * _factor(basis, "forward_monitor")
    return _Pair(read, pickup - reflected, _flattop(basis), title, names)


def _reflected_monitor(basis: Basis) -> _Pair:
    """In the decay, since a matched cavity reflects next to nothing on the flattop."""
    (pickup, forward, reflected), window = _at_coupler(basis), _decay(basis)
    title = "Reflected against the wave that forward and the pickup leave for it"
    if window.stop - window.start < tuning.FEWEST_SAMPLES // 2:
        window = slice(basis.readings.span.first, basis.readings.span.flattop_end)
    else:
        title += ", in the decay"
    read = reflected * _factor(basis, "reflected_monitor")
    return _Pair(read, pickup - forward, window, title, ("Reflected", "Forward less pickup"))


def _forward_chain(basis: Basis) -> _Pair:
    waves, chain, cavity = basis.readings.waves, basis.readings.chain, basis.cavity
    drift = _factor(basis, "forward_chain")
    if not chain.ratio:
        window = slice(*map(cavity.sample, cavity.open_loop_s or (0.0, 0.0)))
        # The calibration keeps only the mean.
        mean = np.full_like(waves.forward, waves.forward[window].sum())
        title = "Forward's mean before feedback closes, against the calibration's"
        return _Pair(mean, mean / drift, window, title, ("Forward", "As calibrated"))
    gain = (basis.calibration.amplifier or Amplifier()).gain
    usual = gain / waves.level * np.exp(chain.drift) / drift
    title = "Forward against what the healthy chain would make of the command"
    names = "Forward", "From the command"
    return _Pair(waves.forward, chain.expected * usual, _flattop(basis), title, names)


def _reference(basis: Basis) -> _Pair:
    wave, zero = basis.reference, basis.calibration.reference
    assert wave is not None
    # Some systems send the tone in only a part of the record.
    wave, window = np.nan_to_num(wave), _flattop(basis)
    tone = np.abs(wave) > np.percentile(np.abs(wave), 94) / 2
    if not tone[window].any():
        window = slice(0, wave.size)
    usual = np.exp(1j * (zero.phase if zero else 0.0)) * tone
    title = "The reference against its phase in the calibration"
    return _Pair(wave * tone, usual, window, title, ("Reference", "As calibrated"))


_PAIRS: dict[Location | None, Callable[[Basis], _Pair]] = {
    Location.RECEIVER_CHAIN: _receiver,
    Location.FORWARD_CHAIN: _forward_chain,
    Location.FORWARD_MONITOR: _forward_monitor,
    Location.REFLECTED_MONITOR: _reflected_monitor,
    Location.REFERENCE: _reference,
}


def _distortion(basis: Basis) -> BlameCurves:
    """In phase or in amplitude, whichever has changed more. The gap is |F / expected - 1|."""
    waves, chain, span = basis.readings.waves, basis.readings.chain, basis.readings.span
    # The wave's edges are left out, where the least shift in time would outweigh all else.
    window = slice(span.first + basis.cavity.windows.block, span.flattop_end)
    measured, expected = waves.forward, chain.expected[: waves.forward.size]
    expected = expected * np.vdot(expected[window], measured[window])
    expected /= np.vdot(chain.expected[window], chain.expected[window])
    title = "Forward's shape against what the healthy chain would make of the command"
    pair = _Pair(measured, expected, window, title, ("Forward", "From the command"))
    phase, gain = (_in_polar(basis, pair, phase=it) for it in (True, False))
    turned, grown = np.radians(phase.gap), gain.gap / _DB
    larger, unit = (phase, math.degrees(1)) if turned @ turned > grown @ grown else (gain, _DB)
    gap = 100 * np.hypot(turned, grown)
    return larger._replace(gap=gap, gap_axis="Gap (% of the wave)", least=unit / 100)


def _flattop_steps(basis: Basis) -> tuple[FloatArray, ComplexArray, FloatArray]:
    """The flattop's steps: each one's sample, the residual less any extra loss, and the gate."""
    readings, windows = basis.readings, basis.cavity.windows
    residual = readings.beam.steps[0] + readings.loss.extra
    gate = gate_shares(residual.size, windows.on, windows.block, windows.beam_on, windows.beam_off)
    samples = windows.on + windows.block * np.arange(1.0, residual.size + 1)
    inside = samples >= readings.span.flattop
    inside &= samples + windows.block <= readings.span.flattop_end
    return samples[inside], residual[inside], gate[inside]


def _detuning(basis: Basis, band: Band) -> BlameCurves:
    """w Im(r), against what it would be with this beam at the working point. See `fits/beam.py`."""
    (samples, residual, gate), beam = _flattop_steps(basis), basis.readings.beam
    hz, every = basis.cavity.half_bandwidth_hz, slice(0, samples.size)
    of_beam = beam.tan_phase * residual.real - beam.quadrature * gate
    measured = _means(hz * residual.imag, every).real - basis.pull_hz.imag
    expected = _means(hz * of_beam, every).real + (band.low + band.high) / 2
    return BlameCurves(
        "The field's lead over forward, against that at the working point with this beam."
        " The gap's mean is judged",
        _means(samples, every).real * basis.cavity.sample_period_s,
        measured,
        expected,
        measured - expected,
        "Field against forward",
        "At the working point",
        "Lead, as a detuning (Hz)",
        "Gap (Hz)",
    )


def _loaded_q(basis: Basis, diagnosis: Diagnosis) -> BlameCurves:
    """The decay. The gap is in time: a field that takes 10 % longer to fall has 10 % more Q.

    A field that collapsed leaves no decay. The loaded Q within the pulse then stands for it.
    """
    window, cavity = _decay(basis), basis.cavity
    own_hz = cavity.half_bandwidth_hz + basis.pull_hz.real
    if basis.readings.decay.why_unknown or window.stop - window.start < 3:
        assert diagnosis.traces
        window = _flattop(basis)
        share = 100 * own_hz / _means(diagnosis.traces.half_bandwidth_hz, window).real
        return BlameCurves(
            "The loaded Q on the flattop against the calibration's, for want of a decay",
            _times_s(basis, window),
            share,
            np.full(share.size, 100.0),
            share - 100,
            "From the pickup and forward",
            "As calibrated",
            "Loaded Q (%)",
            "Gap (%)",
        )
    time_s, field = _times_s(basis, window), np.abs(_means(basis.readings.waves.pickup, window))
    elapsed = math.tau * (time_s - time_s[0])
    fallen = np.log(field[0] / field) + elapsed * basis.pull_hz.real
    # Noise outweighs a fall that has hardly begun.
    gap = np.where(fallen > _STRONG * fallen[-1], 100 * (elapsed * own_hz / fallen - 1), np.nan)
    return BlameCurves(
        "The field's decay after RF off against the calibration's",
        time_s,
        100 * field / field[0],
        100 * np.exp(-elapsed * cavity.half_bandwidth_hz),
        gap,
        "Pickup",
        "As calibrated",
        "Field (%)",
        "Gap in decay time (%)",
    )


def _beam_phase(basis: Basis, diagnosis: Diagnosis) -> BlameCurves:
    """b / x = j dw / w - r, wherever there is beam, with the observer's detuning."""
    assert diagnosis.traces
    samples, residual, _ = _flattop_steps(basis)
    detuning_hz = diagnosis.traces.detuning_hz[samples.astype(int)] + basis.pull_hz.imag
    beam = 1j * detuning_hz / basis.cavity.half_bandwidth_hz - residual
    present = np.abs(beam) > abs(basis.readings.beam.phasor) / 2
    every = slice(0, int(present.sum()))
    usual = diagnosis.number("beam_phase_deg") - diagnosis.number("beam_phase_drift_deg")
    gap = np.angle(_means(beam[present], every) * np.exp(-1j * math.radians(usual)), deg=True)
    return BlameCurves(
        "The beam's phase against the field, beside the calibration's",
        _means(samples[present], every).real * basis.cavity.sample_period_s,
        usual + gap,
        np.full(gap.size, usual),
        gap,
        "Beam",
        "As calibrated",
        "Phase (deg)",
        "Gap (deg)",
    )


@np.errstate(all="ignore")
def blame_curves(key: str, traced: Diagnosis, limits: Limits) -> BlameCurves:
    """For an alarmed value, from a diagnosis that has traces. Otherwise the title says why not."""
    quantity = QUANTITIES[key]
    if math.isnan(traced.number(key)) or traced.traces is None:
        why = traced.why_unknown(key) or traced.remark or "it was not analysed in full"
        return BlameCurves(f"This pulse cannot show it: {why}")
    curves = _curves(quantity, traced.traces.basis, traced, limits[key])
    limit = (limits[key].high - limits[key].low) / 2 if can_alarm(key, limits[key]) else 0.0
    return curves._replace(limit=limit, least=limit * curves.least)


def _curves(quantity: Quantity, basis: Basis, traced: Diagnosis, band: Band) -> BlameCurves:
    match quantity.part:
        case Location.DETUNING:
            return _detuning(basis, band)
        case Location.LOADED_Q:
            return _loaded_q(basis, traced)
        case Location.BEAM_PHASE:
            return _beam_phase(basis, traced)
        case Location.FORWARD_CHAIN if not quantity.signed:
            return _distortion(basis)
    return _in_polar(basis, _PAIRS[quantity.part](basis), phase=quantity.unit == "deg")


def deciding_key(part: Location, diagnosis: Diagnosis, limits: Limits) -> str:
    """The part's value that is farthest out, for its limits."""

    def reach(key: str) -> float:
        band, value = limits[key], diagnosis.number(key)
        share = abs(2 * value - band.low - band.high) / (band.high - band.low)
        return -1.0 if math.isnan(share) else share

    return max((it.key for it in ALARMED if it.part is part), key=reach)


def worst_first(parts: Iterable[Location], diagnosis: Diagnosis, limits: Limits) -> list[str]:
    """The `deciding_key` of each part, those past a major limit first."""
    keys = [deciding_key(part, diagnosis, limits) for part in parts]
    return sorted(keys, key=lambda key: -limits[key].level(diagnosis.number(key)))


def heading(key: str, diagnosis: Diagnosis, *, blamed: bool) -> str:
    """As in "Receiver chain drift +2.013 +/- 0.034 deg"."""
    quantity, value = QUANTITIES[key], diagnosis.number(key)
    size = quantity.in_words(value, diagnosis.sigma(key))
    words = quantity.description if math.isnan(value) else size
    words += " (undecided)" * (key in diagnosis.undecided)
    return words if blamed else f"No part is blamed. {words}"
