"""The tutorial runs as it is written, and the pages' links and numbers hold."""

import re

import numpy as np
import pytest

from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation
from tests.docs.tutorial import NUMBER, Step, follow, shell, steps
from tests.support.processes import ROOT


# With room to compile, if it is run alone.
@pytest.mark.timeout(400)
@pytest.mark.install
def test_the_tutorial_runs_as_it_is_written(tmp_path):
    with shell(tmp_path) as run:
        outputs = follow(run, steps("tutorial.md"))

    def last(pattern):
        return float(re.findall(pattern, "".join(outputs))[-1])

    assert last(r"half-bandwidth is (\d+) Hz") == pytest.approx(25e3, rel=0.01)
    # The drift passes 1 degree 30 pulses after it begins.
    assert last(r"First at pulse (\d+)") == pytest.approx(230, abs=2)
    assert last(r"(\d+) with a fault") == last(r"receiver_chain: (\d+) pulses")
    assert last(r":FWD_DRIFT +\[(.*)\]") == pytest.approx(4, abs=0.1)
    assert last(r":REC_DRIFT +\[(.*)\]") == pytest.approx(0, abs=0.1)
    assert last(r":BEAM_PHASE_DRIFT +\[(.*)\]") == pytest.approx(0, abs=0.5)
    cut, arc = last(r"RF ended at ([\d.]+)"), last(r"after an arc at ([\d.]+)")
    assert cut - arc == pytest.approx(20, abs=5)
    folder = tmp_path / "build" / "tutorial"
    assert {path.name for path in folder.glob("*.png")} == {"pulse.png", "drift.png"}
    assert list(folder.glob("state/CAV01/captures/*.h5"))
    report = " ".join(re.sub("<[^>]*>", " ", (folder / "week.html").read_text()).split())
    assert "Act now 1. CAV01 Forward chain" in report


@pytest.mark.parametrize("step", [Step("false\necho a\n", "a\n"), Step("echo a\n", "b\n")])
def test_a_step_fails_by_any_of_its_commands_or_by_its_output(tmp_path, step):
    with shell(tmp_path) as run:
        assert follow(run, [Step("printf 'a 1.5 b'\n", "a 2 ...\n")]) == ["a 1.5 b"]
        with pytest.raises(AssertionError, match="It printed"):
            follow(run, [step])


def test_the_phases_move_as_signals_md_says():
    def flattop(**fault):
        station = SimulatedStation(amplitudes=QUIET, noise=0)
        station.operate(beam_share=0)
        station.inject(**fault)
        pulse, truth = station.next_pulse()
        return np.array([*pulse[[PICKUP, DRIVE, FORWARD, REFLECTED]], truth.traces.field])[:, 800]

    parts = ("forward", "receiver", "forward_monitor", "reflected_monitor")
    keys = ("detuning_hz", *(f"{part}_drift_deg" for part in parts))
    page = (ROOT / "docs" / "explanation" / "signals.md").read_text()
    rows = re.findall(r"^\| The .* by .*", page, re.MULTILINE)
    for key, row in zip(keys, rows, strict=True):
        size, *moves = map(float, NUMBER.findall(row))
        turned = flattop(**{key: size}) / flattop()
        assert np.angle(turned, deg=True) == pytest.approx(moves, abs=0.05)


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
