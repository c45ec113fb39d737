"""The examples in the docs, and in examples/, run as they are written."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import llrfdiag
from llrfdiag.config import Captures, ChannelInput, load_config
from llrfdiag.config.schema import CavityKeys, TopKeys
from tests.offline.conftest import SITE

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text()
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return found


@pytest.mark.parametrize("page", ["configuration.md", "files.md"])
def test_yaml_examples(tmp_path, page):
    for block in blocks(page, "yaml"):
        whole = SITE + textwrap.indent(block, "    ") if block.startswith("inputs") else block
        (tmp_path / "a.yaml").write_text(whole)
        assert load_config(tmp_path / "a.yaml").cavities


def test_every_key_is_documented():
    page = (ROOT / "docs" / "configuration.md").read_text()
    keys = [
        key for keys in (TopKeys, CavityKeys, Captures, ChannelInput) for key in keys.model_fields
    ]
    assert [key for key in keys if not re.search(rf"[`{{ ]{key}[`:]", page)] == []


def test_every_key_of_a_result_is_documented():
    page = (ROOT / "docs" / "analyze.md").read_text()
    assert [key for key in llrfdiag.Result.__annotations__ if f"`{key}`" not in page] == ["traces"]


def test_command_examples(site, command):
    for line in "".join(blocks("analyze.md", "sh")).splitlines():
        # test_archive.py runs those that need an appliance.
        assert "http" in line or command(*line.split()[1:])[0]


def test_python_examples(site, capsys):
    for block in blocks("python.md", "python"):
        exec(block, {})
    expected = [f"{pulse} ['receiver_chain'] 2.0" for pulse in range(4, 8)]
    assert capsys.readouterr().out.splitlines() == [*expected, "['receiver_chain'] (1000,)"]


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
