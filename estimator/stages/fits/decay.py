"""Half-bandwidth and detuning from the free decay after RF off.

    log x(t) = log x(0) + (-w + j dw) t

Only the pickup enters, but for the few samples in which the amplifier still drives the cavity.
"""

import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.jit import Settings, compiled, settings
from llrfdiag.estimator.model import PICKUP, Cavity, ComplexArray, Windows
from llrfdiag.estimator.phasor import angle, inverse, power, scaled, total
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.stages.fits.collapse import last_stretch, sudden_loss, vanishing
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.screening.pulse import LENGTHEN, RUN_STEADILY
from llrfdiag.estimator.stages.waves import Waves

_NO_DECAY = Code("no_decay", "the record holds no decay after RF off", LENGTHEN)()
_POOR_DECAY = Code(
    "weak_decay",
    "the decay after RF off is too short or too noisy",
    "Lengthen the record, or raise the pickup's signal level",
)()
_COLLAPSED = Code("collapsed", "the field collapsed before RF off", RUN_STEADILY)()
_COLLAPSED_LATE = Code("vanished", "the field collapsed as RF ended", RUN_STEADILY)()
_FALSE_END = Code(
    "end_uncertain", "the channels disagree, so RF may not have ended where forward shows"
)()
_PICKUP_ALONE = Code(
    "pickup_decay_alone", "the pickup's decay has changed, but not that of forward and reflected"
)()


class DecayFit(NamedTuple):
    """w and dw in radians a sample, or NaN with the reason."""

    loss: float = math.nan
    detuning: float = math.nan
    loss_sigma: float = math.nan
    # The rms distance from an exponential, in nepers.
    bend: float = math.nan
    why_unknown: Reason = NO_REASON


_NO_DECAY_FIT, _POOR_DECAY_FIT = DecayFit(why_unknown=_NO_DECAY), DecayFit(why_unknown=_POOR_DECAY)


@compiled
def _fit_line(
    given: Settings, field: ComplexArray, forward: ComplexArray, end: int, noise: float, wait: bool
) -> tuple[float, float, float, float]:
    """A line through log x in blocks after sample `end`, weighted by |x|^2: `DecayFit`'s numbers.

    If it may `wait`, it starts where forward has all but gone. It ends after about a time constant,
    or when the field has all but gone or is in the pickup's `noise`. NaN for under three points.
    """
    s = given[0]
    bandwidth, window, share, floor = s.bandwidth, s.window, s.free, s.z * noise
    samples = field.size
    start = end + 1
    for k in range(end, min(samples, end + window * wait)):
        if power(field[k]) < share**2 * power(field[end]):
            break
        if power(forward[k]) < share**2 * power(field[k]):
            start = k + (k > end)
            break
    start += s.smear
    window = min(window, samples - start)
    block = max(1, window // s.points)
    logs = np.empty(max(0, window // block), np.complex128)
    weights = np.empty(logs.size)

    count = 0
    before = push = logarithm = 0j
    tail = math.inf
    for j in range(logs.size):
        x = total(field, start + j * block, block)
        if j:
            if not power(x) > max(share**2 * weights[0] * block / 4, floor**2 * block):
                break
            ratio = x * inverse(before + push)
            logarithm += complex(0.5 * math.log(power(ratio)), angle(ratio))
        # The amplifier's tail drives the cavity for as long as it is seen to fall.
        f, push = forward[start + j], 0j
        tail = power(f) if block == 1 and floor**2 / 4 < power(f) < tail else 0.0
        if tail:
            change = forward[min(start + j + 1, samples - 1)] - f
            push = scaled(f + scaled(change, min(s.lead, 1.0)), math.expm1(bandwidth))
        before, logs[j], weights[j] = x, logarithm, power(x) / block
        count += 1
    if count < 3:
        return math.nan, math.nan, math.nan, math.nan

    weight = centre = spread = square = 0.0
    mean = slope = 0j
    for j in range(count):
        weight += weights[j]
        centre += weights[j] * j
        mean += scaled(logs[j], weights[j])
    centre, mean = centre / weight, scaled(mean, 1 / weight)
    for j in range(count):
        spread += weights[j] * (j - centre) ** 2
        slope += scaled(logs[j], weights[j] * (j - centre))
    slope = scaled(slope, 1 / spread)
    for j in range(count):
        square += weights[j] * (logs[j].real - mean.real - slope.real * (j - centre)) ** 2

    bend, scatter = math.sqrt(square / weight), math.sqrt(count / weight)
    error = max(max(noise, bend / scatter) / (block * math.sqrt(spread)), s.loss_sigma * bandwidth)
    # Beam that outlasts the RF passes for a loss, but for the bend that it leaves.
    usual = max(s.usual_bend, 2 * noise * scatter)
    bias = math.sqrt(max(0.0, bend**2 - usual**2) * weight / spread) / (block * s.misfit_share)
    return -slope.real / block, slope.imag / block, math.sqrt(error**2 + bias**2), bend


def _loss_before_collapse(
    waves: Waves, end: int, noise: float, bandwidth: float, windows: Windows
) -> float:
    """An arc leaves no decay, but the drive that held the field gives w Re(F / x). Or NaN."""
    field, forward = waves.pickup, waves.forward
    stop = end - tuning.FEWEST_SAMPLES // 2
    last = slice(max(windows.on, stop - max(windows.block, tuning.FEWEST_SAMPLES)), max(1, stop))
    if (count := last.stop - last.start) < 1:
        return math.nan
    held, drive = complex(field[last].sum()), complex(forward[last].sum())
    later = field[min(field.size - 1, end + round(1 / bandwidth)) :][:count]
    if abs(held) < count * tuning.FREE_DECAY * np.abs(field[: last.stop]).max():
        # The field has all but gone under the drive. What is left may be only noise.
        return bandwidth * abs(drive) / math.hypot(abs(held), noise * math.sqrt(count))
    # A healthy field falls to 1 / e in that time.
    gone = abs(later.mean()) * count < abs(held) / math.e**2
    return bandwidth * (drive / held).real if gone else math.nan


def _collapse(loss: float, bandwidth: float, why: Reason) -> DecayFit:
    """Beam could explain up to one half-bandwidth of such a loss."""
    return DecayFit(loss, math.nan, bandwidth / tuning.COVERAGE, math.nan, why)


@mirrored
class Decay:
    """For a cavity that has the calibrated half-bandwidth."""

    _cavity: Cavity
    _share: float
    _settings: Settings

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity, healthy, points = cavity, calibration.noise, tuning.BLOCKS // 4
        self._share = healthy.pickup_share
        self._settings = settings(
            bandwidth=cavity.bandwidth,
            lead=float(calibration.lead_samples),
            # A pickup that is interpolated still has some of the sample before.
            smear=int(any(calibration.receivers[PICKUP].taps)),
            points=points,
            window=max(points, round(1 / cavity.bandwidth)),
            loss_sigma=healthy.loss_sigma,
            usual_bend=healthy.decay_bend.mean + tuning.SIGNIFICANCE * healthy.decay_bend.sigma,
            free=tuning.FREE_DECAY,
            z=tuning.SIGNIFICANCE,
            misfit_share=tuning.MISFIT_SHARE,
        )

    @compilable
    def fit(self, waves: Waves, end: int, noise: float) -> DecayFit:
        """RF ended at sample `end`."""
        if end + tuning.FEWEST_SAMPLES > waves.pickup.size:
            return _NO_DECAY_FIT
        bandwidth, windows = self._cavity.bandwidth, self._cavity.windows
        given = self._settings, waves.pickup, waves.forward, end, noise * self._share
        line = DecayFit(*_fit_line(*given, True), NO_REASON)
        # A very low Q leaves little to fit after the amplifier's tail, and more within it.
        if not line.loss_sigma < tuning.SAME_LOSS * bandwidth:
            early = DecayFit(*_fit_line(*given, False), NO_REASON)
            if early.loss > 0 and not early.loss_sigma >= line.loss_sigma:
                line = early
        # A field that is gone by the end of a forward wave that is late has merely decayed on time.
        if end <= windows.off + windows.block:
            first = last_stretch(end, windows.block)
            gone = first >= windows.on and vanishing(waves.pickup, first, end, noise, bandwidth)[0]
            if gone or not line.loss > 0:
                return self._after_collapse(line, waves, end, noise)
        return line if line.loss > 0 else _POOR_DECAY_FIT

    @interpreted(DecayFit())
    def _after_collapse(self, line: DecayFit, waves: Waves, end: int, noise: float) -> DecayFit:
        """For a field that may have collapsed."""
        bandwidth, windows = self._cavity.bandwidth, self._cavity.windows
        # A line through the few samples before a collapse, or across it, does not show it.
        if (first := last_stretch(end, windows.block)) >= windows.on:
            loss = sudden_loss(waves, first, end, noise, bandwidth)
            if loss > 0 and not line.loss - tuning.COVERAGE * line.loss_sigma > loss / 2:
                return _collapse(loss, bandwidth, _COLLAPSED_LATE)
        if line.loss > 0:
            return line
        if (loss := _loss_before_collapse(waves, end, noise, bandwidth, windows)) > 0:
            return _collapse(loss, bandwidth, _COLLAPSED)
        return _POOR_DECAY_FIT

    def at_port(self, waves: Waves, end: int, noise: float) -> DecayFit:
        """As `fit`, for the field that the forward and reflected waves show."""
        return self.fit(waves._replace(pickup=waves.port), end, noise)

    @compilable
    def cross_checked(
        self, decay: DecayFit, waves: Waves, end: int, coupler: CouplerFit
    ) -> DecayFit:
        """For a pulse whose channels disagree: the decay, unless one of them has faked a change.

        An arc may itself overdrive a receiver, so the disagreement alone does not undo it.
        """
        bandwidth = self._cavity.bandwidth
        changed = abs(decay.loss - bandwidth) > tuning.SAME_LOSS * bandwidth
        return self._checked_change(decay, waves, end, coupler) if changed else decay

    @interpreted(DecayFit())
    def _checked_change(
        self, decay: DecayFit, waves: Waves, end: int, coupler: CouplerFit
    ) -> DecayFit:
        bandwidth, windows = self._cavity.bandwidth, self._cavity.windows
        change = decay.loss - bandwidth
        # A forward channel that fails looks like RF that ends, while the field lives on.
        if change < 0 and end < windows.off - windows.block and coupler.excess >= tuning.CORRUPT:
            return DecayFit(why_unknown=_FALSE_END)
        port = self.at_port(waves, end, coupler.noise)
        moved = abs(port.loss - bandwidth)
        if moved < tuning.SAME_LOSS * bandwidth and moved + port.loss_sigma < abs(change) / 2:
            return DecayFit(why_unknown=_PICKUP_ALONE)
        return decay
