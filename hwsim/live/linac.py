"""The records of the simulated linac as a whole."""

from collections.abc import Callable, Mapping
from functools import partial

from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.linac import Cascade, Follower, SimulatedLinac
from llrfdiag.hwsim.live.cavity import ServedCavity
from llrfdiag.hwsim.live.gallery import ServedGallery
from llrfdiag.hwsim.live.panel import Panel
from llrfdiag.hwsim.station import Surroundings
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.records import AlarmStatus, Binary, Record, Severity

_FOLLOWERS, _FOLLOWER_DELAY_US = 3, 30.0


class ServedLinac:
    """Hands the linac what clients write, and publishes the state of its machine protection."""

    def __init__(self, linac: SimulatedLinac, cavities: Mapping[str, ServedCavity]) -> None:
        self._linac, self._cavities = linac, cavities
        # Each station keeps its own BEAM:SHARE.
        linac.beam_share = None
        # Clients write between the stations of one pulse, so these wait for the next to begin.
        self._due: list[Callable[[], None]] = []
        panel = Panel(pvs.LINAC_PREFIX)
        self._ramp = panel.setting(pvs.LINAC_RAMP, 0.0)
        self._followers = panel.setting(pvs.FOLLOWERS, min(_FOLLOWERS, len(cavities) - 1))
        self._late = panel.setting(pvs.FOLLOWERS_LATE, 0)
        lost = list(pvs.CAUSES.values()).index(TripCause.BEAM_LOST)
        self._cause = panel.setting(pvs.FOLLOWERS_CAUSE, lost)
        self._delay = panel.setting(pvs.FOLLOWERS_DELAY, _FOLLOWER_DELAY_US)
        panel.setting(pvs.PHASE_ADVANCE, 0.0, partial(setattr, linac, pvs.PHASE_ADVANCE.key))
        panel.button(pvs.LINAC_CLEAR, self._clear)
        self._sizes = [
            panel.setting(_of(pv, name), 0.0, partial(self._move, move, name))
            for pv, move, names in (
                (pvs.SHIFT, linac.shift, [group.name for group in linac.layout.groups]),
                (pvs.BEAM_STEP, linac.turn_beam, linac.layout.cavities),
            )
            for name in names
        ]
        for name in cavities:
            panel.button(_of(pvs.CASCADE, name), partial(self._cascade, name))
        self._gallery = ServedGallery(linac, panel, self._ramp)
        trip = pvs.LINAC_TRIP
        severities = (Severity.NO_ALARM, Severity.MAJOR)
        self._trip = Binary(
            pvs.LINAC_PREFIX + trip.suffix, trip.description, trip.states, severities, value=0
        )
        self.records: list[Record] = [*panel.records, self._trip, self._gallery.temperature]

    def begin_pulse(self, time_ns: int) -> dict[str, Surroundings]:
        """What the linac does to each station's next pulse, which has this timestamp."""
        while self._due:
            self._due.pop(0)()
        self._gallery.begin_pulse(time_ns)
        around = self._linac.begin_pulse()
        if (tripped := self._linac.tripped) != self._trip.value:
            alarm = (Severity.MAJOR, AlarmStatus.STATE) if tripped else (0, 0)
            self._trip.post_verbatim(int(tripped), time_ns, *alarm)
        return around

    def _move(self, move: Callable[[str, float, float], None], name: str, size: float) -> None:
        self._due.append(partial(move, name, size, self._ramp.value))

    def _clear(self) -> None:
        self._due.append(self._linac.clear)
        self._gallery.clear()
        for record in self._sizes:
            record.post(0.0)

    def _cascade(self, first: str) -> None:
        """The stations after `first` follow it, and then those from the linac's start."""
        names = self._linac.layout.cavities
        place = names.index(first)
        others = (names[place + 1 :] + names[:place])[: round(self._followers.value)]
        cause, prompt = list(pvs.CAUSES.values())[self._cause.value], len(others) - self._late.value
        followers = tuple(
            Follower(name, cause, number * 1e-6 * self._delay.value, int(number > prompt))
            for number, name in enumerate(others, 1)
        )
        failure = self._cavities[first].failure()
        off_pulses = failure.interlock.off_pulses if failure.interlock else None
        cascade = Cascade(first, failure, followers, off_pulses=off_pulses)
        self._due.append(partial(self._linac.cascade, cascade))


def _of(pv: pvs.SimPv, name: str) -> pvs.SimPv:
    return pv._replace(suffix=pv.suffix + name)
