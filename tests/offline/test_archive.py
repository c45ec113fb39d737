"""`analyze` and `calibrate` on a range of an Archiver Appliance, against a mock on loopback."""

import json
import re
import socket
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest

import llrfdiag
from llrfdiag.config import load_config
from llrfdiag.formats.decoding import pack
from llrfdiag.offline.archive import retrieval
from llrfdiag.offline.archive.span import source_of
from llrfdiag.offline.job import open_job
from tests.offline.appliance import (
    INPUTS,
    PERIOD_NS,
    START_NS,
    Appliance,
    sample,
    text_of,
    waveforms,
)
from tests.offline.conftest import SITE
from tests.offline.test_docs import blocks
from tests.station.rig import CHANNELS
from tests.support import free_port

RANGE = ("--from", "2026-12-20T04:00Z", "--to", "+1min")
CALIBRATED = f"{SITE}    repetition_hz: 10\n    calibration: c.json\n"


@pytest.fixture(scope="module")
def values(recorded):
    return [waveforms(pulse) for pulse in recorded]


@pytest.fixture(scope="module")
def calibration(recorded, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    (folder / "site.yaml").write_text(SITE)
    arrays = dict(zip(CHANNELS, np.swapaxes(recorded[:4], 0, 1), strict=False))
    llrfdiag.calibrate(folder / "site.yaml", arrays, output=folder / "c.json")
    return (folder / "c.json").read_text()


@pytest.fixture
def appliance(site, values, calibration, monkeypatch):
    """It holds the pulses of pulses.npz, which live.yaml names."""
    monkeypatch.setenv("no_proxy", "*")
    (site / "c.json").write_text(calibration)
    (site / "live.yaml").write_text(CALIBRATED + INPUTS)
    with Appliance() as server:
        server.archive(values)
        yield server


@pytest.fixture
def from_file(appliance, analyze):
    return analyze("live.yaml", "pulses.npz")[0]


def tenths(rows):
    """Which of the archive's pulses these are."""
    return [round(10 * float(row["time"][17:-1])) for row in rows]


def numbers(rows):
    return [row | {"time": None} for row in rows]


def test_the_replies_of_a_real_appliance(measured, appliance, analyze, command, site):
    folder = measured / "appliance"
    for name in CHANNELS:
        for part in "IQ":
            body = (folder / f"{name.upper()}_{part}.json").read_bytes()
            appliance.canned[f"RF:{name}:{part}"] = 200, body
    (site / "real.yaml").write_text(SITE + INPUTS)
    start = ("real.yaml", appliance.url, "--calibration", folder / "calibration.json", "--from")
    (first, arc, last), _ = analyze(*start, "2026-12-20T04:14:02.3Z", "--to", "+0.345s")
    assert (first["faults"], "loaded_q" in arc["faults"], last["faults"]) == ([], True, [])
    assert arc["time"] == "2026-12-20T04:14:02.495464Z"
    for row, detuning_hz in ((first, 370.6), (last, 364.1)):
        assert row["detuning_hz"] == pytest.approx(detuning_hz, abs=row["detuning_sigma_hz"])
    # This is the range that was really asked for: the first sample is from before it.
    asked = (*start, "2026-12-20T04:14:02.445Z", "--to", "+0.2s")
    rows, messages = analyze(*asked)
    assert [row["time"] for row in rows] == [arc["time"], last["time"]]
    assert "left out" not in messages.lower()
    for name, later, cause in (
        ("before_first_sample", asked, "nothing of RF:pickup:I is archived"),
        ("after_last_sample", (*start, "2026-12-20T04:16:15Z", "--to", "+5s"), "04:15:38.795Z"),
        ("BEAM_LOADING_with_NaN", asked, "a single number"),
    ):
        reply = 200, (folder / f"{name}.json").read_bytes()
        appliance.canned = dict.fromkeys(appliance.canned, reply)
        assert cause in command("analyze", *later, status=2)[1]


def test_an_archive_gives_what_a_file_of_its_pulses_gives(appliance, analyze, command, site):
    (site / "auto.yaml").write_text(SITE + INPUTS)
    rows, messages = analyze("auto.yaml", appliance.url, *RANGE)
    assert numbers(rows) == analyze("site.yaml", "pulses.npz")[0]
    assert tenths(rows) == list(range(8))
    assert "left out" not in messages.lower()
    command("calibrate", "auto.yaml", appliance.url, *RANGE[:3], "+0.35s", "-o", "made.json")
    made, expected = (json.loads((site / name).read_text()) for name in ("made.json", "c.json"))
    assert made["calibration"] == expected["calibration"]
    start = datetime(2026, 12, 20, 4, tzinfo=UTC)
    results = llrfdiag.analyze("live.yaml", appliance.url, start=start, end="+1min")
    assert [result.to_dict() for result in results] == rows


@pytest.mark.parametrize("path", ["/retrieval/", "/retrieval/ui/viewer/a.html?pv=A", "/moved"])
def test_the_url_as_people_paste_it_or_as_a_cluster_redirects_it(appliance, analyze, path):
    assert len(analyze("live.yaml", appliance.url + path, *RANGE)[0]) == 8


def test_a_pulse_that_straddles_an_end_of_the_range_is_whole_or_absent(appliance, analyze):
    for each in appliance.pvs["RF:forward:Q"]:
        each["time_ns"] += 1_200_000
    span = ("--from", "2026-12-20T04:00:00.101Z", "--to", "2026-12-20T04:00:00.500Z")
    rows, messages = analyze("live.yaml", appliance.url, *span)
    assert tenths(rows) == [2, 3, 4, 5]
    assert "left out" not in messages.lower()
    rows, messages = analyze("live.yaml", appliance.url, *span[:3], "2026-12-20T04:00:00.499Z")
    assert tenths(rows) == [2, 3, 4]
    assert "left out" not in messages.lower()


def test_waveforms_are_matched_by_pulse_id(appliance, analyze, site):
    for pv, samples in appliance.pvs.items():
        for index, each in enumerate(samples):
            stamp_ns = each["time_ns"] + 10**6 + 3 * 10**7 * ("drive" in pv)
            each["time_ns"] = stamp_ns - (stamp_ns % 10**9 & 0x1FFFF) + 36 * index + 1
    (site / "id.yaml").write_text(f"{CALIBRATED}{INPUTS}    match: {{by: pulse_id}}\n")
    rows, messages = analyze("id.yaml", appliance.url, *RANGE[:3], "+0.51s")
    assert tenths(rows) == list(range(6))
    assert "left out" not in messages.lower()


def test_every_pulse_that_has_no_row_is_counted_with_its_cause(appliance, values, analyze, command):
    appliance.archive(values, 8)
    pvs = appliance.pvs
    pvs["RF:forward:I"][3]["time_ns"] += 20_000_000
    pvs["RF:pickup:Q"][5]["severity"] = 3
    pvs["RF:pickup:I"][7]["val"] = text_of(np.ones(500))
    pvs["RF:pickup:I"][9]["val"] = text_of(np.full(1000, np.nan))
    for samples in pvs.values():
        del samples[11:13]
    del pvs["RF:reflected:Q"][-1], pvs["RF:reflected:Q"][1]
    rows, messages = analyze("live.yaml", appliance.url, *RANGE)
    assert tenths(rows) == [0, 2, 4, 6, 8, 9, 10, 13, 14]
    assert [row["valid"] for row in rows] == [True] * 5 + [False] + [True] * 3
    assert "NaN" in rows[5]["reason"]
    assert messages.count("Left out") == 5
    [summary], _ = analyze("live.yaml", appliance.url, *RANGE, "--summary")
    counted = {each["text"].split(", ", 1)[1][:32]: each["pulses"] for each in summary["left_out"]}
    assert counted == {
        "no waveform came from RF:reflect": 2,
        "RF:pickup:I and RF:forward:I are": 1,
        "RF:pickup:Q has the severity INV": 1,
        "unequal lengths: RF:pickup:I has": 1,
        "2 of the pulses due at 10 Hz nev": 2,
    }
    assert (
        "Left out 1 pulse, the first near"
        in command("analyze", "live.yaml", appliance.url, *RANGE)[0]
    )


def test_pulses_that_never_match_are_an_error_with_the_cause(appliance, command):
    for each in appliance.pvs["RF:forward:I"]:
        each["time_ns"] += 20_000_000
    output, messages = command("analyze", "live.yaml", appliance.url, *RANGE, status=2)
    assert output == ""
    assert "no whole pulse of 8" in messages
    assert "0.02 s apart" in messages


def test_a_disconnection_is_reported_once(appliance, values, analyze):
    appliance.archive(values[:2], 300)
    for samples in appliance.pvs.values():
        samples[8]["fields"] = {"cnxlostepsecs": "1797739201", "cnxregainedepsecs": "1797739230"}
    rows, messages = analyze("live.yaml", appliance.url, *RANGE)
    assert tenths(rows) == [*range(8), 300, 301]
    assert messages.count("from 2026-12-20T04:00:01.000Z to 2026-12-20T04:00:30.000Z") == 1


def test_the_padding_to_nelm_is_taken_off(appliance, from_file, analyze, site, recorded):
    for extra, samples in enumerate(appliance.pvs.values()):
        for each in samples:
            each["val"] = each["val"][:-1] + ",0.0" * 24 * extra + "]"
    assert numbers(analyze("live.yaml", appliance.url, *RANGE)[0]) == from_file
    packed = (np.pad(pack(pulse[::-1]), (0, 192)) for pulse in recorded)
    appliance.archive({"RF:ALL": text_of(each)} for each in packed)
    inputs = "{packed: 'RF:ALL', channels: [drive, reflected, forward, pickup]}"
    (site / "packed.yaml").write_text(f"{CALIBRATED}    inputs: {inputs}\n")
    assert numbers(analyze("packed.yaml", appliance.url, *RANGE)[0]) == from_file


@pytest.mark.parametrize(("zeros", "real"), [(0, False), (0, True), (192, False)])
def test_padding_that_cannot_be_taken_off_gets_a_warning(
    appliance, analyze, site, recorded, zeros, real
):
    pulse = recorded[0].copy()
    pulse[3] = abs(pulse[3]) if real else pulse[3]
    appliance.archive([{"RF:ALL": text_of(np.pad(pack(pulse), (0, zeros)))}])
    inputs = "{packed: 'RF:ALL', channels: [pickup, forward, reflected, drive]}"
    (site / "packed.yaml").write_text(f"{CALIBRATED}    inputs: {inputs}\n")
    [row], messages = analyze("packed.yaml", appliance.url, *RANGE)
    assert ("NELM" in messages, row["valid"]) == (zeros > 0, not zeros)


def test_the_examples_of_the_docs(appliance, command, site):
    (site / "site.yaml").write_text(CALIBRATED + INPUTS)
    examples = "".join(blocks("analyze-a-recording.md", "sh"))
    lines = [line for line in examples.splitlines() if "http" in line]
    assert lines
    for line in lines:
        # The mock's pulses are of a fixed day, and a plot takes long.
        line = re.sub(r'"10 min ago"', RANGE[1], re.sub(r"--plot \S+", "", line))
        line += " --to +1min" * ("--to" not in line)
        assert command(*re.sub(r"http\S+", appliance.url, line).split()[1:])[0]


def test_a_static_command_holds_from_before_the_range(appliance, command, analyze, site, recorded):
    # Feedback makes each simulated command differ, so one pulse stands for a station without it.
    appliance.pvs.clear()
    appliance.archive([waveforms(recorded[0])] * 4)
    turned = recorded[0] * np.exp(np.radians(-5) * 1j)
    for pv in ("RF:drive:I", "RF:drive:Q"):
        appliance.pvs[pv] = [sample(START_NS - 10**15, waveforms(recorded[0])[pv])]
    assert "static: true" in command("analyze", "live.yaml", appliance.url, *RANGE, status=2)[1]
    (site / "static.yaml").write_text(CALIBRATED + INPUTS.replace('e:Q"', 'e:Q", static: true'))
    for pv in ("RF:drive:I", "RF:drive:Q"):
        appliance.pvs[pv].append(sample(START_NS + 2 * PERIOD_NS, waveforms(turned)[pv]))
    rows, _ = analyze("static.yaml", appliance.url, *RANGE[:3], "+0.35s")
    assert [row["forward_drift_deg"] for row in rows] == pytest.approx([0, 0, 5, 5], abs=0.5)
    # Before its first value, and while the appliance had lost it, the command is not known.
    lost = {"cnxlostepsecs": "1797739200", "cnxregainedepsecs": "1797739201"}
    appliance.pvs["RF:drive:Q"][1]["fields"] = lost
    for _ in range(2):
        rows, messages = analyze("static.yaml", appliance.url, *RANGE[:3], "+0.35s")
        assert tenths(rows) == [2, 3]
        assert "Left out 2 pulses" in messages
        del appliance.pvs["RF:drive:Q"][0]


def test_a_followed_timing_is_read_from_the_archive(appliance, values, analyze, command, site):
    appliance.archive(values, 8)
    follow = "sample_period_s: {pv: 'RF:DT', scale: 1 us, lag_s: 0.16%s}"
    for name, default in (("follow.yaml", ""), ("default.yaml", ", default: 1 us")):
        (site / name).write_text(
            CALIBRATED.replace("sample_period_s: 1e-6", follow % default) + INPUTS
        )
    assert "default: " in command("analyze", "follow.yaml", appliance.url, *RANGE, status=2)[1]
    expected, messages = analyze("default.yaml", appliance.url, *RANGE)
    assert "RF:DT is not archived" in messages
    readings = ((-1000, 3), (-900, 1), (3, 1), (6, 2), (9, 1))
    appliance.pvs["RF:DT"] = [sample(START_NS + at * PERIOD_NS, val) for at, val in readings]
    rows, messages = analyze("follow.yaml", appliance.url, *RANGE)
    assert tenths(rows) == [0, 1, 2, 3, 4, 11, 12, 13, 14, 15]
    assert rows[:5] == expected[:5]
    assert "Left out 6 pulses" in messages
    assert "the timing from 2026-12-20T04:00:00.600Z" in messages


def test_the_stored_calibration_is_carried_to_the_archived_timing(appliance, analyze, site):
    (site / "state" / "CAV01").mkdir(parents=True)
    (site / "c.json").rename(site / "state" / "CAV01" / "calibration.json")
    follow = SITE.replace("flattop: 325e-6", "flattop: {pv: 'RF:TOP', scale: 1 us}")
    (site / "follow.yaml").write_text(follow + INPUTS)
    appliance.pvs["RF:TOP"] = [sample(START_NS - 10**12, 340)]
    rows, messages = analyze("follow.yaml", appliance.url, *RANGE)
    assert "the IOC's stored one" in messages
    assert [row["faults"] for row in rows] == [[]] * 4 + [["receiver_chain"]] * 4


@pytest.mark.parametrize(("starts", "warned"), [((0, 50, 100, 150), 1), ((0, 50, 120, 150), 0)])
def test_silences_as_regular_as_a_buffers_emptying_get_a_warning(
    appliance, values, analyze, starts, warned
):
    appliance.pvs.clear()
    for start in starts:
        appliance.archive(values[:3], start)
    rows, messages = analyze("live.yaml", appliance.url, *RANGE)
    assert len(rows) == 12
    assert messages.count("no pulse for 4.8 s in every 5 s") == warned
    assert messages.count("buffers overflowed") == warned


def test_a_name_is_asked_for_without_its_protocol(appliance, from_file, analyze, command, site):
    names = INPUTS.replace("RF:pickup", "pva://RF:pickup").replace("RF:drive", "ca://RF:drive")
    (site / "named.yaml").write_text(CALIBRATED + names)
    assert numbers(analyze("named.yaml", appliance.url, *RANGE)[0]) == from_file
    (site / "named.yaml").write_text(CALIBRATED + names.replace("pickup:I", "PULSE/value/i"))
    messages = command("analyze", "named.yaml", appliance.url, *RANGE, status=2)[1]
    assert "is a field of a structure" in messages


def test_a_reply_that_breaks_off_is_resumed(appliance, from_file, analyze):
    appliance.hangs_up = lambda pv, index, _: index == 3 and "forward" in pv
    assert numbers(analyze("live.yaml", appliance.url, *RANGE)[0]) == from_file
    assert len(appliance.requests) > 8


def test_a_reply_that_always_breaks_at_one_place_is_an_error(appliance, command):
    appliance.hangs_up = lambda pv, _, time_ns: (
        (pv, time_ns) == ("RF:drive:I", START_NS + 5 * 10**8)
    )
    output, messages = command("analyze", "live.yaml", appliance.url, *RANGE, "--json", status=2)
    assert tenths(map(json.loads, output.splitlines())) == [0, 1, 2, 3]
    assert "RF:drive:I broke off 3 times at 2026-12-20T04:00:00.400Z" in messages


@pytest.mark.parametrize(
    ("canned", "cause"),
    [
        ((404, b""), "does not archive RF:forward:Q"),
        ((503, b""), "may still be starting"),
        ((403, b""), "login"),
        ((200, b"<html>Sign in</html>"), "did not answer with the samples"),
        ((200, b""), "broke off"),
        ((200, b'[ \n{ "meta": { "name": "A" },\n"data": [ \n'), "broke off"),
        ((200, b"[ \n ]\n"), "nothing of RF:forward:Q is archived"),
        ((200, b'[\n{ "secs": 1797739200, "val": ["1", "b"], "nanos": 0 }\n]\n'), "hold numbers"),
        ((200, b'[\n{ "secs": 1e99, "val": [1], "nanos": 0 }\n]\n'), "did not answer with"),
    ],
)
def test_a_bad_reply_is_explained(appliance, command, canned, cause):
    appliance.canned["RF:forward:Q"] = canned
    output, messages = command("analyze", "live.yaml", appliance.url, *RANGE, status=2)
    assert output == ""
    assert cause in messages


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("live.yaml URL", "needs a range of time"),
        ("live.yaml URL --from 2026-12-20T05:00Z --to 2026-12-20T04:00Z", "not after its start"),
        ("live.yaml URL --from yesterday", "is not a time"),
        ("live.yaml URL --from 2026-12-20T05:00Z --to +1h", "its last before it is of 2026"),
        ("live.yaml URL/other --from 1h", "usually on port 17668"),
        ("live.yaml ftp://127.0.0.1 --from 1h", "is not an appliance's URL"),
        ("live.yaml pulses.npz --from 1h", "go with an appliance's URL"),
        ("site.yaml URL --from 1h", "has no inputs"),
        ("URL --from 1h", "a configuration"),
    ],
)
def test_a_mistake_in_the_command_is_explained(appliance, command, arguments, cause):
    arguments = arguments.replace("URL", appliance.url).split()
    assert cause in command("analyze", *arguments, status=2)[1]


def test_an_absent_or_silent_appliance_is_explained(appliance, command, monkeypatch):
    monkeypatch.setattr(retrieval, "_TIMEOUT_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port, cause in ((free_port(), "refused"), (silent.getsockname()[1], "timed out")):
            url = f"http://127.0.0.1:{port}"
            assert cause in command("analyze", "live.yaml", url, *RANGE, status=2)[1]


def test_memory_does_not_grow_with_the_range(appliance):
    appliance.archive([dict.fromkeys(appliance.pvs, text_of([1] * 300))] * 90, 8)
    config, peaks = load_config("live.yaml"), []
    for pulses in (10, 90):
        span = source_of(appliance.url, "2026-12-20T04:00:00.8Z", f"+{(pulses - 1) / 10}s")
        tracemalloc.start()
        with open_job(config, span, None) as job:
            assert sum(1 for _ in job.recording) == pulses
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The 80 more pulses are 1.5 MB as numbers, and 0.4 MB as text.
    assert peaks[1] - peaks[0] < 200_000
