"""One station fails, machine protection stops the beam, and other stations trip in turn.

Sample 0 is the same instant at every station, and the beam takes no time to pass them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.settings import RfSwitch
from llrfdiag.hwsim.station import SimulatedStation

FOLLOWING = (TripCause.BEAM_LOST, TripCause.COMMAND, TripCause.FORWARD)


@dataclass(frozen=True)
class Follower:
    """A station that trips because another did.

    With BEAM_LOST it is cut `delay_s` after the beam stopped. With COMMAND or FORWARD, machine
    protection cuts it `delay_s` after the first station's interlock acted. In a later pulse the
    delay counts from the same time within that pulse, and may be negative. There BEAM_LOST means
    that the station's feedforward expects a beam that does not come.
    """

    station: str
    cause: TripCause = TripCause.BEAM_LOST
    delay_s: float = 20e-6
    pulses_later: int = 0

    def __post_init__(self) -> None:
        if self.cause not in FOLLOWING:
            raise ValueError(f"a station follows another by {', '.join(FOLLOWING)}")
        if self.pulses_later < 0 or (self.delay_s < 0 and not self.pulses_later):
            raise ValueError(f"{self.station} cannot trip before the station that it follows")


@dataclass(frozen=True)
class Cascade:
    """A `failure` without an interlock, such as an arc that the RF rides out, cuts only the beam.

    A beam that is lost at the first station is missing from then on at all those after it too.
    """

    first: str
    failure: Failure
    followers: tuple[Follower, ...] = ()
    # From the failure's `cut_s` until the beam stops at every station.
    beam_delay_s: float = 10e-6
    # Whether the failure's pulse has beam.
    with_beam: bool = True
    # The pulses after the last follower's until RF and beam are back. None: until `reset`.
    off_pulses: int | None = None

    def __post_init__(self) -> None:
        names = [self.first, *(each.station for each in self.followers)]
        if len(set(names)) < len(names):
            raise ValueError("a station can trip only once in a cascade")
        causes = [self.failure.cause, *(each.cause for each in self.followers)]
        if TripCause.BEAM_LOST in causes and not self.with_beam:
            raise ValueError("a cascade without beam cannot lose it")

    @property
    def pulses(self) -> float:
        """For how many pulses machine protection holds the beam off, the failure's included."""
        last = max((each.pulses_later for each in self.followers), default=0)
        return 1 + last + (math.inf if self.off_pulses is None else self.off_pulses)


def play(cascade: Cascade, stations: Mapping[str, SimulatedStation], pulse: int) -> None:
    """Prepare the stations' next pulse, which is number `pulse` from the failure's.

    `stations` are in the beam's order.
    """
    failure = cascade.failure
    beam_stops_s = failure.cut_s + cascade.beam_delay_s
    # Machine protection stops the beam here, so no station's own interlock does.
    if pulse == 0:
        interlock = failure.interlock and replace(failure.interlock, beam_delay_s=math.inf)
        stations[cascade.first].fail(replace(failure, interlock=interlock))
        lost_s = beam_stops_s
        for name, station in stations.items() if cascade.with_beam else ():
            if name == cascade.first and failure.cause is TripCause.BEAM_LOST:
                lost_s = failure.at_s
            station.lose_beam(lost_s)
    for follower in cascade.followers:
        if follower.pulses_later != pulse:
            continue
        station, from_s = stations[follower.station], failure.cut_s
        if follower.cause is TripCause.BEAM_LOST:
            from_s = beam_stops_s
            station.lose_beam(0.0 if pulse else beam_stops_s)
        switch = RfSwitch(windup=True) if follower.cause is TripCause.FORWARD else None
        station.trip(from_s + follower.delay_s, Interlock(switch, beam_delay_s=math.inf))
