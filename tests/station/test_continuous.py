"""The live IOC on a station that runs continuously."""

import pytest

from tests.station.rig import IDENTITY, INVALID, Script, running_ioc, write_config


def trip(pulse):
    pulse[:, :400] = pulse[:, 500:900]


@pytest.mark.parametrize(
    ("keys", "text"), [({}, "CAL:TEXT"), (IDENTITY, "REJECTED:TEXT")], ids=["auto", "identity"]
)
def test_it_says_continuous_and_gives_no_detuning(tmp_path, keys, text):
    config = write_config(tmp_path, {"CAV01": keys})
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        script.play_until(lambda: "continuous" in ioc.get(text), trip)
        assert ioc.read("DETUNING").severity == INVALID
