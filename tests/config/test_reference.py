"""The reference in every form, with and without a command."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from llrfdiag.config import Inputs
from llrfdiag.config.defaults import overlay
from llrfdiag.formats.decoding import Decoder, pack

MEASURED = ["pickup", "forward", "reflected"]
APART = {name: {"complex": name} for name in MEASURED}
PULSE = np.random.default_rng(0).normal(size=(5, 8, 2)) @ [1, 1j]
REFERENCE = PULSE[4]
NO_DRIVE = PULSE[[0, 1, 2, 4]]
OWN = {"i": "I", "q": "Q"}


@pytest.mark.parametrize(
    ("keys", "arrays", "pulse"),
    [
        (APART, PULSE[:3], NO_DRIVE),
        (APART | {"drive": {"complex": "D"}}, PULSE[:4], PULSE),
        (APART | {"drive": {"complex": "D", "static": True}}, PULSE[:4], PULSE),
        ({"packed": "P", "channels": MEASURED}, [pack(PULSE[:3])], NO_DRIVE),
        ({"packed": "P", "channels": [*MEASURED, "drive"]}, [pack(PULSE[:4])], PULSE),
    ],
)
@pytest.mark.parametrize(
    ("form", "parts"),
    [
        (OWN, [REFERENCE.real, REFERENCE.imag]),
        ({"power": "W", "phase_rad": "R"}, [abs(REFERENCE) ** 2, np.angle(REFERENCE)]),
        ({"interleaved": "IQ", "scale": 2, "conjugate": True}, [REFERENCE.conj().view(float) / 2]),
        ({"complex": "C", "delay_samples": -1}, [np.r_[0, REFERENCE]]),
    ],
)
def test_arrays_of_its_own(keys, arrays, pulse, form, parts):
    decoded = Decoder(Inputs(**keys, reference=form))([*arrays, *parts])
    assert_allclose(decoded.samples, pulse)
    assert_allclose(decoded["reference"], REFERENCE)
    assert ("drive" in decoded) == (pulse is PULSE)


@pytest.mark.parametrize(("order", "pulse"), [([4, 1, 0, 2], NO_DRIVE), ([0, 4, 3, 1, 2], PULSE)])
def test_a_block_of_a_packed_array(order, pulse):
    channels = [[*MEASURED, "drive", "reference"][row] for row in order]
    decode = Decoder(Inputs(packed="P", channels=channels, reference={"scale": -1}))
    assert_allclose(decode([pack(PULSE[order])]).samples, [*pulse[:-1], -REFERENCE])


@pytest.mark.parametrize(
    ("lengths", "words"),
    [((0, 8), ""), ((4, 4), "the pulse has 8 samples, I and Q 4"), ((8, 4), "I has 8 samples")],
)
def test_arrays_that_do_not_fit_cost_only_the_reference(lengths, words):
    decode = Decoder(Inputs(**APART, reference=OWN))
    pulse = decode([*PULSE[:3], *map(np.ones, lengths)])
    assert_allclose(pulse.awaited.samples, PULSE[:3])
    assert np.isnan(pulse["reference"]).all()
    why = decode.unused.get("reference", "")
    assert words in why and bool(words) == bool(why)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (APART | {"reference": OWN | {"static": True}}, "only drive can be static"),
        (APART | {"reference": {"complex": "pickup"}}, "and so is pickup.complex"),
        (APART | {"reference": {"scale": 2}}, "needs i and q"),
        ({"packed": "I", "channels": MEASURED, "reference": OWN}, "and so is packed"),
        ({"packed": "P", "channels": MEASURED, "reference": {"scale": 2}}, "not listed"),
        ({"packed": "P", "channels": [*MEASURED, "reference"], "reference": OWN}, "takes only"),
        ({"packed": "P", "channels": [*MEASURED[1:], "reference"]}, "must list pickup"),
    ],
)
def test_keys_that_do_not_go_together(keys, words):
    with pytest.raises(ValueError, match=words):
        Inputs(**keys)


def test_it_is_inherited_beside_a_packed_array_that_does_not_hold_it():
    packed, own = {"packed": "P", "channels": MEASURED}, {"reference": OWN}
    assert overlay(packed, own) == overlay(APART | own, packed) == packed | own
    five = {"channels": [*MEASURED, "Reference"]}
    assert overlay(packed | own, five) == packed | five
