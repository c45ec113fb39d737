"""The committed tree, installed outside the checkout as users install it, runs the demo."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import free_port

ROOT = Path(__file__).parents[2]

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(source, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)

    run(sys.executable, "-m", "venv", "venv")
    pip = ("venv/bin/python", "-m", "pip", "--quiet")
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("llrfdiag-*.whl")
    run(*pip, "install", requirement)
    shown = run("venv/bin/llrfdiag", "demo", "--port", str(free_port()), "--duration", "15").stdout
    assert "CAV01" in shown and "Running" in shown
