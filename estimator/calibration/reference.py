"""The zero of the reference channel, with a new calibration or added to one that has none."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, ReferenceZero
from llrfdiag.estimator.calibration.selection import (
    NO_PULSES,
    CalibrationError,
    first_state,
    refuse_if_most_failed,
)
from llrfdiag.estimator.model import DRIVE, Cavity, Windows
from llrfdiag.estimator.pulse import Pulse, PulseLike
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.stages.reference import ReferenceReader, Tone, read_tone, steadied_by_pickup

NO_ZERO_YET = Code("no_zero_yet", "{cause}, so it has no zero yet")
_ABSENT = Code("reference_absent", "there is no reference")
_ZERO_FROM_FEWER = Code("zero_from_fewer", "{changed} for its zero")
_SCATTERS = Code(
    "reference_scatters",
    "the reference's phase scatters by {degrees:.1f} deg from pulse to pulse, {how} the other "
    "channels",
    "If that is normal here, widen the limits of REF_DRIFT",
    inline=True,
)


class Referred(NamedTuple):
    """The awaited channels of pulses, as they would be with the reference resting at its zero."""

    pulses: list[Pulse]
    zero: ReferenceZero | None
    warnings: tuple[Reason, ...]


def _is_shared(usable: Sequence[tuple[Pulse, Tone]], windows: Windows) -> bool:
    """Whether the forward phase is more alike from pulse to pulse without the reference's.

    Both are taken early in the fill, where there is no beam, and on the same samples.
    """
    early = slice(windows.on, windows.on + 1 + (windows.flattop - windows.on) // 4)
    phases = []
    for pulse, tone in usable:
        forward = pulse["forward"][early] * (
            pulse["drive"][early].conj() if "drive" in pulse else 1
        )
        back = np.exp(-1j * (tone.phase + tone.course[early]))
        phases.append(np.angle([forward.sum(), forward @ back]))
    before, after = np.abs(np.nansum(np.exp(1j * np.array(phases)), axis=0))
    return bool(after >= before)


def _zero(tones: Sequence[Tone], *, shared: bool) -> tuple[ReferenceZero, tuple[Reason, ...]]:
    """From the n tones that show the reference as it first was; and warnings.

    phase = arg mean exp(j tone.phase),   sigma = max(scatter, tone.sigma) / sqrt(n)
    """
    phasors = np.exp(1j * np.array([tone.phase for tone in tones]))
    sigma = float(np.median([tone.sigma for tone in tones]))
    least = max(tuning.SAME_STATE, tuning.SIGNIFICANCE * sigma)
    kept, changed = first_state({"the reference": np.angle(phasors / phasors[0])[None] / least})
    phase = cmath.phase(phasors[kept].mean())
    scatter = float(np.angle(phasors[kept] * cmath.exp(-1j * phase)).std())
    zero = ReferenceZero(
        phase=phase,
        sigma=max(scatter, sigma) / math.sqrt(kept.sum()),
        scatter=scatter,
        shared=shared,
        level=float(np.median([tone.level for tone in tones])),
        noisy=all(tone.sigma > tuning.LEAST_NOISE for tone in tones),
    )
    warnings = [_ZERO_FROM_FEWER(changed=changed)] if changed else []
    if scatter > tuning.SAME_STATE:
        how = "with" if shared else "without"
        warnings.append(_SCATTERS(degrees=math.degrees(scatter), how=how))
    return zero, tuple(warnings)


def _referred(cavity: Cavity, pulses: Sequence[Pulse]) -> Referred:
    waves = [(pulse.awaited, pulse.get(ReferenceReader.needs)) for pulse in pulses]
    absent = Tone(math.nan, math.nan, math.nan, np.zeros(0), _ABSENT())
    read = [(it, absent if wave is None else read_tone(wave, cavity.windows)) for it, wave in waves]
    usable = [(signals, tone) for signals, tone in read if not tone.flaw]
    refuse_if_most_failed(len(usable), [tone.flaw for _, tone in read if tone.flaw])
    if not usable:
        raise CalibrationError(NO_PULSES())
    shared = _is_shared(usable, cavity.windows)
    zero, warnings = _zero([tone for _, tone in usable], shared=shared)
    turned = []
    for pulse, tone in usable:
        samples = steadied_by_pickup(pulse.samples, tone.course, cavity.windows)[0].copy()
        if zero.shared:
            samples[:DRIVE] *= cmath.exp(1j * (zero.phase - tone.phase))
        turned.append(pulse.holding(samples))
    return Referred(turned, zero, warnings)


def refer(cavity: Cavity, pulses: Sequence[Pulse]) -> Referred:
    """Take the reference out of a calibration's pulses. One that is unusable gives a warning."""
    warnings: tuple[Reason, ...] = ()
    if any(ReferenceReader.needs in pulse for pulse in pulses):
        try:
            return _referred(cavity, pulses)
        except CalibrationError as error:
            warnings = (NO_ZERO_YET(cause=error.reason),)
    return Referred([pulse.awaited for pulse in pulses], None, warnings)


def with_reference(
    cavity: Cavity, calibration: Calibration, pulses: Sequence[PulseLike]
) -> Calibration:
    """The calibration with the reference of these pulses as its zero, and every other zero kept.

    Raises CalibrationError if the reference cannot be used.
    """
    zero = _referred(cavity, list(map(Pulse.of, pulses))).zero
    return replace(calibration, reference=zero and replace(zero, added=True))
