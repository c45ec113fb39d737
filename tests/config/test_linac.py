"""The keys under `linac`, and the names of the linac's PVs."""

import pytest

from llrfdiag.estimator.linac.layout import Group, Layout, Shares
from llrfdiag.ioc import sharding
from llrfdiag.ioc.names import served_pvs
from tests.config.test_loading import load
from tests.config.test_mistakes import refusal

CAVITIES = """\
defaults:
  half_bandwidth_hz: 25 kHz
  sample_period_s: 1 us
  timing_s: {rf_on: 0, flattop: 300 us, rf_off: 900 us}
cavities: {Gun: {}, CAV01: {}, CAV02: {}}
"""
LINAC = """\
linac:
  trip_pv: "MPS:FAULT"
  groups:
    East:
      shares: Cooling
      cavities: [CAV02, Gun]
"""


def test_groups_keep_their_names_and_take_the_order_of_the_beam(tmp_path):
    linac = load(tmp_path, CAVITIES + LINAC).linac
    east = Group("East", Shares.COOLING, ("Gun", "CAV02"))
    assert linac.layout == Layout(("Gun", "CAV01", "CAV02"), (east,))
    assert (linac.trip_pv, linac.declared) == ("MPS:FAULT", True)


@pytest.mark.parametrize(("key", "declared"), [("", False), ("linac:", True), ("linac: {}", True)])
def test_the_bare_key_counts_as_given(tmp_path, key, declared):
    linac = load(tmp_path, CAVITIES + key).linac
    assert (linac.layout.groups, linac.trip_pv, linac.declared) == ((), None, declared)


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("Gun]", "gun]", 11, "no cavity 'gun' under cavities; did you mean Gun?"),
        ("Gun]", "CAV02]", 11, "CAV02 is listed twice"),
        (", Gun]", "]", 11, "two cavities or more"),
        ("[CAV02, Gun]", "CAV02", 11, "expected a [list]"),
        ("Cooling", "water", 10, "'reference', 'cooling', 'modulator' or 'rack'"),
        ("shares", "share", 10, "did you mean 'shares'?"),
        ("      shares: Cooling\n", "", 9, "shares is missing"),
        ("trip_pv", "trip", 7, "did you mean 'trip_pv'?"),
        ("trip_pv", "shares", 7, "belongs in one of linac.groups"),
        ("MPS:FAULT", "http://MPS", 7, "not a protocol here"),
    ],
)
def test_a_mistake_gets_its_line(tmp_path, right, wrong, line, cause):
    message = refusal(tmp_path, CAVITIES + LINAC.replace(right, wrong))
    assert f":{line}: linac." in message
    assert cause in message


@pytest.mark.parametrize("other", ["LINAC", "LINAC:ALONG", "LINAC:ALL", "LINAC:CAV1"])
def test_no_cavity_loses_a_name_to_the_linac(other):
    for names in (["A", other], ["A", other, "LINAC"][: 2 + (other != "LINAC")]):
        apart = [sharding.linac_alone(names), *(sharding.only(names, [it]) for it in names)]
        for shares in (apart, [sharding.whole(names)]):
            served = [it.name for share in shares for it in served_pvs("", share)]
            assert len(served) == len(set(served))
            moved = names != ["A", "LINAC:CAV1"] and names != ["A", "LINAC:ALL"]
            assert ("LINAC:COMMON:TEXT" in served) != moved
