"""Limits decide the faults and what is undecided, and no number. Every null has its reason."""

import numpy as np
import pytest
import yaml

import llrfdiag
from llrfdiag.estimator.model import DRIVE, PICKUP
from llrfdiag.offline.result import NUMBERS
from tests.offline.conftest import SITE, save

WHY = "too uncertain for its limits"


@pytest.fixture
def narrow(site):
    """The arguments for limits of detuning that are one sigma to each side of its mean."""
    llrfdiag.calibrate("site.yaml", "healthy.npz", output="c.json")
    results = list(llrfdiag.analyze("site.yaml", "healthy.npz", calibration="c.json"))
    sigma = min(result.detuning_sigma_hz for result in results)
    mean = float(np.mean([result.detuning_hz for result in results]))
    config = yaml.safe_load(SITE)
    limits = {"detuning_hz": [sigma, 2 * sigma], "working_point_hz": mean}
    config["cavities"]["CAV01"]["limits"] = limits
    (site / "narrow.yaml").write_text(yaml.safe_dump(config))
    return "narrow.yaml", "healthy.npz", "--calibration", "c.json"


@pytest.mark.parametrize("limit", [1e-9, 1e9])
def test_no_limit_changes_a_number_or_refuses_a_pulse(site, recorded, limit):
    corrupt = recorded.copy()
    corrupt[2, PICKUP, 600] += 5
    corrupt[5, DRIVE] = 0
    save("corrupt.npz", corrupt)
    calibration, config = llrfdiag.calibrate("site.yaml", "healthy.npz"), yaml.safe_load(SITE)

    def results():
        found = llrfdiag.analyze(config, "corrupt.npz", calibration=calibration, traces=True)
        return [vars(result) | {"faults": None, "undecided": None} for result in found]

    usual = results()
    keys = ("detuning_hz", "phase_drift_deg", "gain_drift_db", "distortion_percent")
    limits = {key: [limit, 2 * limit] for key in keys}
    config["cavities"]["CAV01"]["limits"] = limits | {"loaded_q_percent": [min(limit, 90), 99]}
    assert [row["valid"] for row in usual] == [pulse != 2 for pulse in range(8)]
    np.testing.assert_equal(results(), usual)


def test_every_null_has_its_reason(site, recorded, analyze):
    corrupt = recorded.copy()
    corrupt[1, PICKUP, 500], corrupt[2], corrupt[3, DRIVE] = np.nan, 0, 0
    save("corrupt.npz", corrupt)
    llrfdiag.calibrate("site.yaml", "healthy.npz", output="c.json")
    rows, _ = analyze("site.yaml", "corrupt.npz", "--calibration", "c.json")
    for row in rows:
        assert row["unknown"].keys() == {key for key, value in row.items() if value is None} - {
            "time"
        }
        assert all(row["unknown"].values()) and row["undecided"] == []
    for refused in rows[1:3]:
        assert {refused["unknown"][key] for key in (*NUMBERS, "loss_kind")} == {refused["reason"]}
    assert "drive is dead" in rows[3]["unknown"]["forward_drift_sigma_deg"]
    assert rows[0]["unknown"]["reference_cause"] == "there is no reference input"


def test_an_undecided_value_keeps_its_number_and_raises_no_fault(narrow, analyze):
    rows, messages = analyze(*narrow)
    for row, usual in zip(rows, analyze("site.yaml", *narrow[1:])[0], strict=True):
        assert row == usual | {"undecided": ["detuning_hz"]}
        assert row["faults"] == [] and row["detuning_sigma_hz"] > 0
    assert f"pulse 0: detuning_hz undecided: {WHY}: " in messages


def test_tables_and_plots_mark_it_and_say_why(site, narrow, command, analyze):
    rows, _ = analyze(*narrow)
    table = command("analyze", *narrow, "--plot", "p.svg")[0]
    assert table.splitlines()[3].split()[1] == f"~{rows[0]['detuning_hz']:z.1f}"
    printed = command("analyze", *narrow, "--summary")[0]
    [line] = [line for line in printed.splitlines() if line.startswith("detuning (Hz)")]
    assert line.count("~") == 4
    for output in (table, printed):
        assert "4 pulses: 4 undecided." in output and "within limits" not in output
        assert f"Undecided (~) detuning_hz: 4 pulses\n  First at pulse 0: {WHY}" in output
    picture = (site / "p.svg").read_text()
    assert "(undecided)" in picture and WHY in picture and "within limits" not in picture

    [summary], _ = analyze(*narrow, "--summary")
    [undecided] = summary["undecided"]
    assert (undecided["keys"], undecided["pulses"]) == (["detuning_hz"], 4)
    mean = np.mean([row["detuning_hz"] for row in rows])
    assert summary["values"]["detuning_hz"]["mean"] == pytest.approx(mean)
