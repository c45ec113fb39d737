"""Post-mortems: their format, and what `analyze` and the other commands make of them."""

import csv
import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

import llrfdiag
from benchmarks.linac import cascades
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.evidence import Shown, Sign
from llrfdiag.estimator.trips import TripCause
from llrfdiag.formats.captures import write_capture
from llrfdiag.formats.postmortems import pack_part
from llrfdiag.formats.pulses import open_pulses, read_postmortem
from llrfdiag.hwsim.interlock import Failure
from llrfdiag.hwsim.linac import Cascade, Follower, random_linac
from tests.offline.postmortems import FIXTURE, PART_BYTES, save, write_postmortem
from tests.support.processes import ROOT


def station(name):
    with open_pulses(FIXTURE, station=name) as recording:
        pulses, times_ns = zip(*recording, strict=True)
        return recording.capture, pulses, times_ns


@pytest.fixture(scope="module")
def parts():
    return {name: pack_part(*station(name), PART_BYTES) for name in ("CAV01", "CAV02", "CAV03")}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trip.h5"


def test_the_fixture_tells_its_story(command, analyze):
    text, _ = command("analyze", FIXTURE)
    assert "saved for a trip of CAV02" in text
    assert "CAV02 went first of those seen: arc at 61" in text
    assert "Not seen: CAV04 (shard 2 is down). It may have been first." in text
    assert "the IOC said" not in text
    assert [line.split()[1] for line in text.splitlines()[-3:]] == ["CAV02", "CAV03", "CAV01"]
    assert text.startswith(command("analyze", FIXTURE, "--summary")[0] + "\nstep")

    (found,), _ = analyze(FIXTURE)
    assert (found["finding"], found["first"], found["why"]) == ("station", ["CAV02"], "trip")
    assert found["unseen"] == found["not_saved"] == {"CAV04": "shard 2 is down"}
    assert [it["shown"] for it in found["sequence"]] == ["arc", "command", "beam_lost"]
    assert [it["began_s"] for it in found["sequence"]] == pytest.approx(
        [612e-6, 637e-6, 672e-6], abs=4e-6
    )
    rows = csv.DictReader(command("analyze", FIXTURE, "--csv")[0].splitlines())
    assert [float(it["rf_end_s"]) for it in rows] == [it["rf_end_s"] for it in found["sequence"]]
    assert analyze(ROOT / "examples" / "simulator.yaml", FIXTURE)[0] == [found]


def test_its_events(analyze):
    rows, _ = analyze(FIXTURE, "--events")
    assert [it["cavity"] for it in rows if it["kind"] == "trip"] == ["CAV02", "CAV03", "CAV01"]
    (linac,) = (it for it in rows if it["kind"] == "linac_trip")
    assert (linac["cavity"], linac["cavities"]) == ("LINAC", ["CAV02", "CAV03", "CAV01"])


def test_a_station_reads_as_its_capture_would(analyze, path):
    write_capture(path, *station("CAV02"))
    rows, _ = analyze(FIXTURE, "--cavity", "cav02")
    assert rows == analyze(path)[0]
    assert rows == [it.to_dict() for it in llrfdiag.analyze(FIXTURE, cavity="CAV02")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--traces", "t.npz"), "--traces is for one station"),
        (("--calibration", "c.json"), "add --cavity"),
        (("--cavity", "CAV04"), "no pulses of CAV04: shard 2 is down"),
        (("--cavity", "CAV09"), "no cavity CAV09"),
        (("--from", "10 min ago"), "--from"),
        (("--plot", "a.doc"), "cannot draw"),
    ],
)
def test_what_does_not_apply_is_refused(command, arguments, message):
    output, errors = command("analyze", FIXTURE, *arguments, status=2)
    assert message in errors
    assert not output


def test_other_commands_say_what_it_is(command, tmp_path):
    with pytest.raises(UserError, match=r"is a post-mortem of CAV01.*cavity="):
        list(llrfdiag.analyze(FIXTURE))
    site = ROOT / "examples" / "simulator.yaml"
    _, errors = command("calibrate", site, FIXTURE, "-o", tmp_path / "c.json", status=2)
    assert "is a post-mortem of" in errors


def test_the_plot(command, tmp_path):
    command("analyze", FIXTURE, "--plot", tmp_path / "trip.svg")
    picture = (tmp_path / "trip.svg").read_text()
    assert all(it in picture for it in ("CAV02: arc", "CAV03: command withdrawn", "not seen"))


def test_a_part_that_is_late_or_damaged_costs_only_its_waveforms(parts, path, analyze):
    content = read_postmortem(FIXTURE)
    given = {"CAV01": parts["CAV01"] + bytes(99), "CAV03": parts["CAV03"][:-9]}
    written = write_postmortem(path, content, given | {"CAV04": parts["CAV02"]})
    assert repr(read_postmortem(path)) == repr(written)
    (found,), _ = analyze(path)
    assert found["not_saved"] == {
        "CAV02": "its pulses did not arrive",
        "CAV03": "its pulses arrived damaged: they are cut short",
        "CAV04": "its pulses arrived damaged: they are those of CAV02",
    }
    assert [it["cavity"] for it in found["sequence"]] == ["CAV02", "CAV03", "CAV01"]


def test_the_waveforms_decide_and_the_ioc_adds_what_they_cannot_show(parts, path, command, analyze):
    content = read_postmortem(FIXTURE)
    write_postmortem(path, replace(content, evidence={}, text="CAV03 went first: arc"), parts)
    text, _ = command("analyze", path)
    assert "CAV02 went first" in text
    assert "At the time, the IOC said: CAV03 went first" in text

    # Only the IOC has seen enough pulses to know that the operators had set CAV01's length.
    off = Sign(Shown.RF_OFF, content.occasion.time_ns - 2 * 10**8)
    evidence = dict(content.evidence)
    evidence["CAV01"] = evidence["CAV01"]._replace(signs=())
    evidence["CAV03"] = evidence["CAV03"]._replace(signs=(off,))
    write_postmortem(path, replace(content, evidence=evidence), parts)
    assert [it["cavity"] for it in analyze(path)[0][0]["sequence"]] == ["CAV03", "CAV02"]


def test_long_records_leave_out_the_furthest_pulses(path):
    info, pulses, times_ns = station("CAV02")
    noise = np.random.default_rng(0).standard_normal((4, 20_000)) + 0j
    long = [pulses[0].holding(noise)] * 3
    part = pack_part(info, long, times_ns, 1_400_000)
    write_postmortem(path, read_postmortem(FIXTURE), {"CAV02": part})
    with open_pulses(path, station="CAV02") as recording:
        assert (tuple(it.time_ns for it in recording), recording.capture.trigger) == (
            times_ns[:2],
            1,
        )
    with pytest.raises(ValueError, match="there is room for 100000"):
        pack_part(info, long, times_ns, 100_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "from a newer llrfdiag"),
        ({"occasion": {"why": "trip"}}, "is damaged: 'pulse_id' is missing"),
        ({"saved": ["CAV77"]}, "CAV77 is not among its cavities"),
        ({"evidence": {"CAV01": []}}, "is damaged"),
    ],
)
def test_a_newer_or_damaged_attribute_is_refused(command, path, change, message):
    with h5py.File(shutil.copy(FIXTURE, path), "r+") as file:
        file.attrs["llrfdiag"] = json.dumps(json.loads(file.attrs["llrfdiag"]) | change)
    assert message in command("analyze", path, status=2)[1]


def test_a_file_that_is_cut_short_or_has_a_wrong_bit_is_refused(command, path):
    image = bytearray(FIXTURE.read_bytes())
    path.write_bytes(image[:-100])
    assert "damaged or cut short" in command("analyze", path, status=2)[1]
    with h5py.File(FIXTURE) as file:
        image[file["stations/2/pickup"].id.get_chunk_info(0).byte_offset + 9000] ^= 1
    path.write_bytes(image)
    output, errors = command("analyze", path, status=2)
    assert "CAV02 went first" in output
    assert f"CAV02: {path}: damaged" in errors


@pytest.mark.slow
def test_the_button_and_a_clock_that_is_off(path, analyze, command, tmp_path):
    linac = random_linac(5, 1, superconducting_share=0.4)
    infos = cascades.calibrated(linac)
    save(path, linac, infos, None)
    assert analyze(path)[0][0]["text"] == "No station failed in these pulses."
    command("analyze", path, "--plot", tmp_path / "button.png")

    linac.clocks["CAV05"] = linac.clocks["CAV05"]._replace(offset_s=0.1)
    follower = Follower("CAV01", TripCause.COMMAND)
    save(path, linac, infos, Cascade("CAV05", Failure(TripCause.FORWARD, 700e-6), (follower,)))
    (found,), _ = analyze(path)
    assert (found["finding"], sorted(found["first"])) == ("undecided", ["CAV01", "CAV05"])
    assert found["clock_offsets_s"] == {"CAV05": pytest.approx(0.1)}


@pytest.mark.slow
def test_random_cascades_blame_no_wrong_station():
    tally = cascades.new_tally()
    cascades.run(1, 30, 12, tally, verbose=True)
    assert not any(counts["wrong"] for counts in tally.values())
    apart = tally["1 First two 10 us or more apart"]
    assert apart["right"] == apart.total() > 10
