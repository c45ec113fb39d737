"""The tree as a file. tests/alarm_server has what the alarm server makes of it."""

import re
from urllib.parse import parse_qs, unquote, urlsplit
from xml.etree import ElementTree

import pytest

from llrfdiag.cli import main
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.status import ALERT_OF
from tests.opi.sites import AWKWARD_PREFIX, BEAM_LIMITS, FIVE_CHANNELS, write_config

THREE_CHANNELS = {"packed": "RF:{name}", "channels": ["pickup", "forward", "reflected"]}


def export(folder, *flags, out="out", **config):
    config = {"inputs": FIVE_CHANNELS, "limits": BEAM_LIMITS} | config
    assert main(["export", str(write_config(folder, **config)), str(folder / out), *flags]) == 0
    return ElementTree.parse(folder / out / "alarms.xml").getroot()


def alarm(tree, cavity, title):
    return tree.find(f"component[@name='{cavity}']/component[@name='{title}']/pv")


def watched(leaf):
    """The IOC's PVs that a leaf reads."""
    names = re.findall("`(.*?)`", leaf.get("name")) or [leaf.get("name")]
    return {name for name in names if not name.startswith("loc://")}


def test_every_alert_is_watched_latched_and_announced(tmp_path):
    leaves = list(export(tmp_path, cavities=1).iter("pv"))
    alerts = {f"LLRF:CAV01:{suffix}" for suffix in CAVITY_PVS if suffix.startswith("ALERT:")}
    assert set().union(*map(watched, leaves)) == alerts | {"LLRF:HEARTBEAT"}
    assert len({leaf.findtext("description") for leaf in leaves}) == len(leaves)
    for leaf in leaves:
        assert leaf.findtext("latching") == leaf.findtext("annunciating") == "true"
        # A filter would drop the latch.
        assert leaf.find("filter") is None


def test_each_alarm_has_guidance_and_opens_its_station_whatever_the_names(tmp_path):
    tree = export(tmp_path, out="a & b?", prefix=AWKWARD_PREFIX, cavities=["L1:C+1"])
    for location, suffix in ALERT_OF.items():
        leaf = alarm(tree, "L1:C+1", location.label)
        assert watched(leaf) == {f"{AWKWARD_PREFIX}L1:C+1:{suffix}"}
        assert leaf.findtext("guidance/details") == location.inspect
        link = urlsplit(leaf.findtext("display/details"))
        assert unquote(link.path) == str(tmp_path / "a & b?" / "station.bob")
        assert parse_qs(link.query) == {"P": [AWKWARD_PREFIX], "C": ["L1:C+1"]}


def test_no_two_alarms_share_a_variable_of_the_server(tmp_path):
    tree = export(tmp_path, prefix=AWKWARD_PREFIX, cavities=["A+", "A-", "A_", "A2B", "A_2B"])
    holders = tree.findall(".//component[automated_action]")
    variables = [
        each.findtext("automated_action/details").removeprefix("sevrpv:") for each in holders
    ]
    assert len(set(variables)) == 5 * (len(ALERT_OF) + 2)
    for holder, variable in zip(holders, variables, strict=True):
        # As much of a name as Phoebus reads.
        assert re.fullmatch(r"loc://[A-Za-z][-A-Za-z0-9:_.]*", variable)
        assert f"`{variable}`" in holder.find("pv").get("name")


def test_a_link_leaves_an_empty_prefix_to_the_screen(tmp_path):
    links = export(tmp_path, prefix="", cavities=["A"]).iterfind(".//display/details")
    assert {link.text.partition(".bob")[2] for link in links} == {"?C=A", ""}


@pytest.mark.parametrize(
    ("flags", "infixes"),
    [
        ([], ["", "", ""]),
        (["--shards", "2"], ["SHARD1:", "SHARD2:", "SHARD1:"]),
        (["--only", "CAV01", "--only", "CAV03", "CAV02"], ["CAV01:IOC:", *["CAV02:IOC:"] * 2]),
    ],
)
def test_each_process_has_one_alarm_which_names_its_cavities(tmp_path, flags, infixes):
    tree = export(tmp_path, *flags, cavities=3)
    leaves = tree.findall("component[@name='Diagnostics IOC']/pv")
    assert len({leaf.findtext("description") for leaf in leaves}) == len(set(infixes))
    for cavity, infix in zip(("CAV01", "CAV02", "CAV03"), infixes, strict=True):
        heartbeat = f"LLRF:{infix}HEARTBEAT"
        naming = [leaf for leaf in leaves if cavity in leaf.findtext("guidance/details")]
        assert [leaf.get("name") for leaf in naming] == [heartbeat]
        assert heartbeat in watched(alarm(tree, cavity, "Connection"))


def test_a_forward_chain_that_cannot_be_seen_has_no_alarm(tmp_path):
    assert alarm(export(tmp_path, inputs=THREE_CHANNELS), "CAV01", "Forward chain") is None
    tree = export(tmp_path, out="open", inputs=THREE_CHANNELS, open_loop_s=[0, 50e-6])
    assert alarm(tree, "CAV01", "Forward chain") is not None


def test_only_a_cavity_with_the_input_has_an_alarm_of_the_reference(tmp_path):
    tree = export(tmp_path, cavities={"A": {}, "B": {"inputs": {"reference": None}}})
    assert watched(alarm(tree, "A", "Reference")) == {"LLRF:A:ALERT:REFERENCE"}
    assert alarm(tree, "B", "Reference") is None


def test_only_a_cavity_with_limits_has_an_alarm_of_the_beam(tmp_path):
    tree = export(tmp_path, cavities={"A": {"limits": BEAM_LIMITS}, "B": {}}, limits={})
    assert watched(alarm(tree, "A", "Beam phase")) == {"LLRF:A:ALERT:BEAM"}
    assert alarm(tree, "B", "Beam phase") is None


@pytest.mark.parametrize(("flags", "infix"), [([], ""), (["--shards", "2"], "LINAC:IOC:")])
def test_only_the_key_linac_brings_its_alarms(tmp_path, flags, infix):
    without = export(tmp_path, *flags, out="without")
    assert not [leaf for leaf in without.iter("pv") if "LINAC" in leaf.get("name")]
    tree = export(tmp_path, *flags, linac={})
    leaf, heartbeat = alarm(tree, "Whole linac", "Common cause"), f"LLRF:{infix}HEARTBEAT"
    assert watched(leaf) == {"LLRF:LINAC:ALERT:COMMON"} and leaf.findtext("guidance/details")
    assert urlsplit(leaf.findtext("display/details")).path.endswith("/linac.bob")
    assert watched(alarm(tree, "Whole linac", "Connection")) == watched(leaf) | {heartbeat}
    assert len(tree.findall(f"component[@name='Diagnostics IOC']/pv[@name='{heartbeat}']")) == 1
