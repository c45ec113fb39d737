"""`protocols`, and the names of PVs that say their protocol."""

import pytest

from llrfdiag.config import config_from_dict
from llrfdiag.config.names import parse_name
from llrfdiag.errors import UserError
from tests.station.rig import CHANNELS, PAPER


def load(cavity=None, **keys):
    return config_from_dict({"cavities": {"A": PAPER | (cavity or {})}, **keys})


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("RF:I", ("ca", "RF:I", ())),
        ("RF:/odd", ("ca", "RF:/odd", ())),
        ("/group/variable", ("ca", "/group/variable", ())),
        ("ca://RF:I.VAL", ("ca", "RF:I.VAL", ())),
        ("pva://RF:I.VAL", ("pva", "RF:I.VAL", ("value",))),
        ("PVA:///RF{A}:I/", ("pva", "RF{A}:I", ("value",))),
        ("pva://RF:PULSE/value/ref_i", ("pva", "RF:PULSE", ("value", "ref_i"))),
        ("pva://RF:PULSE/value.ref_i", ("pva", "RF:PULSE", ("value", "ref_i"))),
    ],
)
def test_a_name_is_taken_apart(text, parsed):
    assert parse_name(text) == parsed


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("pva://", "expected a PV's name"),
        ("pva:// RF:I", "with no space"),
        ("pva://RF:I?request=field(value)", "with no space or ?"),
        ("pva:/RF:I", "two slashes"),
        ("pav://RF:I", "pav:// is not a protocol"),
        ("pva://RF:I/value//i", "'' cannot be a field"),
        ("pva://RF:I/value[2]", "'value[2]' cannot be a field"),
    ],
)
def test_a_malformed_name_is_refused_with_its_key(text, words):
    for key, cavity in {
        "inputs.packed": {"inputs": {"packed": text, "channels": CHANNELS}},
        "sample_period_s.pv": {"sample_period_s": {"pv": text}},
    }.items():
        with pytest.raises(UserError) as refusal:
            load(cavity)
        assert f"cavities.A.{key}: " in str(refusal.value)
        assert words in str(refusal.value)


def test_a_cavitys_name_may_be_a_field():
    config = load({"inputs": {"packed": "pva://RF/{name}/pulse", "channels": CHANNELS}})
    assert parse_name(config.select().inputs.packed).path == ("A", "pulse")


def test_one_field_spelled_in_two_ways_is_still_one():
    inputs = {name: {"interleaved": f"pva://RF/{name}"} for name in CHANNELS}
    inputs["pickup"] = {"i": "pva://RF/value/a", "q": "PVA://RF/value.a"}
    with pytest.raises(UserError, match=r"and so is pickup\.i"):
        load({"inputs": inputs})


def test_protocols():
    assert load().protocols == ("ca",)
    assert load(protocols="PVA").protocols == ("pva",)
    assert load(protocols=["ca", "pva", "ca"]).protocols == ("ca", "pva")
    for wrong in ([], None, "ca, pva", ["ca", "pvaccess"], {"ca": True}):
        with pytest.raises(UserError, match="protocols: "):
            load(protocols=wrong)
