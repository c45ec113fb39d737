"""What the stations report once a second, for what is said of them together."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.estimator.supervision.limits import Band

KEYS = tuple(quantity.key for quantity in ALARMED)
BEAM = "beam_phase_drift_deg"
# In place of a station's calibration. Work on it moves its values as a new zero would.
_OUT_OF_SERVICE = "out of service"


class Reading(NamedTuple):
    """One station's last second. Each sequence is in the order of `ALARMED`."""

    # The mean over that second's pulses, or NaN.
    values: Sequence[float]
    # Of one pulse, with the calibration's error. NaN if unknown.
    sigmas: Sequence[float]
    bands: Sequence[Band]
    # Anything that changes when the zeros do, and only then: not at a restart.
    calibration: Hashable


class Snapshot(NamedTuple):
    """All stations' last second. Arrays are (stations, `KEYS`), and NaN without a reading."""

    # POSIX. It only dates events: durations are counted in snapshots, one a second.
    time_ns: int
    values: FloatArray
    sigmas: FloatArray
    # Halfway between the minor limits, and the distance from there to each, which may be infinite.
    centres: FloatArray
    limits: FloatArray
    # By the station's place in the layout, for those with a reading or out of service.
    calibrations: Mapping[int, Hashable]

    def why_changed(self, station: int) -> str:
        """Why the earlier values of a station whose entry in `calibrations` is new do not hold."""
        return _OUT_OF_SERVICE if self.calibrations[station] is _OUT_OF_SERVICE else "recalibrated"


def snapshot(
    layout: Layout,
    time_ns: int,
    readings: Mapping[str, Reading],
    out_of_service: Collection[str] = (),
) -> Snapshot:
    """Leave out a station that had no new pulse in this second: do not repeat its last reading."""
    out = [at for at, name in enumerate(layout.cavities) if name in out_of_service]
    given = {
        at: readings[name]
        for at, name in enumerate(layout.cavities)
        if name in readings and name not in out_of_service
    }
    table = np.full((4, len(layout.cavities), len(KEYS)), math.nan)
    if given:
        rows, each = list(given), given.values()
        table[0, rows] = [reading.values for reading in each]
        table[1, rows] = [reading.sigmas for reading in each]
        table[2, rows] = [[band.low for band in reading.bands] for reading in each]
        table[3, rows] = [[band.high for band in reading.bands] for reading in each]
    values, sigmas, low, high = table
    values[np.isinf(values)] = math.nan
    limits = (high - low) / 2
    centres = np.add(low, limits, out=np.zeros_like(low), where=~np.isinf(limits))
    calibrations = {at: reading.calibration for at, reading in given.items()}
    calibrations |= dict.fromkeys(out, _OUT_OF_SERVICE)
    return Snapshot(time_ns, values, sigmas, centres, limits, calibrations)
