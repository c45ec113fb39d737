"""Every number either describes a station that can be analysed, or is refused by its key."""

import copy
import functools
import re
import typing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import llrfdiag
from llrfdiag.config import config_from_dict
from llrfdiag.config.schema import TopKeys
from llrfdiag.config.timing import Followed
from llrfdiag.config.values import Section, seconds
from llrfdiag.errors import UserError
from llrfdiag.estimator.channels import AWAITED
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.pvs.records import cavity_records
from tests.config.test_loading import CLEAN
from tests.config.test_mistakes import refusal

TIMING = {"rf_on": 0, "flattop": 325e-6, "rf_off": 950e-6, "beam_on": 350e-6, "beam_off": 950e-6}
CAVITY = {
    "frequency_hz": 805e6,
    "loaded_q": 1.61e4,
    "coupling_beta": 1.3,
    "sample_period_s": 1e-6,
    "timing_s": TIMING,
    "calibration": "identity",
    "inputs": {name: {"complex": name} for name in AWAITED},
}
POWERS = (-320, -300, -100, -30, -20, -12, -9, -6, -4, -1, 0, 3, 6, 7, 9, 13, 20, 30, 100, 308)
EXTREMES = [0, 1.3, -1, -1e9, -1e308, 10**400, np.inf, np.nan, *(10.0**n for n in POWERS)]


def kinds(annotation):
    yield annotation
    for each in typing.get_args(annotation):
        yield from kinds(each)


def numeric_keys(section, where=()):
    """The path of every number in the schema, so that a new key cannot be left out."""
    for key, field in section.model_fields.items():
        found = list(kinds(field.annotation))
        path = (*where, key, "C") if key == "cavities" else (*where, key)
        if any(typing.get_origin(it) is tuple for it in found) and float in found:
            yield from ((*path, 0), (*path, 1))
        elif float in found or int in found:
            yield path
        for kind in found:
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from numeric_keys(kind, path)


KEYS = list(numeric_keys(TopKeys))


def put(document, path, value):
    """Set one number, with the other keys that it needs."""
    *parents, key = path
    cavity = document["cavities"]["C"]
    if isinstance(key, int):
        *parents, name = parents
    group = document
    for parent in parents:
        inner = group.setdefault(parent, {})
        if not isinstance(inner, dict):
            group[parent] = {"pv": "PV", "default": inner}
        group = group[parent]
    if isinstance(key, int):
        low, high = (0, 50e-6) if name == "open_loop_s" else (1, 3)
        key, value = name, [(value, max(value, high)), (min(value, low), value)][key]
    group[key] = value
    if key == "half_bandwidth_hz":
        cavity["loaded_q"] = None
    if key == "mask":
        group["by"] = "pulse_id"
    if "reference" in parents:
        group["complex"] = "reference"


@functools.cache
def arrays():
    station = SimulatedStation(reference=True)
    station.operate(beam_share=1)
    return dict(zip((*AWAITED, "reference"), station.next_pulse()[0][:, None], strict=True))


def analyse(changes):
    """The reason why the configuration is refused, or "" once a pulse has been analysed."""
    document = {"cavities": {"C": copy.deepcopy(CAVITY)}}
    for path, value in changes:
        put(document, path, value)
    try:
        config = config_from_dict(document)
    except UserError as error:
        assert re.match(r"configuration: [\w.]+: \w", str(error))
        return str(error)
    cavity_records("T:", config.select())
    try:
        [result] = llrfdiag.analyze(document, arrays(), traces=True)
    except UserError as error:
        # The numbers may suit a station, and not this recording.
        assert re.search("timing_s|column", str(error))
    else:
        assert result.valid or result.reason
    return ""


def test_the_schema_yields_its_numbers():
    names = {path[-1] if isinstance(path[-1], str) else path[-2] for path in KEYS}
    assert names >= {"max_disk_mb", "publish_hz", "open_loop_s", "gain_drift_db", "delay_samples"}
    assert names >= Followed.model_fields.keys() - {"pv"}


@pytest.mark.parametrize("value", EXTREMES, ids=lambda value: str(value)[:8])
def test_an_extreme_number_in_each_key(value):
    for path in KEYS:
        if message := analyse([(path, value)]):
            # Where two keys disagree, the message may point at the other.
            named = {*path[2:], path[-1], "sample_period_s", "timing_s", "loaded_q"} - {0, 1}
            assert any(name in message for name in named), path


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    st.dictionaries(
        st.sampled_from([path for path in KEYS if len(path) == 3 or path[-1] == "scale"]),
        st.floats(-22, 22).map(lambda power: 10**power),
        min_size=1,
        max_size=3,
    )
)
def test_several_numbers_at_once(changes):
    analyse(sorted(changes.items(), key=lambda it: len(it[0])))


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("805e6", "1.3", "frequency_hz: an RF frequency lies from 100000 to 1e+13 Hz, and not at"),
        ("805e6", "1.3", "did you mean 1.3 GHz?"),
        ("805e6", "11424", "did you mean 11424 kHz or 11424 MHz?"),
        ("1e-6\n", "4\n", "did you mean 4 us or 4 ns?"),
        ("1.3\n", "1e308\n", "coupling_beta: a coupling lies from"),
        ("1.61e4", "9e12", "loaded_q: does not suit frequency_hz: a half-bandwidth lies"),
        ("loaded_q: 1.61e4", "half_bandwidth_hz: 9 GHz", "does not suit frequency_hz: a loaded Q"),
        ("confirm_pulses: 3", "open_loop_s: [0, 50 ns]", "open_loop_s: must be one sample long"),
        ("every_pulse", "1e-30", "publish_hz: a rate lies from"),
        ("3.05e-5", "-1e200", "reflected.scale: the size of a scale"),
        ("phase_drift_deg: [0.5, 2]", "working_point_hz: 805 MHz", "under half the sample rate"),
        ("phase_drift_deg: [0.5, 2]", "{working_point_hz: 1e5, detuning_hz: [1e-12, 1]}", "narrow"),
    ],
)
def test_the_cause_is_named(tmp_path, right, wrong, cause):
    assert cause in refusal(tmp_path, CLEAN.replace(right, wrong, 1))


@pytest.mark.parametrize(
    ("frequency_hz", "loaded_q", "beta", "period_s", "samples"),
    [
        ("144 kHz", 0.6, 1, 1e-7, 1000),  # Magnetic alloy, in a ring for antiprotons.
        ("11.994 GHz", 3e3, 1, 4e-10, 600),  # X band.
        ("110 GHz", 1.6e3, 1, 2.5e-11, 400),  # Millimetre waves.
        ("650 MHz", 5e10, 1, 0.1, 2000),  # A vertical test.
        ("500 MHz", 6e4, 5e4, 1e-7, 5000),  # A storage ring's superconducting cavity.
        ("1.3 GHz", 1e9, 30, 4e-9, 10_000),  # Its decay is far longer than any record.
    ],
)
def test_unusual_stations_are_analysed(frequency_hz, loaded_q, beta, period_s, samples):
    timing = {"rf_on": 0, "flattop": 0.3 * samples * period_s, "rf_off": 0.9 * samples * period_s}
    keys = {"frequency_hz": frequency_hz, "loaded_q": loaded_q, "coupling_beta": beta}
    keys |= {
        "sample_period_s": period_s,
        "timing_s": timing,
        "limits": {"gain_drift_db": [1e99] * 2},
    }
    noise = np.random.default_rng(0).normal(size=(4, 1, samples, 2)) @ [1, 1j]
    pulses = dict(zip(AWAITED, noise, strict=True))
    assert len(list(llrfdiag.analyze({"cavities": {"C": CAVITY | keys}}, pulses))) == 1


@pytest.mark.parametrize("scale", [1e-20, 1e-4, 1e20])
def test_any_scale_can_be_calibrated(scale):
    inputs = CAVITY["inputs"] | {"pickup": {"complex": "pickup", "scale": scale}}
    document = {"cavities": {"C": CAVITY | {"calibration": "auto", "inputs": inputs}}}
    [result] = llrfdiag.analyze(document, arrays())
    assert result.half_bandwidth_hz == pytest.approx(25e3, rel=0.01)


def test_the_same_ranges_hold_outside_a_configuration():
    with pytest.raises(ValueError, match="did you mean 400 us or 400 ns"):
        seconds("400")
    for rate in (1e-320, 1e308, np.nan):
        with pytest.raises(UserError, match="repetition_hz must be from"):
            llrfdiag.spectrum([], repetition_hz=rate)
