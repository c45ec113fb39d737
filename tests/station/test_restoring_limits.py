"""Limits that are written one field at a time, as save-and-restore tools do."""

import contextlib
import itertools
import random

import pytest

from tests.station.rig import IDENTITY, MINOR, running_ioc, write_config
from tests.support import Refused, free_port

FIELDS = ("LOLO", "LOW", "HIGH", "HIHI")


@pytest.fixture
def bench(make):
    return make(**IDENTITY)


def write(bench, name, limit):
    with contextlib.suppress(ValueError):
        bench.put(name, limit)


def warning(bench):
    record = bench.records["LIMITS:TEXT"]
    return record.value if record.severity == MINOR else ""


def saved_set(rng, suffix, loaded_q):
    """Limits of one side are often equal, and the detuning's need not lie around zero."""
    if suffix == "DETUNING":
        low, high = sorted(rng.sample(range(-9000, 9000, 1000), 2))
        return low - rng.choice((0, 1000, 5000)), low, high, high + rng.choice((0, 1000, 5000))
    limits = sorted(side * rng.choice((0.5, 1, 2, 5, 8, 30)) for side in (-1, -1, 1, 1))
    return [loaded_q * (1 + it / 100) for it in limits] if suffix == "QL" else limits


@pytest.mark.parametrize("suffixes", [["REC_DRIFT"], ["DETUNING"], ["QL"], ["QL", "QL_CHANGE"]])
def test_any_order_ends_in_the_saved_set_whatever_stood_before(bench, suffixes):
    rng, loaded_q = random.Random(24), bench.records["QL"].limits.high / 1.1
    for order in list(itertools.permutations(range(4))) * 2:
        for _ in range(rng.randrange(4)):
            stray = rng.choice(suffixes)
            write(
                bench, f"{stray}.{rng.choice(FIELDS)}", rng.choice(saved_set(rng, stray, loaded_q))
            )
        saved = {suffixes[-1]: saved_set(rng, suffixes[-1], loaded_q)}
        if len(suffixes) > 1:
            saved["QL"] = [loaded_q * (1 + it / 100) for it in saved["QL_CHANGE"]]
        for at in order:
            suffix = rng.choice(suffixes)
            write(bench, f"{suffix}.{FIELDS[at]}", saved[suffix][at])
            lolo, low, high, hihi = bench.records[suffix].limits
            assert lolo <= low < high <= hihi
        for suffix, limits in saved.items():
            assert bench.records[suffix].limits == pytest.approx(limits)
        assert not warning(bench)


@pytest.mark.parametrize("limit", [5, -1, float("nan")])
def test_a_refusal_warns_through_other_edits_and_a_restart_until_it_is_put_right(bench, limit):
    write(bench, "REC_DRIFT.HIGH", limit)
    bench.put("REC_DRIFT.LOW", -2)
    bench.put("FWD_DRIFT.HIGH", 2)
    bench.stop()
    bench.start()
    assert "REC_DRIFT.HIGH was not changed" in warning(bench)
    assert bench.records["REC_DRIFT"].limits == (-3, -2, 1, 3)
    bench.put("REC_DRIFT.HIGH", 1)
    assert not warning(bench)


def test_limits_of_q_that_are_restored_during_a_start_count_from_the_calibration(make, monkeypatch):
    bench = make()
    bench.plant.inject(loaded_q_change_percent=-6)
    bench.play(40)
    saved = bench.records["QL"].limits.low
    bench.stop()
    monkeypatch.setattr("llrfdiag.ioc.station.Station.start", lambda *_: None)
    bench.start()
    bench.put("QL.LOW", saved)
    assert bench.records["QL_CHANGE"].limits.low == pytest.approx(-10)


def test_a_reset_drops_a_write_that_waits(bench):
    write(bench, "REC_DRIFT.HIGH", 5)
    bench.put("FAULT:RESET")
    assert not warning(bench)
    bench.put("REC_DRIFT.HIHI", 8)
    assert bench.records["REC_DRIFT"].limits == (-3, -1, 1, 8)


def test_in_a_real_ioc_with_and_without_completion(tmp_path):
    config, saved = write_config(tmp_path), {"HIGH": 5, "LOW": -5, "LOLO": -8, "HIHI": 8}
    with running_ioc(config, free_port()) as (process, ioc):
        for field, limit in saved.items():
            with contextlib.suppress(Refused):
                ioc.put(f"REC_DRIFT.{field}", limit)
            assert ioc.read("LIMITS:TEXT").severity == MINOR * (field != "HIHI")
        for field, limit in saved.items():
            ioc.send(f"FWD_DRIFT.{field}", limit)
        ioc.wait("FWD_DRIFT.HIGH", 5)
        assert process.stop() == 0
    with running_ioc(config, free_port()) as (_, ioc):
        for suffix in ("REC_DRIFT", "FWD_DRIFT"):
            assert {field: ioc.get(f"{suffix}.{field}") for field in saved} == saved
        assert ioc.read("LIMITS:TEXT").severity == 0
