"""A calibration gets several pulses, however far apart they are."""

import numpy as np
import pytest

from llrfdiag.estimator.calibration.batch import Batch
from tests.station.rig import MINOR, Script, running_ioc, write_config


@pytest.mark.parametrize(("period_s", "taken"), [(0.01, 64), (0.1, 20), (2, 8), (60, 8)])
def test_the_size_of_a_batch(period_s, taken):
    batch = Batch()
    for index in range(100):
        batch.add(np.zeros((3, 1), complex), round(index * period_s * 1e9), usable=True)
    assert (len(batch.pulses), batch.full) == (taken, True)


def test_a_gap_in_the_pulses_does_not_end_a_batch():
    batch = Batch()
    for index in range(100):
        batch.add(np.zeros((3, 1), complex), (index + 60 * (index > 3)) * 10**8, usable=True)
    assert len(batch.pulses) == 20


def test_pulses_that_stop_give_a_calibration_with_a_warning(tmp_path):
    with Script() as script, running_ioc(write_config(tmp_path), script.port) as (_, ioc):
        script.wait_watched(150)
        ioc.wait("STATE", "Stale")
        script.play(3)
        ioc.says("CAL:TEXT", "the pulses stopped after 3")
        assert ioc.read("CAL:TEXT").severity == MINOR
