"""Plays a recording's diagnoses to the IOC's supervisor, for the events that it would log.

Time passes as the timestamps say, so a long gap is a lost input. Without rising timestamps the
pulses are one period of `repetition_hz` apart, or else 1 s. The supervisor begins as a new IOC
does.
"""

import bisect
from array import array
from collections.abc import Collection, Iterable

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import Event, Output
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.inputs.events import PulseLoss
from llrfdiag.ioc.inputs.timeline import Timeline
from llrfdiag.offline.summary import Moment

# The IOC's tick. A long pause gets fewer, since all that it causes is timed by the pulses.
_TICK_NS, _MOST_TICKS = 10**8, 100


class EventReplay:
    """Its clock advances by the pulses' timestamps, and by a period where they do not rise."""

    def __init__(self, config: CavityConfig, channels: Collection[str]) -> None:
        self._timeline = Timeline(config.repetition_hz, 0, self._miss)
        self._supervisor = Supervisor(
            config.name, config.limits, config.confirm_pulses, channels, self._around()
        )
        self._now_ns = 0
        # For each pulse: that clock, and its own timestamp or 0.
        self._played_ns, self._stamps_ns = array("q"), array("q")
        self._events: list[Event] = []

    def add(self, stamp_ns: int | None, judged: Diagnosis) -> None:
        """Take the next pulse."""
        before_ns = self._stamps_ns[-1] if self._stamps_ns else 0
        if stamp_ns and 0 < before_ns < stamp_ns:
            self._wait(stamp_ns - before_ns)
        else:
            self._wait(round(1e9 * self._timeline.rhythm.expected_s))
        self._played_ns.append(self._now_ns)
        self._stamps_ns.append(stamp_ns or 0)
        self._timeline.accept(self._now_ns, self._now_ns / 1e9)
        self._keep(self._supervisor.step(judged, self._now_ns / 1e9, self._now_ns))

    def finish(self) -> list[tuple[Moment, Event]]:
        """The events in the order of their times, each with the first pulse that it is about.

        For pulses that stop coming, that is the next one in the recording.
        """
        self._tick(self._now_ns)
        self._keep(self._supervisor.close())
        events = sorted(self._events, key=lambda event: event.time_ns)
        return [(self._moment(event.time_ns), event) for event in events]

    def _moment(self, played_ns: int) -> Moment:
        pulse = min(bisect.bisect_left(self._played_ns, played_ns), len(self._played_ns) - 1)
        stamp_ns = self._stamps_ns[pulse]
        return Moment(pulse, stamp_ns + played_ns - self._played_ns[pulse] if stamp_ns else None)

    def _wait(self, span_ns: int) -> None:
        end_ns, step_ns = self._now_ns + span_ns, max(_TICK_NS, span_ns // _MOST_TICKS)
        if self._played_ns:
            for tick_ns in range(-(-self._now_ns // step_ns) * step_ns, end_ns, step_ns):
                self._tick(tick_ns)
        self._now_ns = end_ns

    def _tick(self, now_ns: int) -> None:
        self._now_ns = now_ns
        self._timeline.idle(now_ns / 1e9)
        self._supervisor.around = self._around()
        self._keep(self._supervisor.tick(now_ns / 1e9, now_ns))

    def _around(self) -> Circumstances:
        rhythm = self._timeline.rhythm
        return Circumstances(rhythm.expected_s, longest_gap_s=rhythm.longest_gap_s)

    def _miss(self, loss: PulseLoss) -> None:
        self._supervisor.health.miss(self._now_ns / 1e9, loss.reason, loss.missed)

    def _keep(self, outputs: Iterable[Output]) -> None:
        self._events += (it for it in outputs if isinstance(it, Event))
