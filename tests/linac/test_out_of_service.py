"""A station out of service takes no part in the linac's findings, or is said to be so."""

import h5py
import numpy as np
import pytest

from llrfdiag.estimator.linac.beam import BeamOrigin
from llrfdiag.estimator.linac.common import CommonCauses
from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.estimator.linac.readings import BEAM, KEYS, Reading, snapshot
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.formats.postmortems import parse_postmortem
from tests.linac.rig import WHOLE, Site
from tests.linac.test_order import cut, station, story

LAYOUT = Layout(tuple("ABCDEFGH"), ())
RECEIVER = "receiver_drift_deg"


def play(finder, key, *stages):
    """Each stage is 20 s, with the stations that are off by 2 deg and those out of service."""
    rng, steps = np.random.default_rng(1), []
    for moved, out in stages:
        for _ in range(20):
            values = rng.normal(0, 0.005, (len(LAYOUT.cavities), len(KEYS)))
            values[:, KEYS.index(key)] += [2 * (name in moved) for name in LAYOUT.cavities]
            rest = ([0.01] * len(KEYS), [Band(-3, -1, 1, 3)] * len(KEYS), 0)
            readings = {it: Reading(values[at], *rest) for at, it in enumerate(LAYOUT.cavities)}
            steps.append(finder.step(snapshot(LAYOUT, 0, readings, set(out))))
    return steps[-1], [event.text for step in steps for event in step.events]


def test_work_on_several_stations_is_no_common_cause_nor_is_their_return():
    stages = (("", ""), ("", "ABCD"), ("ABCD", "ABCD"), ("ABCD", ""))
    assert play(CommonCauses(LAYOUT), RECEIVER, *stages)[1] == []


@pytest.mark.parametrize(("finder", "key"), [(CommonCauses, RECEIVER), (BeamOrigin, BEAM)])
def test_a_finding_ends_when_its_stations_are_taken_out(finder, key):
    status, (_, ended) = play(finder(LAYOUT), key, ("", ""), ("ABCD", ""), ("ABCD", "ABCD"))
    assert not status.text and ended.endswith("out of service.")


def test_one_that_went_first_is_said_to_be_out_of_service():
    arc = station({0: cut("arc", 612, 640)})
    told = story(
        station({0: cut("command", 640)}), C=lambda it: arc(it)._replace(out_of_service=True)
    )
    assert (told.first, told.sentences[1]) == ("C (out of service)", "Out of service: C.")


@pytest.mark.slow
def test_its_own_trip_is_no_trip_of_the_linac_but_a_cascade_is(tmp_path):
    with Site(tmp_path, WHOLE, count=3) as site:
        out = site.station("CAV02")
        out.put("SERVICE", 1)
        site.sim.put("CAV02:FAULT:TRIP", 1)
        out.wait("TRIPS", 1)
        site.station("CAV01").pass_pulses(30)
        assert site.linac.get("TRIP:TIME") == ""
        site.sim.put("CAV02:FAULT:CLEAR", 1)
        site.sim.put("CAV02:RF", 1)
        site.clear()
        out.pass_pulses(40)
        site.cascade("CAV02")
        assert site.linac.wait("TRIP:FIRST", bool) == "CAV02 (out of service)"
        with h5py.File(path := site.linac.wait("TRIP:FILE", bool)) as file:
            assert parse_postmortem(file.attrs["llrfdiag"], path).evidence["CAV02"].out_of_service
