"""What a running appliance stores of the IOC's PVs."""

import math
import os
import time
from pathlib import Path

import pytest

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.values import HEADLINES
from tests.station.rig import INVALID, MAJOR, RATE_HZ
from tests.support import wait_for

pytestmark = [pytest.mark.appliance, pytest.mark.timeout(900)]

# The time between two emptyings of the appliance's buffers.
BUFFER_S = 10
TEXTS = [pv.suffix for pv in CAVITY_PVS.values() if pv.kind is Kind.TEXT and pv.archived]
PUBLISHING = pytest.mark.parametrize("keys", [{}, {"publish_hz": "every_pulse"}], ids=str)


def test_the_volume_of_a_healthy_year(appliance, submitted, restart):
    prefix = restart().prefix
    time.sleep(BUFFER_S)
    start_ns, end_ns = submitted.machine.run(3 * BUFFER_S)
    size = samples = 0
    for pv in (pv for pv in submitted.pvs if pv.startswith(prefix)):
        if count := len(appliance.samples(pv, start_ns, end_ns)):
            # The raw form is that of the appliance's files: a header, and a line for each sample.
            chunks = appliance.data(pv, start_ns, end_ns, "raw").split(b"\n\n")
            lines = [line for chunk in chunks for line in chunk.split(b"\n")[1:] if line]
            size += sum(map(len, lines[-count:])) + count
            samples += count
    year_gb = size / (end_ns - start_ns) * 365.25 * 86400
    print(f"{samples} samples in {size} bytes: {year_gb:.1f} GB for a cavity in a year")
    assert 10 < year_gb < 21


def test_a_fault_leaves_its_texts_once_and_the_name_of_its_capture(appliance, submitted, restart):
    ioc, station = restart(), submitted.machine.station
    ioc.pvs.put("FAULT:RESET", 1)
    start_ns = time.time_ns()
    station.inject(receiver_drift_deg=4)
    try:
        capture = ioc.pvs.says("CAPTURE:FILE", "receiver_chain")
        time.sleep(2)
        standing = submitted.machine.run(8)
    finally:
        station.clear()
    ioc.pvs.wait("FAULT", "None")
    time.sleep(1)

    def texts(suffix, *span):
        return [sample.text for sample in appliance.samples(ioc.prefix + suffix, *span)]

    assert texts("CAPTURE:FILE", start_ns) == [capture]
    assert Path(capture).is_file()
    raised, *_, cleared = texts("FAULT:TEXT", start_ns)
    assert "eceiver" in raised
    assert cleared.startswith("No fault")
    assert "eceiver" in texts("FAULT:FIRST:TEXT", start_ns)[-1]
    assert {suffix: found for suffix in TEXTS if (found := texts(suffix, *standing))} == {}


def test_the_main_values_bring_their_limits(appliance, restart):
    ioc = restart()
    for suffix in HEADLINES:
        meta = appliance.metadata(ioc.prefix + suffix)
        for field in ("LOLO", "LOW", "HIGH", "HIHI"):
            assert float(meta[field]) == ioc.pvs.get(f"{suffix}.{field}") != 0


@pytest.mark.timeout(1800)
def test_an_edited_limit_is_stored_with_the_samples(appliance, restart):
    if not os.environ.get("LLRFDIAG_APPLIANCE_SLOW"):
        pytest.skip("the appliance connects to limits every 20 min: set LLRFDIAG_APPLIANCE_SLOW=1")
    ioc = restart()

    def stored(suffix, limit):
        time.sleep(5)
        samples = appliance.samples(ioc.prefix + suffix, time.time_ns() - 60 * 10**9)
        return any(float(sample.fields.get("HIGH", "nan")) == limit for sample in samples)

    before = {suffix: ioc.pvs.get(f"{suffix}.HIGH") for suffix in (*HEADLINES, "QL_CHANGE")}
    wait_for(lambda: stored("DETUNING", before["DETUNING"]), 1300, "the limits to be stored")
    for suffix, limit in before.items():
        ioc.pvs.put(f"{suffix}.HIGH", 1.25 * limit)
    wait_for(lambda: all(stored(suffix, 1.25 * limit) for suffix, limit in before.items()), 60)


@PUBLISHING
def test_four_arcs_a_second_lose_nothing(appliance, submitted, restart, keys):
    ioc, arcs = restart(**keys), []
    ioc.pvs.pass_pulses(2 * RATE_HZ)
    missed, arcs_before = ioc.pvs.get("MISSED"), ioc.pvs.get("ARCS")

    def arc(station, count):
        if count % (RATE_HZ // 4) == 0:
            station.arc()
            arcs.append(count)

    start_ns, _ = submitted.machine.run(3.2 * BUFFER_S, arc)
    time.sleep(2)
    doubt = f"the IOC itself missed {ioc.pvs.get('MISSED') - missed} pulses"
    assert len(arcs) > 120
    assert appliance.dropped(ioc.prefix) == {}
    for suffix in ("QL_CHANGE", "QL", "HALF_BW", "ALARM:QL", "FAULT"):
        levels = [sample.severity for sample in appliance.samples(ioc.prefix + suffix, start_ns)]
        rises = sum(now == MAJOR != was for was, now in zip([0, *levels], levels, strict=False))
        assert (suffix, rises) == (suffix, len(arcs)), doubt
    counts = [sample.value for sample in appliance.samples(f"{ioc.prefix}ARCS", start_ns)]
    assert counts[-1] == arcs_before + len(arcs)
    changes = appliance.samples(f"{ioc.prefix}QL_CHANGE", start_ns)
    assert sum(sample.value < -25 for sample in changes) == len(arcs)


@pytest.mark.parametrize(
    ("keys", "rate_hz"),
    [({"publish_hz": "every_pulse"}, RATE_HZ), ({}, 10), ({}, 2), ({}, 1)],
    ids=str,
)
def test_beam_in_every_other_pulse_is_half_the_beam(appliance, submitted, restart, keys, rate_hz):
    ioc, machine = restart(**keys), submitted.machine
    full = ioc.pvs.wait("BEAM_LOADING", lambda loading: loading > 0.05)
    try:
        machine.rate_hz = rate_hz
        start_ns, end_ns = machine.run(15, lambda it, count: it.operate(beam_share=count % 2))
    finally:
        machine.rate_hz = RATE_HZ
        machine.station.operate(beam_share=1)
    span = (start_ns + 3 * 10**9, end_ns)
    loadings = [sample.value for sample in appliance.samples(f"{ioc.prefix}BEAM_LOADING", *span)]
    assert 9 <= len(loadings) <= 13
    assert sum(loadings) / len(loadings) == pytest.approx(full / 2, rel=0.2)
    if rate_hz > 2:
        assert loadings == pytest.approx([full / 2] * len(loadings), rel=0.3)
    phases = appliance.samples(f"{ioc.prefix}BEAM_PHASE", *span)
    assert len(phases) >= 5
    assert not any(sample.severity == INVALID or math.isnan(sample.value) for sample in phases)
    assert appliance.dropped(ioc.prefix) == {}
