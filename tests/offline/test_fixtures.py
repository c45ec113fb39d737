"""Files that an earlier release wrote stay readable, and keep their meaning."""

from pathlib import Path

import pytest

from llrfdiag.ioc.config import load_config
from llrfdiag.ioc.files.calibrations import load_calibration

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONFIG = Path(__file__).parents[2] / "examples" / "simulator.yaml"


@pytest.mark.parametrize("options", [(), ("--calibration", FIXTURES / "calibration-v1.json")])
def test_version_1_capture_of_a_2_degree_receiver_drift(analyze, options):
    rows, _ = analyze(CONFIG, FIXTURES / "capture-v1.h5", *options)
    assert [row["faults"] for row in rows] == [[], ["receiver_chain"]]
    assert [row["receiver_drift_deg"] for row in rows] == pytest.approx([0, 2], abs=0.05)
    assert [row["forward_drift_deg"] for row in rows] == pytest.approx([0, 0], abs=0.05)


def test_version_1_calibration_still_fits_the_settings_that_it_was_made_for():
    record = load_calibration(FIXTURES / "calibration-v1.json")
    assert record.differences(load_config(CONFIG).select("CAV01")) == []
    assert (record.time_s, record.previous.time_s) == (1_700_000_060, 1_700_000_000)
