"""`calibrate`, and which calibration `analyze` takes."""

import pytest

from tests.offline.conftest import SITE

STORED = "state/CAV01/calibration.json"


def test_the_order_of_calibrations(site, command, analyze):
    def drift(setting, *options):
        (site / "site.yaml").write_text(f"{SITE}    calibration: {setting}\n")
        rows, messages = analyze("site.yaml", "drifted.npz", *options)
        return pytest.approx(rows[0]["receiver_drift_deg"], abs=0.05), messages

    command("calibrate", "site.yaml", "drifted.npz", "-o", "CAV01.json")
    value, messages = drift("auto")
    assert (value, "made from the first" in messages) == (0, True)

    output, _ = command("calibrate", "site.yaml", "healthy.npz", "-o", STORED)
    assert float(output.split()[2]) == pytest.approx(25e3, rel=0.01)
    value, messages = drift("auto")
    assert (value, "the IOC's stored one" in messages) == (2, True)
    assert drift('"{name}.json"')[0] == 0
    assert drift("identity")[0] == 2
    assert drift("identity", "--calibration", "CAV01.json")[0] == 0


@pytest.mark.parametrize("options", [(), ("--calibration", STORED)])
def test_a_calibration_for_other_settings_is_refused(site, command, options):
    command("calibrate", "site.yaml", "healthy.npz", "-o", STORED)
    (site / "site.yaml").write_text(SITE.replace("325e-6", "330e-6"))
    output, messages = command("analyze", "site.yaml", "drifted.npz", *options, status=2)
    assert "timing_s.flattop was 0.000325 and is now 0.00033" in messages
    assert output == ""


def test_a_damaged_stored_calibration_does_not_turn_into_zero_drift(site, command):
    command("calibrate", "site.yaml", "healthy.npz", "-o", STORED)
    (site / STORED).write_text("{")
    assert "is damaged" in command("analyze", "site.yaml", "drifted.npz", status=2)[1]
    assert (site / STORED).read_text() == "{"


def test_another_cavity_s_calibration_gets_a_warning(site, command, analyze):
    command("calibrate", "site.yaml", "healthy.npz", "-o", "c.json")
    (site / "site.yaml").write_text(SITE.replace("CAV01", "CAV02"))
    _, messages = analyze("site.yaml", "drifted.npz", "--calibration", "c.json")
    assert "was made for CAV01, not CAV02" in messages
