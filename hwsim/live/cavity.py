"""The records of one simulated or replayed cavity."""

import math
from collections.abc import Callable
from functools import partial

from llrfdiag.estimator.pulse import Pulse, PulseLike
from llrfdiag.hwsim.live.matched import MatchedTruths, analog
from llrfdiag.hwsim.live.replay import Replay, replay_faults
from llrfdiag.hwsim.live.waveforms import WaveformRecords
from llrfdiag.hwsim.settings import InjectedFaults
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.records import AlarmStatus, Binary, Button, Integer, Record, Severity


class ServedCavity:
    """Publishes a source's pulses and truth, and hands it what clients write."""

    def __init__(self, name: str, source: SimulatedStation | Replay, example: PulseLike) -> None:
        self._prefix, self._source = f"{pvs.PREFIX}{name}:", source
        self._waveforms = WaveformRecords(self._prefix, Pulse.of(example))
        self._count = Integer(self._prefix + pvs.PULSES.suffix, pvs.PULSES.description, value=0)
        self.records: list[Record] = [*self._waveforms.records, self._count]
        self._ramp = self._setting(pvs.RAMP, 0.0, lambda _: None)
        channels = self._waveforms.channels
        # Each with its value on a healthy station.
        self._faults: list[tuple[Record, float]] = []
        for pv in pvs.FAULTS:
            if isinstance(source, SimulatedStation) or pv.key in replay_faults(channels):
                healthy = getattr(InjectedFaults(), pv.key)
                record = self._setting(pv, healthy, partial(self._inject, pv.key))
                self._faults.append((record, healthy))
        for pv in pvs.STOPS:
            if pv.key in channels:
                stop = partial(self._waveforms.stop, pv.key)
                self._faults.append((self._setting(pv, 0, stop), 0))
        actions = {pv.key: pv for pv in pvs.ACTIONS}
        self._button(actions["clear"], self._clear)
        self._truths: dict[pvs.SimPv, Record] = {}
        self.matched = MatchedTruths(self._prefix)
        # Set while an IOC is followed. Otherwise no truth needs keeping.
        self.compared = False
        if isinstance(source, SimulatedStation):
            self._button(actions["arc"], source.arc)
            self._button(actions["quench"], source.quench)
            for pv in pvs.OPERATION:
                value = getattr(source.operation, pv.key)
                self._setting(pv, value, partial(_operate, source, pv.key))
            self._truths = {pv: analog(self._prefix, pv) for pv in pvs.TRUTHS}
            self.records += [*self._truths.values(), *self.matched.records]

    def send_pulse(self, time_ns: int) -> None:
        """Publish the next pulse, and its truth under the same timestamp."""
        pulse, truth = self._source.next_pulse()
        if self._waveforms.send(Pulse.of(pulse), time_ns):
            self._count.post_verbatim(self._count.value + 1, time_ns)
        for pv, record in self._truths.items():
            if not math.isnan(value := pv.scale * getattr(truth, pv.key)):
                record.post_verbatim(value, time_ns)
            elif not pv.held:
                record.post_alarm(Severity.INVALID, AlarmStatus.UDF)
        if truth and self.compared:
            self.matched.add(time_ns, truth)

    def _setting(self, pv: pvs.SimPv, value: float, apply: Callable[[float], object]) -> Record:
        def checked(written: float) -> None:
            if not pv.low <= written <= pv.high:
                raise ValueError(f"it is not between {pv.low:g} and {pv.high:g}")
            apply(written)

        record: Record
        if pv.states:
            name = self._prefix + pv.suffix
            record = Binary(name, pv.description, pv.states, value=int(value), on_write=apply)
        else:
            record = analog(self._prefix, pv, value=value, on_write=checked)
        self.records.append(record)
        return record

    def _button(self, pv: pvs.SimPv, act: Callable[[], None]) -> None:
        button = Button(self._prefix + pv.suffix, pv.description, pv.states)
        button.action = act
        self.records.append(button)

    def _inject(self, key: str, target: float) -> None:
        self._source.inject(self._ramp.value, **{key: target})

    def _clear(self) -> None:
        self._source.clear()
        for channel in self._waveforms.channels:
            self._waveforms.stop(channel, False)
        for record, healthy in self._faults:
            record.post(healthy)


def _operate(station: SimulatedStation, key: str, value: float) -> None:
    station.operate(**{key: value})
