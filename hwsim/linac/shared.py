"""What a change in something shared does to each station, and what the beam carries downstream."""

import math
from collections.abc import Iterable

from llrfdiag.estimator.linac.layout import Shares
from llrfdiag.hwsim.station import SimulatedStation

# A size of 1 is the default minor limit: this many half-bandwidths, or one degree.
_DETUNING_LIMIT = 0.1
# The monitors' mixers share the rack's air too, but most of a drift is the pickup's, whose weak
# signal has the most gain.
_MONITORS_IN_RACK = 0.3


def response(shares: Shares, station: SimulatedStation) -> dict[str, float]:
    """The fields of `InjectedFaults` that a shared cause of size 1 moves at a station.

    - A reference line turns the reference that each station measures.
    - Cooling water changes the cavities' size, and so their tuning.
    - A modulator's voltage changes the klystrons' phase, and their gain with it.
    - A rack's temperature turns the receivers in it.
    """
    match shares:
        case Shares.REFERENCE:
            return {"reference_cable_drift_deg": 1.0}
        case Shares.COOLING:
            return {"detuning_hz": _DETUNING_LIMIT * station.cavity.half_bandwidth_hz}
        case Shares.MODULATOR:
            gain_db = station.hardware.modulator.gain_db_per_deg
            return {"forward_drift_deg": 1.0, "forward_gain_db": gain_db}
        case Shares.RACK:
            return {
                "receiver_drift_deg": 1.0,
                "forward_monitor_drift_deg": _MONITORS_IN_RACK,
                "reflected_monitor_drift_deg": _MONITORS_IN_RACK,
            }


def arrivals_deg(errors_deg: Iterable[float], phase_advance_deg: float) -> list[float]:
    """How far the beam has turned on arriving at each station, from the fields before it.

    `errors_deg` [station] is the beam phase that each would give a beam on time. A wrong phase
    gives a wrong energy, which changes the time of flight. With the arrival a, the energy's error
    w in degrees a station, and the phase advance m of that oscillation from station to station,

        w <- w - 2 (1 - cos m) (a + error)        a <- a + w
    """
    focusing = 2 * (1 - math.cos(math.radians(phase_advance_deg)))
    arrivals, arrival, energy = [], 0.0, 0.0
    for error in errors_deg:
        arrivals.append(arrival)
        energy -= focusing * (arrival + error)
        arrival += energy
    return arrivals
