"""Keeps every test on loopback, and finds the measured pulses."""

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
    OPENBLAS_NUM_THREADS="1",
)


@pytest.fixture(scope="session")
def measured():
    """The folder of measured pulses, which are not ours to distribute."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LLRFDIAG_MEASURED_DATA", default))
    if not folder.is_dir():
        pytest.skip("no measured pulses: set LLRFDIAG_MEASURED_DATA (see docs/accuracy.md)")
    return folder
