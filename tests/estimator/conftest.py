import copy

import pytest

from benchmarks.bench import Bench
from llrfdiag.hwsim.settings import IMPERFECT


@pytest.fixture(scope="package")
def calibrated():
    return Bench(hardware=IMPERFECT, noise=1e-3, seed=3)


@pytest.fixture
def bench(calibrated):
    """The imperfect plant, self-calibrated, for one test to disturb."""
    return copy.deepcopy(calibrated)


@pytest.fixture(scope="package")
def one_pulse(calibrated):
    return copy.deepcopy(calibrated).station.next_pulse()[0]
