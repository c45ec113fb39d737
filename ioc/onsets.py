"""Decides which of a cavity's pulses are searched for the onset of a loss, and when.

Without a search, a loss is presumed in a pulse whose decay shows one that its fill does not, or 8 %
more than the pulse before. Its detuning and beam are INVALID. If a search then finds no onset,
nothing more is presumed of losses of that size until none has come for 5 s.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis, Estimate, Status
from llrfdiag.estimator.stages.onset.finder import NOT_SEARCHED, PRESUMED, UNPLACED
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.estimator.supervision.losses import has_onset, is_presumed, is_unsearched
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.bus import Bus, Searched
from llrfdiag.ioc.clock import AwakeClock
from llrfdiag.ioc.cpu_budget import CpuBudget, OnError
from llrfdiag.ioc.inputs.analysed import Analysed

# A loss that is still in the pulse passes for beam, and so corrupts these.
_WITHOUT_SEARCH = dict.fromkeys(
    (
        "detuning_hz",
        "detuning_swing_hz",
        "detuning_power_percent",
        "best_detuning_hz",
        "beam_loading",
        "beam_phase_deg",
        "beam_phase_drift_deg",
        "loss_onset_s",
    ),
    Estimate(reason=PRESUMED),
)
_NO_ONSET = Estimate(reason=NOT_SEARCHED)
# What a search has denied is forgotten when no such pulse has come for so long.
_DENIED_S = 5.0


class _Waiting(NamedTuple):
    judged: Diagnosis
    time_ns: int
    search: Callable[[], Diagnosis]


def _extra_loss(pulse: Diagnosis) -> float:
    """That of the decay, in half-bandwidths, or NaN."""
    return 100 / (100 + pulse.number("loaded_q_change_percent")) - 1


class Onsets:
    """For an analyzer that leaves the search to its caller.

    A pulse is searched at once if the budget allows. Otherwise a loss is presumed to have begun in
    it if its decay has lost more than its fill, or than the pulse before. Alarms take that as they
    would an onset. One such pulse at a time waits for its search, if the cavity has time left.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        bus: Bus,
        clock: AwakeClock,
        budget: CpuBudget,
        on_error: OnError,
    ) -> None:
        self._supervisor, self._bus, self._clock = supervisor, bus, clock
        self._budget, self._on_error = budget, on_error
        self._last = Diagnosis(Status.OK)
        self._waiting: _Waiting | None = None
        # The size of a presumed loss that its search denied, as it does for beam that outlasts the
        # RF, and until when no pulse like it is presumed to have one.
        self._denied, self._denied_until_s = 0.0, -math.inf

    @property
    def at_rest(self) -> bool:
        """Whether no pulse waits for its search."""
        return self._waiting is None

    def complete(
        self, analyzer: Analyzer, pulse: Pulse, memory: bytes, found: Diagnosis
    ) -> Diagnosis:
        """What the analyzer has found, with its search or else with what is presumed."""
        if found.status is not Status.OK:
            return found
        last, self._last = self._last, found
        if not is_unsearched(found):
            return found
        size, budget = _extra_loss(found), self._budget
        # A loss that lasts comes here in every pulse, and must leave time for an arc on top of it.
        is_new = is_presumed(found) or size - _extra_loss(last) > tuning.SAME_LOSS
        if budget.allows(self, ahead=is_new) and budget.is_free(self):
            searched = budget.run(self, analyzer.later(pulse, memory, traces=False))
            if is_new:
                self._note_search(searched)
            return searched
        if not is_new:
            return found
        if self._clock.now_s < self._denied_until_s and abs(size - self._denied) < tuning.SAME_LOSS:
            self._denied_until_s = self._clock.now_s + _DENIED_S
            return found._replace(loss_onset_s=_NO_ONSET)
        # As an onset would, the presumed one explains the bend of a quench's decay.
        change = found.estimate("loaded_q_change_percent")
        sigma = min(change.sigma, tuning.SAME_LOSS * abs(change.value))
        return found._replace(
            loaded_q_change_percent=change._replace(sigma=sigma), **_WITHOUT_SEARCH
        )

    def pass_over(self, found: Diagnosis) -> None:
        """In place of `complete`, for the last of some pulses that need no search."""
        self._last = found

    def offer(self, analysed: Analysed, judged: Diagnosis) -> None:
        """Take a pulse with a presumed loss, just before the supervisor does."""
        pulse, item, _, analyzer, memory, _ = analysed
        if analyzer and not self._waiting and self._budget.allows(self):
            search = analyzer.later(pulse, memory, traces=False)
            self._waiting = _Waiting(judged, item.time_ns, search)
            self._supervisor.await_search(item.time_ns)
            self._budget.queue(self, self._search, self._on_error)

    def finish(self) -> None:
        """Search the pulse that waits, if one does, without regard to the budget."""
        try:
            self._search()
        except Exception as error:
            self._on_error(error)

    def _search(self) -> None:
        if not self._waiting:
            return
        (before, time_ns, search), self._waiting, supervisor = self._waiting, None, self._supervisor
        found = before
        try:
            found = judge(search(), supervisor.limits)
            self._note_search(found)
        finally:
            # The loss is counted even if its search has failed.
            outputs = supervisor.searched(before, found, self._clock.now_s)
            self._bus.publish([Searched(time_ns, found), *outputs])

    def _note_search(self, found: Diagnosis) -> None:
        denied = not (has_onset(found) or found.why_unknown("loss_onset_s") == UNPLACED)
        self._denied = _extra_loss(found)
        self._denied_until_s = self._clock.now_s + _DENIED_S if denied else -math.inf
