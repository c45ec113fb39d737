"""Decides whether a loss began in a pulse, when, and how.

On the flattop a loss looks like beam on crest. So nothing is looked for unless the decay shows a
loss, and nothing is said unless that hypothesis costs clearly less than beam alone.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, interpreted, mirrored
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
from llrfdiag.estimator.stages.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.stages.fits.collapse import last_stretch
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.fits.decay import Decay, DecayFit
from llrfdiag.estimator.stages.fits.loss import CavityLoss, fill_end
from llrfdiag.estimator.stages.onset.profile import END, SIZE
from llrfdiag.estimator.stages.onset.search import HEAVIEST_BEAM, Hypothesis, OnsetSearch
from llrfdiag.estimator.stages.onset.series import RESOLUTION, LoadMeter, LoadSeries
from llrfdiag.estimator.stages.waves import Span, Waves

# A quench whose shape is none of ours moves the onset by about this share of its length.
_OTHER_SHAPES = 0.04
# A rise that takes longer than so many blurs has a shape to fit. Fast samples show even an arc's.
_STEP = 5
# A hypothesis is ruled out if it costs more than the best by this share of one penalty. One with
# the onset somewhere else takes three times that.
_CLEARLY = 0.5


class Onset(NamedTuple):
    """When the loss began and the sigma of that, in samples; or NaN with the reason."""

    why_unknown: Reason
    # Whether there may be a loss whose profile cannot be told from the beam.
    untraced: bool = False
    time: float = math.nan
    sigma: float = math.nan
    # "arc" or "quench", or "" if both fit.
    kind: str = ""
    # The loss beyond the calibrated one from each sample to the next [samples], in half-bandwidths.
    extra_loss: FloatArray | None = None
    # The sigma of its mean over the flattop; infinite if the field collapsed.
    extra_loss_sigma: float = 0.0
    # As `CavityLoss.coupling`.
    coupling: float = 1.0
    # The sample from which a loss that is not in `extra_loss` may have begun as RF ended, or None.
    corrupt_from: int | None = None
    # The pulse was not searched, and its fill did not have the loss that its decay shows.
    presumed: bool = False

    def confirm(self, decay: DecayFit, bandwidth: float) -> DecayFit:
        """A loss that was placed explains any bend in the decay, which then widens no sigma."""
        most = tuning.SAME_LOSS * (decay.loss - bandwidth)
        return decay._replace(loss_sigma=min(decay.loss_sigma, most))


def _no_onset(name: str, words: str, untraced: bool = True) -> Onset:
    return Onset(Code(name, words)(), untraced)


_NO_LOSS = _no_onset("no_loss", "no loss began in this pulse", untraced=False)
_NO_DECAY = _no_onset("onset_needs_decay", "without a decay, a loss cannot be told from beam")
_ALL_ALONG = _no_onset("early_loss", "the loss was already there early in the fill", untraced=False)
_ONE_CHANNEL = _no_onset("lone_loss", "the pickup shows a loss, but forward and reflected do not")
_MAY_BE_BEAM = _no_onset(
    "late_beam", "beam that outlasts the RF would explain the decay as well as a loss"
)
_IN_THE_DECAY = _no_onset("loss_in_decay", "the loss shows only in the decay")
_UNPLACED = _no_onset("loss_or_beam", "the loss cannot be told from the beam's own changes")
_TOO_SHORT = _no_onset(
    "onset_too_noisy", "the pulse is too short or too noisy to show where the loss began"
)


# An analyzer that leaves the search to its caller gives these two.
NOT_SEARCHED = Code("not_searched", "there was no time to search this pulse")()
PRESUMED = Code(
    "presumed_loss", "a loss seems to have begun in this pulse, but there was no time to search it"
)()
_NOT_SEARCHED, _PRESUMED = Onset(NOT_SEARCHED, True), Onset(PRESUMED, True, presumed=True)
UNPLACED, ALL_ALONG = _UNPLACED.why_unknown, _ALL_ALONG.why_unknown
MAY_BE_BEAM = _MAY_BE_BEAM.why_unknown
# With these there is no onset, and yet a loss began in the pulse.
LOST_IN_PULSE = (UNPLACED, _IN_THE_DECAY.why_unknown, PRESUMED)


@compilable
def bounded(decay: DecayFit) -> DecayFit:
    """The decay of a presumed loss. However bent, it keeps a loaded Q for an alarm to take."""
    sigma = min(decay.loss_sigma, decay.loss / (tuning.COVERAGE + 1))
    return DecayFit(decay.loss, decay.detuning, sigma, decay.bend, decay.why_unknown)


def without_loss(
    waves: Waves, chain: ChainFit, loss: CavityLoss, onset: Onset, lead: float
) -> tuple[Waves, ChainFit, CavityLoss]:
    """The pulse as it would be without a loss that was placed: less the drive that fed it.

    F becomes F - extra_loss x / coupling. `lead` is `Calibration.lead_samples`.
    """
    if onset.corrupt_from is not None:
        # The observer reads past the flattop by its lag, but not where the port has no field.
        port = waves.port.copy()
        port[onset.corrupt_from :] = 0
        waves = waves._replace(port=port)
    if onset.extra_loss is None or onset.extra_loss_sigma == math.inf:
        return waves, chain, loss
    field = np.append(waves.pickup[1:], waves.pickup[-1]) + waves.pickup
    # The later stages move the forward wave by its lead, so this has to be on that wave's clock.
    fed, samples = onset.extra_loss * field / (2 * onset.coupling), np.arange(field.size)
    forward = waves.forward - np.interp(samples - lead, samples, fed)
    if chain.ratio:
        # The command goes with it, so that the two still differ by the forward drift alone.
        turned = np.exp(1j * np.angle(forward * waves.forward.conj()))
        chain = chain._replace(expected=chain.expected[: forward.size] * turned)
    left = CavityLoss(0.0, onset.extra_loss_sigma, onset.coupling, False)
    return waves._replace(forward=forward), chain, left


def _loss_all_along(series: LoadSeries, rf_end: int) -> float:
    """The least load of a few stretches. Beam only adds to it, and so does a loss that comes."""
    driven = series.only(series.time < rf_end)
    weights = driven.sigma**-2
    weight, total = np.cumsum(weights), np.cumsum(weights * driven.load)
    ends = np.linspace(0, weight.size - 1, tuning.FEWEST_SAMPLES + 1).astype(int)
    stretches = np.diff(total[ends]) / np.diff(weight[ends]) + np.diff(weight[ends]) ** -0.5
    # The start of the fill is poorly modelled, but it does show that a loss was not there yet.
    at_first = max(0.0, np.min(total / weight + tuning.COVERAGE * weight**-0.5))
    return float(min(stretches.min(), at_first))


@mirrored
class OnsetFinder:
    """For a cavity that has the calibrated half-bandwidth."""

    _bandwidth: float
    _least: float
    searches: bool

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows, self._bandwidth, self.searches = cavity.windows, cavity.bandwidth, True
        self._meter, self._decay = LoadMeter(cavity, calibration), Decay(cavity, calibration)
        self._sudden = tuning.SUDDEN_S / cavity.sample_period_s
        self._least = max(tuning.SAME_LOSS, tuning.SIGNIFICANCE * calibration.noise.loss_sigma)

    @compilable
    def find(
        self,
        waves: Waves,
        span: Span,
        coupler: CouplerFit,
        decay: DecayFit,
        loss: CavityLoss,
        beam: PhaseTracker,
        turn: float,
    ) -> Onset:
        """`beam` knows the beam's phase, and `turn` is as for `BeamFitter.fit`."""
        size = decay.loss / self._bandwidth - 1
        # One sigma will do, since a loss that still grows bends the decay and widens its sigma.
        if not (size > self._least and size * self._bandwidth > decay.loss_sigma):
            return _NO_LOSS if size == size else _NO_DECAY
        # A changed coupler puts a load there that follows the drive, and so steps with the beam.
        if loss.coupling != 1 and 2 * loss.sigma < self._least:
            return _ALL_ALONG
        if not self.searches:
            return _NOT_SEARCHED if loss.extra else _PRESUMED
        return self._search(waves, span, coupler, decay, beam, turn)

    @interpreted(_NO_LOSS)
    def _search(
        self,
        waves: Waves,
        span: Span,
        coupler: CouplerFit,
        decay: DecayFit,
        beam: PhaseTracker,
        turn: float,
    ) -> Onset:
        size = decay.loss / self._bandwidth - 1
        if coupler.excess:
            at_port = self._decay.at_port(waves, span.rf_end, coupler.noise)
            if not at_port.loss / self._bandwidth - 1 > min(size, HEAVIEST_BEAM) / 2:
                return _ONE_CHANNEL

        series = self._meter.read(waves, span, coupler.noise, size, decay.loss)
        if (coupling := series.coupling(fill_end(self._windows))) != 1:
            series = self._meter.read(waves, span, coupler.noise, size, decay.loss, coupling)
        driven = series.time < span.rf_end
        # A decay that is over within a sample or two has no profile to read.
        collapsed = size > HEAVIEST_BEAM and (decay.loss > 0.5 or (~driven).sum() < 3)
        if driven.sum() < 2 * tuning.FEWEST_SAMPLES or (driven.all() and not collapsed):
            return self._with_corrupt_end(_TOO_SHORT, span)
        # A collapse that the drive never had to feed came with its end. The beam is not to blame.
        if collapsed and series.load[driven].max() < min(size / 2, HEAVIEST_BEAM):
            return self._with_corrupt_end(_IN_THE_DECAY, span)
        before = _loss_all_along(series, span.rf_end)
        if size - before < self._least:
            return _ALL_ALONG
        if collapsed or abs(before) <= 2 * RESOLUTION * size:
            before = 0.0
        series = series._replace(load=series.load - before).only(driven | (not collapsed))
        tan_phase, variance = beam.expect(cmath.phase(waves.mean_field) - turn)
        if not tan_phase**2 > tuning.COVERAGE**2 * variance:
            tan_phase = 0.0
        search = OnsetSearch(
            series, self._windows, span.rf_end, size - before, waves.mean_field, tan_phase
        )
        onset = self._judge(search, span, before, waves.pickup.size, collapsed)
        if onset.extra_loss_sigma == math.inf and not onset.time < span.flattop_end:
            onset = self._with_corrupt_end(onset, span)
        return onset._replace(coupling=coupling)

    def _with_corrupt_end(self, onset: Onset, span: Span) -> Onset:
        first = last_stretch(span.rf_end, self._windows.block)
        return onset._replace(corrupt_from=max(span.first, first))

    def _judge(
        self, search: OnsetSearch, span: Span, before: float, samples: int, collapsed: bool
    ) -> Onset:
        """The best hypothesis, unless one without an onset costs about as little.

        `before` is the loss that was there all along, and `samples` the record's length.
        """
        at_once = max(self._sudden, search.blur)
        step = min(at_once, _STEP * search.blur)
        lengths = (0.0, step), (step, max(samples, 3 * at_once))
        hypotheses = [each for kind in lengths for each in search.best(*kind)]
        hypotheses += search.unsteady(self._least)
        best = min(hypotheses, key=lambda it: it.cost)
        penalty = tuning.PENALTY
        if search.step_at(-samples).cost < best.cost + _CLEARLY * penalty:
            return _ALL_ALONG
        if not collapsed:
            if not search.shown_by_decay(best) or search.no_loss() < best.cost + penalty:
                return _MAY_BE_BEAM
            last = search.step_at(span.rf_end)
            hypotheses.append(last._replace(cost=last.cost + penalty))
            if span.rf_end >= self._windows.off - self._windows.block:
                # That a loss comes just as RF ends is a coincidence, since it did not trip the RF.
                late = last_stretch(span.rf_end, self._windows.block) - search.blur
                if best.onset > late or last.cost < best.cost - _CLEARLY * penalty:
                    return self._with_corrupt_end(_IN_THE_DECAY, span)
                hypotheses = [
                    each._replace(cost=each.cost + penalty) if each.onset > late else each
                    for each in hypotheses
                ]

        # The receivers' filters blur the onset within a block. A point's mean is weighted by the
        # field, so one that collapses makes the onset late by about a whole block.
        interval = search.blur if best.unsteady else search.interval(best, *lengths[best.grows])
        interval = math.hypot(interval, search.block * (tuning.COVERAGE if collapsed else 1))
        sigma = self._sigma(best, search.discounted(best, hypotheses), interval)
        if best.grows:
            sigma = math.hypot(sigma, search.precursor(best))
        pulse = max(span.rf_end - span.first, self._windows.off - self._windows.on)
        if tuning.COVERAGE * sigma > pulse / 4:
            return _UNPLACED
        kind = self._kind(search, best, hypotheses, lengths[True][1])
        size = float(best.profile[SIZE])
        if best.unsteady and size < HEAVIEST_BEAM:
            return Onset(NO_REASON, True, best.onset, sigma, kind)
        profile = before + search.loss(
            best, np.arange(0.5, samples, dtype=np.float64), np.zeros(samples)
        )
        flattop = max(search.block, span.flattop_end - span.flattop)
        loss_sigma = (
            size * math.hypot(RESOLUTION, sigma / flattop) if size < HEAVIEST_BEAM else math.inf
        )
        return Onset(NO_REASON, False, best.onset, sigma, kind, profile, loss_sigma)

    def _kind(
        self, search: OnsetSearch, best: Hypothesis, hypotheses: list[Hypothesis], longest: float
    ) -> str:
        """The kind that fits about as well as the best one, if the other clearly does not."""
        slow, at_once = 3 * self._sudden, max(self._sudden, search.blur)
        arcs = [each for each in hypotheses if each.length < at_once + 1]
        quenches = [search.slowed(each, slow, longest) for each in hypotheses if each.grows]
        # A step that is less than half of what follows may be how a quench set in.
        unsteady = (each for each in arcs if each.unsteady)
        quenches += [each for each in unsteady if 2 * search.jump(each.onset) < each.profile[SIZE]]
        bar = best.cost + _CLEARLY * tuning.PENALTY

        def only(kind: list[Hypothesis], other: list[Hypothesis]) -> bool:
            # What the best may have gained by chance keeps a rival alive, but names nothing.
            rivals = search.discounted(best, other)
            return min(each.cost for each in kind) < bar <= min(each.cost for each in rivals)

        if only(arcs, quenches) and search.blur < slow:
            return "arc"
        return (
            "quench" if only(quenches, arcs) and search.visible_rise(best) > 2 * search.blur else ""
        )

    def _sigma(self, best: Hypothesis, hypotheses: list[Hypothesis], interval: float) -> float:
        """The onset's sigma: at least half the way to that of any hypothesis not ruled out."""
        length = best.profile[END] - best.onset
        sigma = math.hypot(interval / tuning.COVERAGE, best.grows * _OTHER_SHAPES * length)
        for each in hypotheses:
            apart = abs(each.onset - best.onset)
            elsewhere = apart > max(2 * interval, 3 * self._sudden)
            if each.cost < best.cost + _CLEARLY * tuning.PENALTY * (3 if elsewhere else 1):
                sigma = max(sigma, apart / 2)
        return sigma
