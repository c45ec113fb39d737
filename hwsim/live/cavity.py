"""The records of one simulated or replayed cavity."""

import math
from functools import partial

from llrfdiag.estimator.pulse import Pulse, PulseLike
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.live.matched import MatchedTruths, analog
from llrfdiag.hwsim.live.panel import Panel
from llrfdiag.hwsim.live.replay import Replay, replay_faults
from llrfdiag.hwsim.live.waveforms import WaveformRecords
from llrfdiag.hwsim.settings import InjectedFaults
from llrfdiag.hwsim.station import ALONE, SimulatedStation, Surroundings
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.records import AlarmStatus, Integer, Record, Severity

_DELAY_US = 20.0


class ServedCavity:
    """Publishes a source's pulses and truth, and hands it what clients write."""

    def __init__(self, name: str, source: SimulatedStation | Replay, example: PulseLike) -> None:
        self._prefix, self._source = f"{pvs.PREFIX}{name}:", source
        self._waveforms = WaveformRecords(self._prefix, Pulse.of(example))
        self._count = Integer(self._prefix + pvs.PULSES.suffix, pvs.PULSES.description, value=0)
        self.records: list[Record] = [*self._waveforms.records, self._count]
        panel = Panel(self._prefix)
        self._ramp = panel.setting(pvs.RAMP, 0.0)
        channels = self._waveforms.channels
        # Each with its value on a healthy station.
        self._faults: list[tuple[Record, float]] = []
        for pv in pvs.FAULTS:
            if isinstance(source, SimulatedStation) or pv.key in replay_faults(channels):
                healthy = getattr(InjectedFaults(), pv.key)
                record = panel.setting(pv, healthy, partial(self._inject, pv.key))
                self._faults.append((record, healthy))
        for pv in pvs.STOPS:
            if pv.key in channels:
                stop = partial(self._waveforms.stop, pv.key)
                self._faults.append((panel.setting(pv, 0, stop), 0))
        actions = {pv.key: pv for pv in pvs.ACTIONS}
        panel.button(actions["clear"], self._clear)
        self._truths: dict[pvs.SimPv, Record] = {}
        self._trip: dict[pvs.SimPv, Record] = {}
        self.matched = MatchedTruths(self._prefix)
        # Set while an IOC is followed. Otherwise no truth needs keeping.
        self.compared = False
        if isinstance(source, SimulatedStation):
            panel.button(actions["arc"], source.arc)
            panel.button(actions["quench"], source.quench)
            for pv in pvs.OPERATION:
                value = getattr(source.operation, pv.key)
                panel.setting(pv, value, partial(_operate, source, pv.key))
            timing = source.cavity.timing_s
            middle_us = round(1e6 * (timing.flattop + timing.rf_off) / 2)
            for pv, value in zip(pvs.TRIP_SETTINGS, (0, middle_us, _DELAY_US, -1), strict=True):
                self._trip[pv] = panel.setting(pv, value)
            panel.button(pvs.TRIP, lambda: source.fail(self.failure()))
            self._truths = {pv: analog(self._prefix, pv) for pv in (*pvs.TRUTHS, *pvs.PULSE_TRUTHS)}
            self.records += [*self._truths.values(), *self.matched.records]
        self.records += panel.records

    def send_pulse(self, time_ns: int, around: Surroundings = ALONE) -> None:
        """Publish the next pulse, and its truth under the same timestamp."""
        source = self._source
        pulse, truth = (
            source.next_pulse() if isinstance(source, Replay) else source.next_pulse(around)
        )
        if self._waveforms.send(Pulse.of(pulse), time_ns):
            self._count.post_verbatim(self._count.value + 1, time_ns)
        for pv, record in self._truths.items():
            if not math.isnan(value := pv.scale * getattr(truth, pv.key)):
                record.post_verbatim(value, time_ns)
            elif not pv.held:
                record.post_alarm(Severity.INVALID, AlarmStatus.UDF)
        if truth and self.compared:
            self.matched.add(time_ns, truth)

    def failure(self) -> Failure:
        """What its FAULT:TRIP:* settings describe."""
        cause, time_us, delay_us, off = (self._trip[pv].value for pv in pvs.TRIP_SETTINGS)
        interlock = Interlock(off_pulses=None if off < 0 else round(off))
        return Failure(list(pvs.CAUSES.values())[cause], 1e-6 * time_us, 1e-6 * delay_us, interlock)

    def _inject(self, key: str, target: float) -> None:
        self._source.inject(self._ramp.value, **{key: target})

    def _clear(self) -> None:
        self._source.clear()
        if isinstance(self._source, SimulatedStation):
            self._source.reset()
        for channel in self._waveforms.channels:
            self._waveforms.stop(channel, False)
        for record, healthy in self._faults:
            record.post(healthy)


def _operate(station: SimulatedStation, key: str, value: float) -> None:
    station.operate(**{key: value})
