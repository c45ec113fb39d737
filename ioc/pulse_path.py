"""The path of a pulse through one cavity's part of the IOC: decode, analyse, judge, publish.

Each pulse is judged as it arrives. Nearly all are steady, which means that they move no alarm.
Those are then counted, averaged and kept in runs, which costs far less than one by one. Most of
them show it by their row of numbers alone, and never get a `Diagnosis`.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.linac.evidence_log import NOT_ANALYSED
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.rows import RowRange
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.losses import is_presumed
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.formats.decoding import DecodeError, Decoder
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.calibration.calibrator import Calibrator
from llrfdiag.ioc.capture.recorder import Recorder
from llrfdiag.ioc.cpu_budget import OnError
from llrfdiag.ioc.inputs.analysed import Analysed, PulseRun
from llrfdiag.ioc.inputs.events import PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.following import Follower, noted
from llrfdiag.ioc.onsets import Onsets
from llrfdiag.ioc.publish.publishers import Publishers

_OK = Status.OK


@dataclass(slots=True)
class _Steady:
    """The steady pulses that are not yet counted, and when the last was judged."""

    items: list[ReceivedPulse] = field(default_factory=list)
    memories: list[bytes] = field(default_factory=list)
    judged: Pulses = field(default_factory=Pulses)
    last_s: float = 0.0
    # The last one's row, until it has its `Diagnosis`.
    row: bytes = b""


class PulsePath:
    """`around` gives the present circumstances. `explain` words an error of ours in one pulse,
    and `on_error` is told of one in a run.

    Call `count_steady` before anything that reads or changes what the pulses have left.
    """

    def __init__(
        self,
        config: CavityConfig,
        bus: Bus,
        supervisor: Supervisor,
        onsets: Onsets,
        calibrator: Calibrator,
        recorder: Recorder,
        posts: Publishers,
        around: Callable[[], Circumstances],
        explain: Callable[[Exception], str],
        on_error: OnError,
        *,
        every_pulse: bool,
    ) -> None:
        self._bus, self._supervisor, self._onsets = bus, supervisor, onsets
        self._calibrator, self._recorder, self._posts = calibrator, recorder, posts
        self._around, self._explain, self._every_pulse = around, explain, every_pulse
        self._on_error = on_error
        self._health, self._cavity, self._steady = supervisor.health, config.cavity, _Steady()
        self.decode = Decoder(config.inputs)
        # For an earlier pulse, since `decode.unused` must stay that of the last.
        self._decode_again = Decoder(config.inputs, warns=False)
        # It is found anew after whatever may change it, which `count_steady` comes before.
        self._range: RowRange | None = None
        self.analyzer: Analyzer | None = None
        self.follower: Follower | None = None
        # It is told of all pulses that could be decoded.
        self.on_pulses: Callable[[PulseRun], object] = lambda _: None

    def use(self, cavity: Cavity, analyzer: Analyzer | None) -> None:
        """Take another timing or calibration."""
        self.count_steady()
        self._cavity, self.analyzer = cavity, analyzer

    def take(self, arrived: Iterable[ReceivedPulse | PulseLoss], now_s: float) -> None:
        """What a feed has given. `now_s` is on the station's clock."""
        for item in arrived:
            if isinstance(item, PulseLoss):
                self._lose(item, now_s)
                continue
            try:
                self._analyse(item, now_s)
            except Exception as error:
                self._reject(item, error, now_s)

    def release(self, follower: Follower, now_s: float) -> None:
        """Judge the pulses that it no longer holds."""
        for analysed in follower.release(calibrating=self._calibrator.gathering):
            self._judge(analysed, follower.to_judge(analysed), now_s)

    def count_steady(self) -> None:
        """Hand on the steady pulses since the last time."""
        self._range = None
        if not self._steady.items:
            return
        self._diagnose_last()
        steady, self._steady = self._steady, _Steady()
        times_ns = [item.time_ns for item in steady.items]
        self._supervisor.count_steady(steady.judged, steady.last_s, times_ns)
        try:
            self._publish(steady, times_ns)
        except Exception as error:
            # The caller may have a pulse that raises an alarm.
            self._on_error(error)

    def _publish(self, steady: _Steady, times_ns: list[int]) -> None:
        posts, items, memories, judged = self._posts, steady.items, steady.memories, steady.judged
        posts.values.add(judged, items)
        posts.microphonics.add(times_ns, judged.numbers("detuning_hz"))
        if not (shown := posts.waveforms.latest) or shown.item.received_s < items[-1].received_s:
            # Decoding one anew costs less than keeping each, in memory that no cache holds.
            pulse = self._decode_again(items[-1].arrays)
            posts.waveforms.latest = Analysed(
                pulse, items[-1], self._cavity, self.analyzer, memories[-1], judged.last
            )
        self._keep(PulseRun(self._cavity, self.analyzer, items, times_ns, memories, judged))

    def _is_steady_row(self, item: ReceivedPulse, row: FloatArray) -> bool:
        if self.follower and (self._calibrator.carry_note or not self.follower.passes(item)):
            return False
        if not self._range and self._posts.check.agrees and not self._is_awaited():
            self._range = self._supervisor.steady_range()
        return self._range is not None and self._range.holds(row)

    def _is_awaited(self) -> bool:
        """Whether something waits for each pulse."""
        calibrator = self._calibrator
        gathering = calibrator.gathering or calibrator.reference.wanted
        return self._every_pulse or gathering or not self._recorder.at_rest

    def _analyse(self, item: ReceivedPulse, now_s: float) -> None:
        pulse, follower, analyzer = self.decode(item.arrays), self.follower, self.analyzer
        self._posts.counters.received_s = item.received_s
        if follower and not follower.is_settled(item):
            if follower.ever_known:
                self._posts.waveforms.latest = Analysed(pulse, item, self._cavity)
            return
        memory, judged = b"", None
        if analyzer:
            found, memory = analyzer.measure(pulse), analyzer.memory_before()
            if not isinstance(found, Diagnosis):
                row = found.tobytes()
                if self._is_steady_row(item, found):
                    self._steady.judged.add_row(row)
                    self._put_off(item, memory, row, now_s)
                    return
                found = analyzer.diagnosis(row)
            self._diagnose_last()
            judged = self._supervisor.judge(self._onsets.complete(analyzer, pulse, memory, found))
            if follower and judged.status is _OK:
                judged = noted(judged, self._calibrator.carry_note)
        analysed = Analysed(pulse, item, self._cavity, analyzer, memory, judged)
        self._posts.waveforms.latest = analysed
        if follower:
            follower.hold(analysed)
            self.release(follower, now_s)
        else:
            self._judge(analysed, judged, now_s)

    def _diagnose_last(self) -> None:
        """If the last steady pulse has only its row."""
        if (steady := self._steady).row and self.analyzer:
            steady.judged.last = last = self.analyzer.diagnosis(steady.row)
            steady.row = b""
            self._onsets.pass_over(last)
            self._posts.check.take(last)

    def _judge(self, analysed: Analysed, judged: Diagnosis | None, now_s: float) -> None:
        """`judged` is what the alarms take of its diagnosis, or None without a calibration."""
        _, item, _, analyzer, memory, diagnosis = analysed
        if in_force := analyzer is self.analyzer:
            self._posts.check.take(diagnosis)
            self._range = None
        usual = in_force and judged is diagnosis and not self._is_awaited()
        if judged and usual and self._supervisor.is_steady(judged):
            self._steady.judged.add(judged)
            self._put_off(item, memory, b"", now_s)
        else:
            self.count_steady()
            self._step(analysed, judged, now_s)

    def _put_off(self, item: ReceivedPulse, memory: bytes, row: bytes, now_s: float) -> None:
        steady = self._steady
        steady.items.append(item)
        steady.memories.append(memory)
        steady.row, steady.last_s = row, now_s
        self._note_latency(item)

    def _step(self, analysed: Analysed, judged: Diagnosis | None, now_s: float) -> None:
        pulse, item, cavity, analyzer, memory, diagnosis = analysed
        posts, calibrator, time_ns = self._posts, self._calibrator, item.time_ns
        if calibrator.gathering or not judged:
            # Once a calibration has its first pulse, it takes those that follow as they are.
            flaw = None if judged and calibrator.has_begun else screen(self._cavity, pulse)
            if calibrator.gathering:
                calibrator.offer(pulse, time_ns, flaw)
            judged = judged or flaw
        numbers = Pulses(judged or NOT_ANALYSED)
        self._keep(PulseRun(cavity, analyzer, [item], [time_ns], [memory], numbers))
        if not judged:
            if obstacle := calibrator.obstacle:
                self._health.reject(now_s, time_ns, obstacle)
            else:
                self._health.good(now_s, time_ns)
            return
        if diagnosis and (judged.status is _OK or judged.cut):
            posts.views.judged = analysed
        if diagnosis and judged.status is _OK:
            posts.values.add(numbers if judged is diagnosis else Pulses(diagnosis), [item])
            posts.microphonics.add([time_ns], [judged.number("detuning_hz")])
            if is_presumed(judged):
                self._onsets.offer(analysed, judged)
            if calibrator.reference.wanted:
                calibrator.reference.offer(pulse, time_ns)
            if not self._bus.status.measuring:
                self._supervisor.around = self._around()
        else:
            posts.values.skip()
        if events := self._supervisor.step(judged, now_s, time_ns):
            self._bus.publish(events)
        if self._every_pulse:
            posts.values.post()
        self._note_latency(item)

    def _keep(self, run: PulseRun) -> None:
        self._recorder.add(run)
        self.on_pulses(run)

    def _note_latency(self, item: ReceivedPulse) -> None:
        counters = self._posts.counters
        if (latency_s := time.monotonic() - item.received_s) > counters.latency_s:
            counters.latency_s = latency_s

    def _reject(self, item: ReceivedPulse, error: Exception, now_s: float) -> None:
        self.count_steady()
        if isinstance(error, DecodeError):
            self._posts.values.skip()
            self._health.reject(now_s, None, str(error))
        else:
            self._health.reject(now_s, item.time_ns, self._explain(error))

    def _lose(self, loss: PulseLoss, now_s: float) -> None:
        self.count_steady()
        if loss.rejected:
            self._health.reject(now_s, None, loss.reason, loss.rejected)
        if loss.missed or not loss.rejected:
            self._health.miss(now_s, loss.reason, loss.missed)
