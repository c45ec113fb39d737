"""Keeps every test on loopback, orders the files, and finds the measured pulses."""

import gc
import os
from pathlib import Path

import pytest

# EPICS broadcasts by default, so these are set before any test can import a client or server.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_PVA_AUTO_ADDR_LIST="NO",
    EPICS_PVA_ADDR_LIST="127.0.0.1",
    EPICS_PVAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_PVAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_PVAS_INTF_ADDR_LIST="127.0.0.1",
    OPENBLAS_NUM_THREADS="1",
)

# The long files go first, so that no worker is left with one while the others idle. Those that
# mostly wait for pulses take turns with those that compute, so that the cores never idle either.
WAITING = (
    "station/test_stored_state.py",
    "station/test_following.py",
    "hardware/test_bad_day.py",
    "station/test_diagnosis.py",
    "station/test_scripted.py",
    "station/test_event_log.py",
    "station/test_bad_day.py",
    "ca/test_facility.py",
    "hwsim/test_live.py",
    "hardware/test_inputs.py",
    "ca/test_frozen_client.py",
    "station/test_measured.py",
    "station/test_calibration_alike.py",
    "station/test_slow_machine.py",
)
COMPUTING = (
    "commissioning/test_init.py",
    "estimator/test_tuning.py",
    "commissioning/test_live.py",
    "hardware/test_check.py",
    "estimator/test_accuracy.py",
    "station/test_first_start.py",
    "estimator/test_flaws.py",
    "estimator/test_beam.py",
    "estimator/test_corrupt.py",
    "pva/test_both_protocols.py",
    "estimator/test_localization.py",
)


def pytest_collection_modifyitems(items):
    ranks = {
        Path(__file__).parent / name: rank
        for files in (WAITING, COMPUTING)
        for rank, name in enumerate(files)
    }
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


def pytest_collection_finish():
    # Otherwise each full collection walks all of numba's, scipy's and pytest's objects.
    gc.freeze()


@pytest.fixture(scope="session")
def measured():
    """The folder of measured pulses, which are not ours to distribute."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LLRFDIAG_MEASURED_DATA", default))
    if not folder.is_dir():
        pytest.skip("no measured pulses: set LLRFDIAG_MEASURED_DATA (see test_measured.py)")
    return folder
