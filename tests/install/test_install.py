"""The committed tree, installed outside the checkout as users install it."""

import os
import subprocess
import sys
import zipfile

import pytest

from tests.station.rig import Pvs, write_config
from tests.station.test_measured import FLASH, check_flash_diagnosis
from tests.support import Client, Process, free_port
from tests.support.processes import ROOT

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]

# Nothing may be found in the checkout.
OUTSIDE = {"PYTHONPATH": ""}


def run(folder, *command):
    options = {"cwd": folder, "env": os.environ | OUTSIDE, "stdout": subprocess.PIPE}
    return subprocess.run(command, check=True, text=True, **options).stdout


def install(folder, *, as_wheel):
    """Make `venv` in a working folder that also holds a module of the user's own."""
    run(folder, sys.executable, "-m", "venv", "venv")
    pip = ("venv/bin/python", "-m", "pip", "--quiet")
    requirement = f"git+{ROOT.as_uri()}"
    if as_wheel:
        run(folder, *pip, "wheel", "--no-deps", requirement)
        (requirement,) = folder.glob("llrfdiag-*.whl")
    run(folder, *pip, "install", requirement)
    (folder / "ioc.py").write_text("raise SystemExit('the user module was imported')")
    return folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return install(tmp_path_factory.mktemp("wheel"), as_wheel=True)


@pytest.fixture
def git(tmp_path):
    return install(tmp_path, as_wheel=False)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(source, request):
    demo = ("venv/bin/llrfdiag", "demo", "--port", str(free_port()), "--duration", "15")
    shown = run(request.getfixturevalue(source), *demo)
    assert "CAV01" in shown and "Running" in shown


def test_the_wheel_writes_a_report(wheel):
    run(wheel, "venv/bin/llrfdiag", "demo", "--report", "report.html")
    assert "Maintenance list" in (wheel / "report.html").read_text()


def test_the_wheel_has_one_top_level_name(wheel):
    (path,) = wheel.glob("llrfdiag-*.whl")
    with zipfile.ZipFile(path) as archive:
        names = {name.partition("/")[0] for name in archive.namelist()}
    assert {name for name in names if not name.endswith(".dist-info")} == {"llrfdiag"}


def test_the_wheel_diagnoses_the_flash_pulse_live(measured, wheel):
    python, where = wheel / "venv/bin/python", {"cwd": wheel, "env": OUTSIDE}
    imported = run(wheel, python, "-c", "import llrfdiag.ioc; print(llrfdiag.ioc.__file__)")
    assert imported.startswith(str(wheel / "venv"))
    # Unlike the script, `-m` puts the working folder first on the path, and with it ioc.py.
    command = [python, "-m", "llrfdiag"]
    pulse, config = (measured / "flash-cavity-1.npz").resolve(), write_config(wheel, defaults=FLASH)
    source, port = free_port(), free_port()
    with (
        Process([*command, "sim", "--replay", pulse, "--port", source], **where),
        Process([*command, "run", config, "--port", port], sources=[source], **where),
        Client(port) as client,
    ):
        Pvs(client, "T:CAV01:").running()
        check_flash_diagnosis(port, python, **where)
