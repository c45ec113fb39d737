import pytest

from tests.estimator.support import shared


@pytest.fixture(scope="package")
def calibrated():
    return shared()


@pytest.fixture
def bench():
    """The imperfect plant, self-calibrated, for one test to disturb."""
    return shared()


@pytest.fixture(scope="package")
def one_pulse():
    return shared().station.next_pulse()[0]
