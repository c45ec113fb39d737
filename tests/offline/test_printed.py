"""What `analyze` prints. `python -m tests.offline.test_printed` records it in printed.txt."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.hwsim.station import SimulatedStation
from tests.offline.conftest import SITE, save

RECORDED = Path(__file__).with_name("printed.txt")
FORMS = ("", "--json", "--csv", "--summary", "--summary --json")
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def pulses():
    """Healthy, with two sets of faults, with an arc, with the oscillator's drift, and corrupt."""
    station, made = SimulatedStation(reference=True), []
    station.operate(beam_share=0)
    for faults in (
        {},
        {"detuning_hz": -3000, "receiver_drift_deg": 4, "forward_gain_db": 0.4},
        {"reflected_monitor_gain_db": 0.7, "ripple_deg": 3},
        None,
        {"oscillator_drift_deg": 3},
        {},
    ):
        station.clear()
        station.arc(-60, 0.4) if faults is None else station.inject(**faults)
        made.append(station.next_pulse()[0])
    made[-1][0, 400] = np.nan
    return np.array(made)


def printed(folder):
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as output:
        Path("site.yaml").write_text(SITE + "    calibration: identity\n")
        save("pulses.npz", pulses())
        for form in FORMS:
            print(f"$ analyze {form}".rstrip())
            assert main(["analyze", "site.yaml", "pulses.npz", *form.split()]) == 0
    return output.getvalue()


def test_every_word_and_number_is_as_recorded(tmp_path):
    lines = zip(printed(tmp_path).splitlines(), RECORDED.read_text().splitlines(), strict=True)
    for line, recorded in lines:
        found, expected = NUMBER.split(line), NUMBER.split(recorded)
        assert found[::2] == expected[::2]
        for number, usual in zip(found[1::2], expected[1::2], strict=True):
            # Another CPU may round the last printed digit the other way.
            last_digit = 10.0 ** -len(usual.partition(".")[2]) if "." in usual else 0
            near = pytest.approx(float(usual), rel=1e-4, abs=max(1.5 * last_digit, 1e-7))
            assert float(number) == near, line


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        RECORDED.write_text(printed(scratch))
