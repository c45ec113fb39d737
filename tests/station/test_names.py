"""The names that are served, alone and in shards."""

from pathlib import Path

import pytest

from llrfdiag.cli import main
from llrfdiag.ioc.pvs import IOC_PVS
from tests.station.rig import IDENTITY, MAJOR, Pvs, running_ioc, write_config
from tests.support import forked, free_port

FIVE = {f"CAV0{number}": {} for number in range(1, 6)}


@pytest.fixture
def listed(capsys):
    def names(*arguments):
        assert main(["run", *map(str, arguments), "--list-pvs"]) == 0
        return capsys.readouterr().out.splitlines()

    return names


def test_no_name_changes_unnoticed(tmp_path, listed):
    committed = Path(__file__).with_name("served_pvs.txt").read_text().splitlines()
    assert listed(write_config(tmp_path, prefix="LLRF:")) == committed


def test_the_event_table_is_listed_where_it_is_served(tmp_path, listed):
    without = set(listed(write_config(tmp_path)))
    both = set(listed(write_config(tmp_path, protocols=["ca", "pva"])))
    assert both - without == {"T:CAV01:EVENTS:TABLE"}


@pytest.mark.parametrize(
    "splits",
    [
        [["--shard", f"{k}/3"] for k in (1, 2, 3)],
        [["--only", "cav04", "CAV02"], ["--only", "CAV01", "--only", "CAV03", "CAV05"]],
    ],
)
def test_a_split_serves_each_cavity_pv_once_and_no_name_twice(tmp_path, listed, splits):
    config = write_config(tmp_path, FIVE)
    parts = [listed(config, *options) for options in (*splits, ["--linac"])]
    names = [name for part in parts for name in part]
    assert len(names) == len(set(names))
    own = -len(IOC_PVS)
    assert {name for part in parts for name in part[:own]} == set(listed(config)[:own])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--shard", "0/2"], "from 1 to N"),
        (["--shard", "3/2"], "from 1 to N"),
        (["--shard", "1/6"], "5 cavities"),
        (["--shard", "half"], "K/N"),
        (["--only", "CAV1"], "did you mean CAV01"),
    ],
)
def test_an_impossible_split_is_explained(tmp_path, capsys, options, words):
    assert main(["run", str(write_config(tmp_path, FIVE)), *options]) == 2
    assert words in capsys.readouterr().err


def test_shards_run_side_by_side_but_never_share_a_cavity(tmp_path, sim, listed):
    config = write_config(tmp_path, {"CAV01": {}, "CAV02": {}}, IDENTITY)
    with (
        running_ioc(config, sim.port, "--shard", "1/2") as (first, one),
        running_ioc(config, sim.port, "--shard", "2/2") as (_, other),
    ):
        one.running()
        Pvs(other.client, "T:CAV02:").running()
        assert all(map(one.client.exists, listed(config, "--shard", "1/2")))
        assert not any(map(other.client.exists, listed(config, "--shard", "1/2")))
        sim.put("FAULT:REC_DRIFT", 5)
        one.client.wait("T:SHARD1:ALARM", "Major")
        assert one.client.read("T:SHARD1:ALARM").severity == MAJOR
        assert other.client.get("T:SHARD2:ALARM") == "OK"
        with forked("run", config, "--only", "CAV01", "--port", free_port()) as intruder:
            assert intruder.wait() == 2
        assert f"in use by another IOC (process {first.pid} " in intruder.stderr
        with forked("run", config, "--port", first.port) as intruder:
            assert intruder.wait() == 2
        assert f"port {first.port}" in intruder.stderr
