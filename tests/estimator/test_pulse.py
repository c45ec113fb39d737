"""A pulse holds its channels by name."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from llrfdiag.estimator.channels import AUXILIARY, AWAITED, BY_NAME, CHANNELS, MEASURED
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.formats.baselines import points_of
from tests.estimator.support import pulses, shared

ROWS = np.arange(24).reshape(4, 6) + 0j
NO_DRIVE = Pulse(ROWS, (*MEASURED, "reference"))


def test_the_table_begins_with_the_rows_of_the_model():
    rows = [CHANNELS[row] for row in (PICKUP, FORWARD, REFLECTED, DRIVE)]
    assert rows == ["pickup", "forward", "reflected", "drive"] == list(AWAITED)
    assert (*AWAITED, *AUXILIARY) == CHANNELS
    assert {quantity.channel for quantity in QUANTITIES.values()} <= {"", *AUXILIARY}
    assert [name for name in CHANNELS if BY_NAME[name].pv] == list(AUXILIARY)


def test_a_channel_that_a_station_lacks_is_absent():
    assert "drive" not in NO_DRIVE and NO_DRIVE.get("drive") is None
    assert_array_equal(NO_DRIVE["reference"], ROWS[3])
    assert NO_DRIVE.awaited.names == MEASURED


def test_a_batch_has_a_leading_axis():
    batch = Pulse.batch([NO_DRIVE, NO_DRIVE.holding(-ROWS[:, :5])])
    assert_array_equal(batch["reference"], [ROWS[3, :5], -ROWS[3, :5]])
    assert batch.awaited.samples.shape == (2, 3, 5) and batch.awaited.samples.flags.c_contiguous
    assert_array_equal(batch.each()[1]["pickup"], -ROWS[0, :5])


def test_a_stored_baseline_keeps_a_row_for_the_drive():
    points = points_of(NO_DRIVE, 2)
    assert np.isnan(points[3]).all()
    assert_array_equal(points[[0, 1, 2, 4]], ROWS[:, ::2])


@pytest.mark.parametrize("channels", [4, 5])
def test_a_drive_that_is_nan_is_not_taken_for_none(channels):
    bench = shared("reference")
    (pulse,) = pulses(bench, 1)
    pulse[DRIVE] = np.nan
    why = bench.analyzer.analyze(pulse[:channels]).why_unknown("forward_drift_deg")
    assert why.startswith("drive is NaN") and why.channel == "drive"
