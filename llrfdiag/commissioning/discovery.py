"""From a few raw pulses to the keys of a cavity: what `llrfdiag init` writes.

The flattop starts where the field is within 1 % of its level, or in the middle of a pulse that
never settles. The limits of detuning are a tenth of the half-bandwidth on each side, or five times
its scatter or sigma if that is more.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from llrfdiag.commissioning.forms import find_forms, in_words
from llrfdiag.commissioning.sample import NO_PULSE, Sample, shows_rf
from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from llrfdiag.estimator import tuning
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.pulse_shape import find_cavity
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.setup import TUNER_TEST, command_is_mirrored
from llrfdiag.estimator.channels import AUXILIARY, MEASURED
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, Cavity, ComplexArray
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.reasons import Reason
from llrfdiag.estimator.stages.screening.continuous import (
    CONTINUOUS,
    OR_CONTINUOUS,
    is_continuous,
    monitor_builds_up,
)
from llrfdiag.estimator.supervision.checks import agreement, disagreements
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.formats.decoding import DecodeError, Decoder

_SAMPLES_APART = 2
# A pulse that seems to last longer suggests a sample period without its unit.
_LONG_PULSE_S = 5.0
_IF_MIRRORED = {"reference": "a drift of the oscillator is blamed on the forward chain too, and "}
_NO_BANDWIDTH = (
    "The forms, and so the half-bandwidth: without a fill an amplitude may pass for a power, "
    "which decays twice as fast, and the decay after a trip may be that of a quench."
)
_NO_CIRCULATOR = (
    "Whether there is a circulator: forward holds {:.0%} of the reflected wave in the decay, "
    "which is too much for a coupler's cross-talk. So `circulator: false` is proposed. If there "
    "is one, write `circulator: true`, and have `llrfdiag check` give the half-bandwidth."
)


@dataclass
class Discovery:
    """What the pulses showed. Without a `cavity`, not even their timing could be found."""

    inputs: dict[str, dict[str, Any]]
    # A typical pulse, as `inputs` reads it.
    pulse: Pulse
    cavity: Cavity | None = None
    repetition_hz: float | None = None
    # The keys under `limits`.
    limits: dict[str, Any] = field(default_factory=dict)
    # Sentences: what was found, what the data cannot settle, and what looks wrong.
    found: list[str] = field(default_factory=list)
    unsettled: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Why these pulses cannot be calibrated, or "".
    problem: str = ""


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _hz(value: float, digits: int) -> str:
    return f"{_rounded(value, digits):.10g} Hz"


def _decoded(sample: Sample, keys: dict[str, dict[str, Any]]) -> Pulse:
    """The pulses that have RF, as a batch."""
    inputs = Inputs.model_validate(keys)
    arrays = {each.name: each.arrays for sources in sample.channels.values() for each in sources}
    decode = Decoder(inputs)
    try:
        pulses = list(map(decode, zip(*map(arrays.get, inputs.sources), strict=True)))
    except DecodeError as error:
        raise UserError(error.reason.with_remedy()) from None
    if decode.remark:
        raise UserError(f"{decode.remark}. Give a command that fits the pulse, or no --drive")
    for name, why in decode.unused.items():
        raise UserError(f"{why}. Give one that fits the pulse, or no --{name}")
    pulses = [pulse for pulse in pulses if shows_rf(np.abs(pulse["forward"]))]
    if not pulses:
        raise UserError(NO_PULSE)
    return Pulse.batch(pulses)


def _settle_mirrors(found: Discovery, sample: Sample, cavity: Cavity, pulses: Pulse) -> None:
    """Choose between a reading and its mirror image, which fit alike.

    The command is taken at its word, since it is the controller's own number. If it cannot say,
    the most channels are left as they are. But the sign in `defaults` goes before both, since the
    user may have tested it.
    """
    inputs = found.inputs
    votes = [command_is_mirrored(cavity, it) for it in pulses.each()[: tuning.PERSISTENCE]]
    against, along = votes.count(True), votes.count(False)
    most = sum("conjugate" in inputs[name] for name in MEASURED) > 1

    def mirror(names: Iterable[str]) -> None:
        for name in names:
            pulses[name].imag *= -1
            if not inputs[name].pop("conjugate", False):
                inputs[name]["conjugate"] = True

    def unusual(names: Iterable[str]) -> list[str]:
        known = filter(sample.usual.__contains__, names)
        return [it for it in known if sample.usual[it].conjugate != ("conjugate" in inputs[it])]

    if against > along or (against == along and most):
        mirror(MEASURED)
    if len(unusual(MEASURED)) > 1:
        mirror(name for name in inputs if name not in AUXILIARY)
    for name in filter(inputs.__contains__, AUXILIARY):
        if name not in sample.usual:
            _mirror_auxiliary(found, name, pulses[name])
    mirror(unusual(name for name in inputs if name not in MEASURED and against == along))
    mirror(unusual(AUXILIARY))
    mirrored = [name for name in inputs if "conjugate" in inputs[name]]
    others = ", ".join(name for name in inputs if name not in mirrored)
    remedy = "set `conjugate: true` on every channel"
    if not others:
        remedy = "take `conjugate` off every channel"
    elif mirrored:
        found.found.append(
            f"The phase of {', '.join(mirrored)} turns the other way from that of {others}, "
            "so the former got `conjugate: true`."
        )
        remedy = f"take `conjugate` off {', '.join(mirrored)}, and put it on {others}"
    if "drive" in inputs and against == along:
        found.unsettled.append(
            "Whether drive is mirrored against forward: its phase hardly moves in these pulses. "
            "Run `llrfdiag check` once with the cavity off tune."
        )
    found.unsettled.append(
        f"The sign of detuning: a mirror image of all channels fits as well. {TUNER_TEST}. "
        f"If it falls, {remedy}; a working_point_hz then changes its sign."
    )


def _mirror_auxiliary(found: Discovery, name: str, waves: ComplexArray) -> None:
    """Nothing shows which way such a channel turns, so it goes with most measured channels."""
    inputs = found.inputs
    mirrored = sum("conjugate" in inputs[each] for each in MEASURED) > 1
    if mirrored != inputs[name].pop("conjugate", False):
        waves.imag *= -1
    if mirrored:
        inputs[name]["conjugate"] = True
    found.unsettled.append(
        f"Whether {name} is mirrored against the measured channels: it was taken to turn as most "
        f"of them do. If it is, {_IF_MIRRORED.get(name, '')}{name} needs its `conjugate` changed."
    )


def _describe_inputs(found: Discovery, sample: Sample) -> None:
    for channel, keys in found.inputs.items():
        units = ", ".join(each.unit for each in sample.channels[channel] if each.unit)
        text = f"{channel} is {in_words(list(keys))}" + (f" (EGU {units})" if units else "")
        if delay := keys.get("delay_samples"):
            text += f", {abs(delay)} samples {'early' if delay > 0 else 'late'}"
        found.found.append(text + (", posted only when it changes." if "static" in keys else "."))


def _find_rate(found: Discovery, sample: Sample, cavity: Cavity) -> None:
    steps_ns = np.diff(sample.times_ns)
    # The middle half leaves out gaps, and its mean is finer than coarse stamps are.
    middle = np.sort(steps_ns)[len(steps_ns) // 4 : len(steps_ns) - len(steps_ns) // 4]
    if not (middle.size and (period_s := float(middle.mean()) * 1e-9) > 0):
        found.unsettled.append("The pulse rate, for want of timestamps. It is optional.")
    elif period_s < cavity.timing_s.rf_off:
        found.warnings.append(
            f"The pulses are {period_s:.3g} s apart, but each would last "
            f"{cavity.timing_s.rf_off:.3g} s. Check --sample-period."
        )
    else:
        found.repetition_hz = _rounded(1 / period_s, 3)
        found.found.append(f"Pulses come at {found.repetition_hz:g} Hz. {sample.stamps}".strip())


def _describe_calibration(found: Discovery, calibration: Calibration) -> None:
    assert found.cavity
    late = [
        f"{name} is {abs(it.delay):.1f} samples {'behind' if it.delay > 0 else 'ahead of'} forward"
        for name, it in zip(MEASURED, calibration.receivers, strict=True)
        if abs(it.delay) >= 0.5
    ]
    found.found += [
        f"The half-bandwidth is {_hz(calibration.own_half_bandwidth_hz(found.cavity), 4)}.",
        f"A trial calibration on {calibration.pulses} of the pulses leaves "
        f"{100 * calibration.residual:.2g} % of the pickup unexplained.",
    ]
    if late:
        found.found.append(f"Calibration takes out the delays: {', and '.join(late)}.")
    found.warnings += [f"{Reason.of(it).with_remedy()}." for it in calibration.warnings]
    checked = checks(found.cavity, calibration)
    if agreed := agreement(checked):
        found.found.append(f"For that calibration, {agreed}.")
    found.warnings += [f"{warning}." for warning in disagreements(checked)]


def _propose_limits(found: Discovery, calibration: Calibration, pulses: Pulse) -> None:
    """Limits of detuning around where it stands, wide enough for its scatter and its sigma."""
    assert found.cavity
    bandwidth_hz = calibration.own_half_bandwidth_hz(found.cavity)
    results = list(map(Analyzer(found.cavity, calibration, compiled=False).analyze, pulses.each()))
    known = [each for each in results if math.isfinite(each.detuning_hz)]
    if not known:
        found.unsettled.append(f"The working point: {results[-1].why_unknown('detuning_hz')}.")
        return
    values = np.array([each.detuning_hz for each in known])
    centre_hz = float(np.median(values))
    # For Gaussian scatter, the median distance from the centre is two thirds of a sigma.
    scatter_hz = 1.5 * float(np.median(np.abs(values - centre_hz)))
    sigma_hz = float(np.median([each.detuning_sigma_hz for each in known]))
    usual_hz = symmetric_limits(bandwidth_hz)["detuning_hz"].high
    minor_hz = _rounded(max(usual_hz, tuning.SIGNIFICANCE * max(scatter_hz, sigma_hz)), 2)
    found.limits["detuning_hz"] = [minor_hz, 2 * minor_hz]
    text = f"The detuning is {_hz(centre_hz, 3)}, with a sigma of {_hz(sigma_hz, 2)}"
    if abs(centre_hz) > bandwidth_hz:
        found.warnings.append(
            f"{text}. That is too far off tune for a working point, so the limits lie around 0. "
            "Tune the cavity before it is calibrated."
        )
        return
    if abs(centre_hz) > minor_hz / tuning.SIGNIFICANCE:
        found.limits["working_point_hz"] = _rounded(centre_hz, 2)
    around_hz = found.limits.get("working_point_hz", 0)
    found.found.append(f"{text}. It will alarm at {_hz(minor_hz, 2)} from {_hz(around_hz, 2)}.")


def _examine(
    sample: Sample, sample_period_s: float, circulator: bool | None, found: Discovery, pulses: Pulse
) -> Calibration:
    """Fill in all but the limits, by a trial calibration. Raises CalibrationError."""
    _describe_inputs(found, sample)
    cavity = find_cavity(pulses.samples, sample_period_s)
    found.cavity = cavity = dataclasses.replace(cavity, circulator=circulator)
    on, flattop, off, *_ = cavity.windows
    found.found.append(
        f"Of {pulses.length} samples, RF is on from {on} to {off}, "
        f"and the flattop starts at {flattop}."
    )
    if (length_s := (off - on) * sample_period_s) > _LONG_PULSE_S:
        found.warnings.append(
            f"RF would last {length_s:.3g} s. Give --sample-period with its unit, such as 0.4us."
        )
    _settle_mirrors(found, sample, cavity, pulses)
    _find_rate(found, sample, cavity)
    calibration = calibrate(cavity, pulses.each())
    # Channels that add up poorly say little of the source.
    leak, poor = abs(calibration.leak), calibration.residual > tuning.POOR_RESIDUAL
    if circulator is None and leak > tuning.MOST_CROSS_TALK and not poor:
        cavity = dataclasses.replace(cavity, circulator=False)
        found.unsettled.append(_NO_CIRCULATOR.format(leak))
    bandwidth_hz = _rounded(calibration.own_half_bandwidth_hz(cavity), 4)
    found.cavity = dataclasses.replace(cavity, half_bandwidth_hz=bandwidth_hz)
    # One of its warnings may be only of the first figure for the half-bandwidth.
    return calibrate(found.cavity, pulses.each()) if calibration.warnings else calibration


def _put_in_step(keys: dict[str, dict[str, Any]], calibration: Calibration) -> bool:
    """Undo the delay of a channel if the two monitors are samples apart, and say whether they were.

    Their sharp edges show that well, and they then show the timing alike.
    """
    delays = [each.delay for each in calibration.receivers]
    if abs(delays[REFLECTED]) < _SAMPLES_APART:
        return False
    monitor = min(delays[FORWARD], delays[REFLECTED], key=lambda each: abs(each - delays[PICKUP]))
    for row in (FORWARD, REFLECTED):
        channel = keys[MEASURED[row]]
        if delay := channel.pop("delay_samples", 0) + round(monitor - delays[row]):
            channel["delay_samples"] = delay
    return True


def _most(test: Callable[[ComplexArray], bool], records: Collection[ComplexArray]) -> bool:
    return 2 * sum(map(test, records)) > len(records)


def _has_no_fill(record: ComplexArray) -> bool:
    """Not in the pickup, and not in a monitor that it may have been swapped with."""
    return is_continuous(record) and not monitor_builds_up(record)


def _as_given(sample: Sample) -> list[ComplexArray]:
    """The first array of each measured channel: its amplitude, if it is named in the usual way."""
    firsts = (sample.channels[name][0].arrays for name in MEASURED)
    return [
        np.array([each[: min(map(len, arrays))] for each in arrays], np.complex128)
        for arrays in zip(*firsts, strict=True)
    ]


def discover(sample: Sample, sample_period_s: float, circulator: bool | None = None) -> Discovery:
    """`circulator` is what the user says of one. Raises UserError if the arrays are no pulses."""
    keys, unsettled, misreading, _ = find_forms(sample)
    for first_try in (True, False):
        pulses = _decoded(sample, keys)
        found = Discovery(keys, pulses.each()[len(pulses.samples) // 2], unsettled=list(unsettled))
        if _most(_has_no_fill, pulses.samples):
            found.problem, found.unsettled = CONTINUOUS(), [_NO_BANDWIDTH]
            found.unsettled += [misreading] if misreading else []
            return found
        try:
            calibration = _examine(sample, sample_period_s, circulator, found, pulses)
        except CalibrationError as error:
            # A record without a fill has so little to tell the forms by that it may be misread.
            if misread := _most(_has_no_fill, _as_given(sample)):
                found = Discovery(keys, found.pulse)
            found.problem = error.reason.with_remedy()
            if (
                misread or _most(is_continuous, pulses.samples)
            ) and CONTINUOUS not in error.reason.codes:
                found.problem = OR_CONTINUOUS(first=found.problem, continuous=CONTINUOUS())
            # The finer questions mean nothing beside this one.
            found.unsettled = [misreading] if misreading else found.unsettled
            return found
        if not (first_try and _put_in_step(keys, calibration)):
            break
    _describe_calibration(found, calibration)
    _propose_limits(found, calibration, pulses)
    if "static" in keys.get("drive", {}) and calibration.has_drive:
        found.unsettled.append(
            "Whether feedback adds to the command's table. If it does, its work will look like a "
            "drift of the forward chain: remove drive, and set open_loop_s."
        )
    if "drive" not in keys:
        found.unsettled.append(
            "Forward drift, without the command. Give --drive, or set open_loop_s to a stretch "
            "without feedback."
        )
    return found
