"""The archiver list through JCA, the appliance's own client, against the live demo."""

import itertools
import json
import time
from collections import Counter, defaultdict
from typing import NamedTuple

import pytest

from llrfdiag.cli import main
from tests.opi.sites import DEMO
from tests.phoebus.java import Java, jca_class_path
from tests.phoebus.live import demo
from tests.support import wait_for

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(600)]

FIELDS = ("NAME", "NAME$", "RTYP", "SCAN", "DESC")
# The appliance asks every PV for deadbands, but in EPICS only these records have them.
NUMBER_FIELDS = ("MDEL", "ADEL", "HIHI", "HIGH", "LOW", "LOLO", "HOPR", "LOPR")
# The appliance's defaults: its tolerance of clocks, and the time between emptyings of a buffer.
DRIFT_S, BUFFER_S = 1800, 10
INVALID = 3


class Sample(NamedTuple):
    time_ns: int
    received_ms: int
    severity: int
    value: str


def samples_in(lines):
    samples = defaultdict(list)
    for line in list(lines):
        if line.startswith("sample\t"):
            _, name, *numbers, value = line.split("\t", 5)
            samples[name].append(Sample(*map(int, numbers), value))
    return samples


def dropped(samples, period_s):
    """The reasons for which the appliance would drop any of these samples."""
    reasons = set()
    if samples[0].time_ns < 662_688_000 * 10**9:
        reasons.add("before 1991")
    if any(b.time_ns <= a.time_ns for a, b in itertools.pairwise(samples)):
        reasons.add("time does not advance")
    ahead_s = [sample.time_ns / 1e9 - sample.received_ms / 1e3 for sample in samples]
    if max(ahead_s) > DRIFT_S or min(ahead_s[1:], default=0) < -DRIFT_S:
        reasons.add("clock is off")
    capacity = round(BUFFER_S / period_s) + 1
    spans = zip(samples, samples[capacity:], strict=False)
    if any(b.time_ns - a.time_ns < BUFFER_S * 10**9 for a, b in spans):
        reasons.add("buffer overflows")
    return reasons


def disturb(client):
    """A fault that comes and goes, one bad pulse, lost input, and RF off."""
    client.put("SIM:CAV01:FAULT:REC_DRIFT", 4)
    client.put("SIM:CAV03:FAULT:STOP:PICKUP", 1)
    client.put("SIM:CAV04:RF", 0)
    client.put("SIM:CAV02:FAULT:ARC", 1)
    client.wait("LLRF:CAV01:FAULT", "Receiver chain")
    client.wait("LLRF:CAV03:FAULT", "No data")
    client.wait("LLRF:CAV04:STATE", "RF off")
    client.wait("LLRF:CAV01:REC_DRIFT:MIN", lambda value: value > 3)
    client.put("SIM:CAV01:FAULT:CLEAR", 1)
    client.put("SIM:CAV03:FAULT:STOP:PICKUP", 0)
    client.put("SIM:CAV04:RF", 1)


@pytest.fixture(scope="module")
def archived(tmp_path_factory):
    """The sampling period of each submitted PV, and all that JCA printed."""
    folder = tmp_path_factory.mktemp("jca")
    jars = jca_class_path(folder / "jars")
    assert main(["export", str(DEMO), str(folder)]) == 0
    requests = json.loads((folder / "archiver.json").read_text())
    periods = {it["pv"].removeprefix("ca://"): float(it["samplingperiod"]) for it in requests}
    with demo() as live:
        names = [*periods, *(f"{pv}.{field}" for pv in periods for field in FIELDS)]
        numbers = [pv for pv in periods if live.client.get(f"{pv}.RTYP") in ("ai", "longin")]
        names += [f"{pv}.{field}" for pv in numbers for field in NUMBER_FIELDS]
        (folder / "names").write_text("\n".join(names))
        with Java("Subscribe.java", jars, folder, ["names"], live.ports) as java:

            def missing():
                time.sleep(0.5)
                return set(names) - samples_in(java.lines).keys()

            wait_for(lambda: not missing(), 120, lambda: sorted(missing())[:20])
            disturb(live.client)
            time.sleep(BUFFER_S + 2)
    (folder / "jca.log").write_text("\n".join(java.lines))
    return periods, java.lines


def test_every_pv_and_field_answers(archived):
    periods, lines = archived
    samples = samples_in(lines)
    assert Counter(line.partition("\t")[0] for line in lines).keys() == {"meta", "sample"}
    # Any other name would make the appliance take the PV for an alias.
    assert all(samples[f"{pv}.NAME$"][0].value == pv for pv in periods)
    assert "meta\tLLRF:CAV01:DETUNING:MEAN\tHz" in lines
    assert any(line.startswith("meta\tLLRF:CAV01:FAULT\tNone,Cavity detuning") for line in lines)


def test_no_sample_would_be_dropped(archived):
    periods, lines = archived
    samples = samples_in(lines)
    assert len(samples["LLRF:CAV01:DETUNING:MEAN"]) > BUFFER_S
    reasons = {name: dropped(samples[name], periods.get(name, 1.0)) for name in samples}
    # JCA is asked for RTYP without a time.
    assert {n: why for n, why in reasons.items() if why and not n.endswith(".RTYP")} == {}


def test_the_archive_would_hold_what_happened(archived):
    samples = samples_in(archived[1])
    assert [sample.value for sample in samples["LLRF:CAV01:FAULT"]] == ["0", "3", "0"]
    assert samples["LLRF:CAV02:FAULT:FIRST"][-1].value != "0"
    assert max(float(sample.value) for sample in samples["LLRF:CAV01:REC_DRIFT:MAX"]) > 3.5
    # A change of severity alone.
    alarm = [(sample.value, sample.severity) for sample in samples["LLRF:CAV03:ALARM:QL"]]
    assert alarm == [("0", 0), ("0", INVALID), ("0", 0)]


@pytest.mark.parametrize(
    ("times_s", "reason"),
    [
        ([0, 0], "time does not advance"),
        ([0, 1801], "clock is off"),
        ([index / 2 for index in range(12)], "buffer overflows"),
    ],
)
def test_the_check_of_samples_can_fail(times_s, reason):
    now_s = 1_700_000_000
    samples = [Sample(round((now_s + t) * 1e9), now_s * 1000, 0, "") for t in times_s]
    assert dropped(samples, 1.0) == {reason}
