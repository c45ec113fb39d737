"""The examples in the docs, and in examples/, run as they are written."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import yaml

import llrfdiag
from llrfdiag.config import load_config
from tests.offline.conftest import SITE

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    text = "".join(path.read_text() for path in (ROOT / "docs").rglob(page))
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return found


@pytest.mark.parametrize("page", ["configuration.md", "files.md"])
def test_yaml_examples(tmp_path, page):
    for block in blocks(page, "yaml"):
        whole = SITE + textwrap.indent(block, "    ") if block.startswith("inputs") else block
        (tmp_path / "a.yaml").write_text(whole)
        assert load_config(tmp_path / "a.yaml").cavities


def undocumented(keys):
    page = (ROOT / "docs" / "reference" / "results.md").read_text()
    return [key for key in keys if f"`{key}`" not in page]


def test_every_key_of_a_result_is_documented(site, analyze):
    [summary], _ = analyze("site.yaml", "pulses.npz", "--summary")
    keys = [*llrfdiag.Result.__annotations__, *summary, *summary["spectrum"]]
    assert undocumented(keys) == []


def test_python_examples(site, capsys):
    for block in blocks("results.md", "python"):
        exec(block, {})
    expected = [f"{pulse} ['receiver_chain'] 2.0" for pulse in range(4, 8)]
    assert capsys.readouterr().out.splitlines() == expected


def test_dicts_serve_in_place_of_files(site):
    settings = yaml.safe_load(SITE)
    settings["cavities"]["CAV01"]["calibration"] = "identity"
    with np.load("pulses.npz") as file:
        last = {name: file[name][-1] for name in file}
    [result] = llrfdiag.analyze(settings, last, traces=True)
    assert result.faults == ["receiver_chain"]
    assert result.traces["detuning_hz"].shape == (1000,)


def test_the_api_gives_what_the_command_prints(site, analyze):
    results = [result.to_dict() for result in llrfdiag.analyze("site.yaml", "pulses.npz")]
    assert results == analyze("site.yaml", "pulses.npz")[0]
    with pytest.raises(llrfdiag.UserError, match="No such file"):
        llrfdiag.calibrate("site.yaml", "none.npz")


def test_importing_the_package_loads_no_numerics():
    script = "import sys, llrfdiag.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    ("example", "file", "half_bandwidth_hz"),
    [
        ("flash", "flash-cavity-1.npz", 219.7),
        ("gun", "gun.mat", 352.2e3),
        ("bedrock", "bedrock-pulse.dat", 15.72),
    ],
)
def test_measured_files_are_read_as_they_are(measured, analyze, example, file, half_bandwidth_hz):
    [row], _ = analyze(ROOT / "examples" / f"{example}.yaml", measured / file)
    assert row["half_bandwidth_hz"] == pytest.approx(half_bandwidth_hz, rel=0.02)
