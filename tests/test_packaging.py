"""Everything installs under the one name `llrfdiag`."""

import subprocess
import sys
import tomllib

from tests.support.processes import ROOT

SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]


def test_every_package_is_listed_for_the_wheel():
    found = {
        ".".join((name, *init.parent.relative_to(ROOT / folder).parts))
        for name, folder in SETUPTOOLS["package-dir"].items()
        for init in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(SETUPTOOLS["packages"])
    assert {name.split(".")[0] for name in found} == {"llrfdiag"}


def test_a_users_own_modules_do_not_shadow_ours(tmp_path):
    for name in ("estimator", "hwsim", "ioc", "opi"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the user module was imported')")
    script = "import llrfdiag, llrfdiag.commands.demo, llrfdiag.commands.export; llrfdiag.analyze"
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
