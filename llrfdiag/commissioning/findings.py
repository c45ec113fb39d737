"""From what was heard to plain statements. A problem prevents a diagnosis; a note does not."""

import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from llrfdiag.commissioning.listening import Heard, connection_problems
from llrfdiag.commissioning.remedies import matching_remedy, reading_remedies
from llrfdiag.commissioning.stamps import LOSS_ADVICE
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.calibration.setup import inspect_pulse
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.reasons import Reason
from llrfdiag.estimator.result import Status
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.supervision.checks import (
    DecayWatch,
    agreement,
    disagreements,
    present_checks,
)
from llrfdiag.estimator.supervision.limits import faults, judge
from llrfdiag.formats.decoding import DecodeError, Decoder
from llrfdiag.ioc.inputs.events import Cause
from llrfdiag.ioc.inputs.link import Link, Update
from llrfdiag.ioc.inputs.matcher import is_zero
from llrfdiag.ioc.inputs.stamps import CLOCK_ERROR_S

_TOLERATED_LOSS = 0.1
_POST_ALIKE = "Have it posted with every pulse and stamped alike, or do without"


@dataclass
class Report:
    """One cavity's inputs."""

    cavity: str
    # For each PV, its name and what arrives on it.
    inputs: list[tuple[str, str]]
    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def report(heard: Heard, in_force: Calibration | None) -> Report:
    """Judge what was heard, also by the calibration that the IOC would start with."""
    found = Report(heard.config.name, [(each.name, _describe(each)) for each in heard.links])
    channels = heard.config.inputs.by_channel.values()
    static = [name for each in channels if each.static for name in each.sources]
    required = len(heard.config.inputs.required.sources)
    found.problems += connection_problems(heard.links[:required], static)
    # These cost only their own channel, so they do not keep the rest from being judged.
    of_auxiliaries = connection_problems(heard.links[required:], ())
    if not found.problems:
        _judge_matching(heard, found)
        pulses, unused = _decode(heard, found)
        missing = {} if of_auxiliaries else heard.incomplete
        of_auxiliaries += [
            f"the {name} is not used: {why}. {_POST_ALIKE} {name}" for name, why in missing.items()
        ]
        of_auxiliaries += [why.with_remedy() for name, why in unused.items() if name not in missing]
        if of_auxiliaries:
            pulses = [pulse.awaited for pulse in pulses]
        before = len(found.problems)
        _judge_pulses(heard, pulses, found)
        # One misread channel brings on many complaints, and the right reading answers them all.
        if found.problems[before:] and (remedies := reading_remedies(heard)):
            found.problems[before:] = remedies
        if in_force and pulses and not found.problems:
            _judge_calibration(heard, in_force, pulses, found)
    if not heard.times_ns and not found.problems:
        found.problems.append("no whole pulse arrived. Listen for longer, with --duration")
    found.problems += of_auxiliaries
    found.problems += [f"{each.name} {each.ambiguity}" for each in heard.links if each.ambiguity]
    # Screening, inspection and calibration may each come upon the same thing.
    said: list[str] = []
    for problem in found.problems:
        if not any(problem in earlier or earlier in problem for earlier in said):
            said.append(problem)
    found.problems = said
    found.facts += heard.context[0]
    found.notes += heard.context[1]
    return found


def _ahead_s(update: Update) -> float:
    """How far its stamp was ahead of this host's clock when it arrived."""
    return update.stamp_ns * 1e-9 - time.time() + time.monotonic() - update.arrived_s


def _describe(link: Link) -> str:
    if not link.connected:
        return "refused" if link.problem else "not connected"
    if (latest := link.latest) is None:
        return "connected, but gave no value"
    samples = latest.samples
    length = f"{len(samples)} of {link.length}" if link.length else len(samples)
    text = f"{link.updates} updates, {length} {samples.dtype.name}"
    finite = samples[np.isfinite(samples)]
    if len(finite):
        text += f", {finite.min():.4g} to {finite.max():.4g}"
    if len(finite) < len(samples):
        text += f", {len(samples) - len(finite)} not finite"
    stamp = "zero" if is_zero(latest.stamp_ns) else f"{_ahead_s(latest):+.3f} s"
    return f"{text}, stamp {stamp}"


def _judge_matching(heard: Heard, found: Report) -> None:
    whole, first = len(heard.times_ns), heard.links[0]
    counts: Counter[Cause] = Counter()
    reasons = {}
    for loss in heard.losses:
        counts[loss.cause] += loss.missed + loss.rejected
        reasons[loss.cause] = loss.reason
    total = whole + counts.total()
    for cause, count in (+counts).items():
        serious = count > _TOLERATED_LOSS * total and cause not in (Cause.GAP, Cause.OVERLOAD)
        opening = f"{count} of {total} pulses were lost"
        if cause is Cause.MISMATCH and not whole:
            opening = "the timestamps never match"
        advice = LOSS_ADVICE[cause]
        if serious and cause is Cause.MISMATCH:
            advice = matching_remedy(heard.config) or advice
        text = f"{opening}: {reasons[cause]}. {advice}"
        (found.problems if serious else found.notes).append(text)
    found.facts.append(f"{whole} whole pulses")
    if whole > 1 and (period_ns := float(np.median(np.diff(heard.times_ns)))) > 0:
        rate_hz, configured_hz = 1e9 / period_ns, heard.config.repetition_hz
        found.facts[-1] += f" at {rate_hz:.4g} Hz"
        if configured_hz and abs(rate_hz / configured_hz - 1) > 0.1:
            found.notes.append(
                f"pulses come at {rate_hz:.4g} Hz, but repetition_hz is {configured_hz:g}. "
                f"Set it to {rate_hz:.3g}"
            )
    if whole and first.latest and abs(ahead_s := _ahead_s(first.latest)) > CLOCK_ERROR_S:
        found.notes.append(
            f"{first.name} is stamped {ahead_s:+.0f} s off this host's clock, "
            "so results will carry this host's time. Set the clock that is wrong"
        )


def _decode(heard: Heard, found: Report) -> tuple[list[Pulse], dict[str, Reason]]:
    """The pulses, and why the arrays of an auxiliary channel are of no use."""
    decode, pulses = Decoder(heard.config.inputs), []
    try:
        if not heard.pulses:
            # Waveforms that make no pulse still have lengths to compare.
            decode([each.latest.samples for each in heard.links if each.latest])
        for pulse in heard.pulses:
            pulses.append(decode(pulse.arrays))
    except DecodeError as error:
        found.problems.append(error.reason.with_remedy())
    if decode.remark:
        found.problems.append(f"{decode.remark}. Give a command that fits the pulse, or no drive")
    return pulses, decode.unused


def _judge_pulses(heard: Heard, pulses: list[Pulse], found: Report) -> None:
    if not pulses:
        return
    cavity = heard.config.cavity
    verdicts = [screen(cavity, pulse) for pulse in pulses]
    usable = [pulse for pulse, verdict in zip(pulses, verdicts, strict=True) if verdict is None]
    for status in (Status.RF_OFF, Status.BAD_INPUT):
        if reasons := [each.reason for each in verdicts if each and each.status is status]:
            why = reasons[-1].with_remedy()
            text = f"{len(reasons)} of the last {len(pulses)} pulses are unusable: {why}"
            (found.notes if 2 * len(usable) > len(pulses) else found.problems).append(text)
    # Wrong timing or a swapped channel may be just why a pulse looks unusable.
    found.problems += map(Reason.with_remedy, inspect_pulse(cavity, (usable or pulses)[-1]))
    if not usable:
        return
    try:
        calibration = calibrate(cavity, usable)
    except CalibrationError as error:
        serious = heard.config.calibration == "auto"
        text = f"calibration would fail: {error.reason.with_remedy()}"
        (found.problems if serious else found.notes).append(text)
        return
    found.facts.append(
        f"a trial calibration leaves {100 * calibration.residual:.2g} % unexplained, with a "
        f"half-bandwidth of {calibration.own_half_bandwidth_hz(cavity):.5g} Hz "
        f"(configured: {cavity.half_bandwidth_hz:.5g} Hz)"
    )
    found.problems += [Reason.of(warning).with_remedy() for warning in calibration.warnings]
    checked = checks(cavity, calibration)
    if agreed := agreement(checked):
        found.facts.append(agreed)
    found.notes += [f"in the trial calibration, {text}" for text in disagreements(checked)]


def _judge_calibration(
    heard: Heard, in_force: Calibration, pulses: list[Pulse], found: Report
) -> None:
    analyzer = Analyzer(heard.config.cavity, in_force, compiled=False)
    if "reference" in heard.config.inputs.by_channel and in_force.reference is None:
        found.notes.append(
            "the calibration in force has no zero for this reference. The IOC will take one from "
            "its first pulses, and keep every other zero"
        )
    # The analyzer needs the earlier pulses to tell a lasting misfit from a corrupt pulse.
    *_, diagnosis = map(analyzer.analyze, pulses)
    watch = DecayWatch(confirm_pulses=1)
    watch.update(diagnosis.decay_jump)
    checked = present_checks(heard.config.cavity, in_force, watch.jump)
    found.notes += [f"with the calibration in force, {text}" for text in disagreements(checked)]
    limits = heard.config.limits
    blamed = [at for at in faults(judge(diagnosis, limits), limits) if at is not Location.DETUNING]
    if not (seen := diagnosis.reason or ", ".join(blamed)):
        return
    if in_force.pulses:
        found.notes.append(f"against the calibration in force, the last pulse shows: {seen}")
    else:
        found.problems.append(
            f"under calibration: identity, the last pulse shows: {seen}. "
            "Raw signals need `calibration: auto`"
        )
