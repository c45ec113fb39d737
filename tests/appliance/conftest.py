"""One submission for all the tests, since a new PV takes the appliance over a minute."""

import os
import time
from types import SimpleNamespace

import pytest

from tests.appliance.appliance import Appliance
from tests.appliance.rig import Ioc, Machine
from tests.appliance.waveforms import Waveforms
from tests.offline.conftest import analyze, command  # noqa: F401
from tests.support import forked


@pytest.fixture(scope="package")
def appliance():
    if not (url := os.environ.get("LLRFDIAG_APPLIANCE")):
        pytest.skip("no Archiver Appliance: set LLRFDIAG_APPLIANCE (see its targets.mk)")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "*")
        yield Appliance(url)


@pytest.fixture(scope="package")
def submitted(appliance, tmp_path_factory):
    """The rig, and the first `llrfdiag archive`. Two PVs had been submitted in other ways."""
    prefix = f"TEST{time.time_ns() // 10**9}:"
    waveforms = Waveforms(f"{prefix}RF:")
    with Machine() as machine:
        ioc = Ioc(tmp_path_factory.mktemp("ioc"), prefix, machine)
        try:
            waveforms.start()
            appliance.submit(waveforms.records)
            ioc.start()
            appliance.submit([f"{ioc.prefix}QL_CHANGE"], period_s=0.2)
            appliance.submit([f"{ioc.prefix}FAULT"], period_s=1, method="SCAN")
            with forked("archive", ioc.config, appliance.url) as first:
                status = first.wait(300)
            print(first.stderr)
            yield SimpleNamespace(
                prefix=prefix,
                machine=machine,
                ioc=ioc,
                waveforms=waveforms,
                first=(status, first.stdout, first.stderr),
                pvs=[line.split()[0] for line in first.stdout.splitlines()],
            )
        finally:
            ioc.stop()
            waveforms.stop()
            appliance.remove(prefix)


@pytest.fixture
def restart(appliance, submitted):
    """Has the IOC run with these keys in its configuration, and the appliance connected to it."""

    def run(**keys):
        if submitted.ioc.start(**keys):
            appliance.wait_connected(submitted.pvs)
        return submitted.ioc

    return run
