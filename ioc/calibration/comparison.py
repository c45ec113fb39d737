"""One pulse against a baseline, point by point, in amplitude and in phase."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import FORWARD, Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.formats.baselines import Baseline, Sampling, points_of
from llrfdiag.ioc.pvs.pulse import WAVEFORM_POINTS

# Below this share of a channel's peak, its phase is mostly noise and is left out.
_WEAK = 0.05
_SAME_PERIOD = 1e-6


class Baselines(NamedTuple):
    """Pulses to compare with, and what to call one. If there are none, `name` says why."""

    name: str
    pulses: Sequence[Baseline] = ()


class Comparison(NamedTuple):
    """Arrays by the ending of their PVs, and in words what the baseline is or why it is none."""

    arrays: dict[str, NDArray[Any]]
    text: str


def sure_beam_loading(judged: Diagnosis) -> float:
    """To choose a baseline by, or NaN. What leaves the detuning undecided can hide a beam too."""
    return math.nan if "detuning_hz" in judged.undecided else judged.beam_loading


def has_beam(beam_loading: float) -> bool | None:
    """None if that is not known."""
    return None if math.isnan(beam_loading) else bool(beam_loading)


def stride_for(pulse: Pulse) -> int:
    """Of so many samples, a PV has room for one."""
    return -(-pulse.length // WAVEFORM_POINTS)


def thinned(pulse: Pulse, cavity: Cavity, beam_loading: float) -> Baseline:
    """A pulse with no more points than a PV holds. `beam_loading` is NaN if it is not known."""
    stride, windows = stride_for(pulse), cavity.windows
    sampling = Sampling(cavity.sample_period_s, stride, windows.on, windows.flattop, windows.off)
    with np.errstate(all="ignore"):
        return Baseline(points_of(pulse, stride), sampling, float(beam_loading))


@np.errstate(all="ignore")
def compare(pulse: Baseline, cavity: Cavity, choices: Sequence[Baselines]) -> Comparison:
    """Against the first of the choices that has a pulse of the same timing."""
    points, (period_s, stride, *_) = pulse.points, pulse.sampling
    rows = {"AMP": np.abs(points), "PHASE": _phase(points)}
    reasons = []
    for name, pulses in choices:
        if like := [it for it in pulses if _same_timing(it.sampling, pulse.sampling)]:
            baseline = min(like, key=lambda it: _unlikeness(pulse, it))
            end, caveat = _comparable(pulse, baseline, cavity)
            rows |= _differences(points, baseline.points, end)
            text = f"Compared with {name}{_beam(baseline)}.{caveat}"
            break
        reasons.append(f"the timing or the record has changed since {name}" if pulses else name)
    else:
        text = f"No baseline: {'; '.join(reasons)}."
    arrays = {
        f"{channel.upper()}:{part}": row
        for part, block in rows.items()
        for channel, row in zip(CHANNELS, block, strict=False)
    }
    arrays["TIME"] = np.arange(points.shape[1]) * (1e6 * period_s * stride)
    return Comparison(arrays, f"{_beam(pulse)}. {text}")


def _same_timing(then: Sampling, now: Sampling) -> bool:
    return then[1:] == now[1:] and math.isclose(then[0], now[0], rel_tol=_SAME_PERIOD)


def _beam(pulse: Baseline) -> str:
    words = {True: f", with beam loading {pulse.beam_loading:.3f}", False: ", without beam"}
    beam = has_beam(pulse.beam_loading)
    return "" if beam is None else words[beam]


def _unlikeness(pulse: Baseline, baseline: Baseline) -> tuple[int, float]:
    """By their beam. Where that is not known, as in an arc, by the forward wave that it raises."""
    beams = {has_beam(pulse.beam_loading), has_beam(baseline.beam_loading)}
    ours, theirs = (np.abs(it.points[FORWARD]) for it in (pulse, baseline))
    # An arc corrupts the end of a pulse, so a point counts for no more than a beam would make it.
    apart = np.minimum(np.abs(ours - _fitted(theirs, ours)), _WEAK * _peak(theirs))
    return 1 if None in beams else 2 * (len(beams) - 1), float(np.nansum(apart))


def _comparable(pulse: Baseline, baseline: Baseline, cavity: Cavity) -> tuple[int | None, str]:
    """The point from which beam in only one of them would pass for a difference, and a note."""
    beams = {has_beam(pulse.beam_loading), has_beam(baseline.beam_loading)}
    if None in beams:
        return None, " Their beams may differ, which would show in the differences."
    if len(beams) == 1:
        return None, ""
    windows = cavity.windows
    end = (windows.beam_on if windows.gated else windows.flattop) // pulse.sampling.stride
    return end, " Only one of them has beam, so the differences end where that may begin."


def _fitted(array: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    """Cut, or filled up with NaN, to the shape of another."""
    fitted = np.full_like(like, np.nan)
    common = tuple(slice(size) for size in np.minimum(array.shape, like.shape))
    fitted[common] = array[common]
    return fitted


def _peak(points: NDArray[Any]) -> NDArray[Any]:
    sizes = np.abs(points)
    return np.asarray(np.max(sizes, axis=-1, keepdims=True, where=np.isfinite(sizes), initial=0))


def _phase(points: NDArray[Any]) -> NDArray[Any]:
    return np.where(np.abs(points) > _WEAK * _peak(points), np.angle(points, deg=True), np.nan)


def _differences(
    points: NDArray[Any], baseline: NDArray[Any], end: int | None
) -> dict[str, NDArray[Any]]:
    baseline = _fitted(baseline, points)
    size, phase = np.abs(baseline), _phase(baseline)
    louder = 100 * (np.abs(points) - size) / _peak(baseline)
    turned = (_phase(points) - phase + 180) % 360 - 180
    if end is not None:
        louder[:, end:] = turned[:, end:] = np.nan
    return {"AMP:REF": size, "PHASE:REF": phase, "AMP:DIFF": louder, "PHASE:DIFF": turned}
