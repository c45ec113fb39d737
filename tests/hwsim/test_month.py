"""The simulated month, as the history's reader sees it."""

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.context_link import find_links
from llrfdiag.hwsim.month import ProblemKind, write_month
from llrfdiag.ioc.history.database import LINAC_FOLDER, history_path, read_events
from llrfdiag.ioc.history.reading import open_history

END_NS = 1_800_001_234 * 10**9


class Read:
    def __init__(self, folder, **options):
        self.month = month = write_month(folder, END_NS, stations=8, **options)
        self.config = config = load_config(month.config)
        self.hours, self.standing, self.events = {}, {}, {}
        for name in config.cavities:
            with open_history(path := history_path(config.state_dir, name)) as history:
                self.hours[name] = history.hours(month.start_ns, month.end_ns)
                self.standing[name] = history.state.standing.sides
            self.events[name] = read_events(path)
        self.linac = read_events(history_path(config.state_dir, LINAC_FOLDER))

    def problem(self, kind):
        (it,) = [it for it in self.month.problems if it.kind is kind]
        return it, self.hours[it.cavity].values[it.key]

    def logged(self, name, kind):
        return [it for it in self.events[name] if it.kind == kind]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    return Read(tmp_path_factory.mktemp("month"), seed=3)


def test_five_stations_have_a_problem_each(read):
    assert len({it.cavity for it in read.month.problems}) == 5
    assert read.month.end_ns == pytest.approx(END_NS, abs=60e9)


def test_the_receiver_fault_stands(read):
    it, series = read.problem(ProblemKind.STANDING)
    assert series.mean[-1] == pytest.approx(it.size, abs=0.2)
    assert list(read.standing[it.cavity]) == [it.key]


def test_the_detuning_will_reach_its_limit_when_the_truth_says(read):
    it, series = read.problem(ProblemKind.APPROACHING)
    now_hz = np.nanmedian(series.mean[-24:]) + it.size / 2
    limit_hz = read.config.cavities[it.cavity].limits[it.key].high
    assert abs(now_hz + it.size * it.days_to_limit) == pytest.approx(limit_hz, rel=0.03)


def test_calibrations_hide_the_ageing_from_all_but_the_total(read):
    it, series = read.problem(ProblemKind.AGEING)
    assert np.nanmax(abs(series.mean)) < 0.2 < 0.5 < -it.size
    assert series.total[-1] == pytest.approx(it.size, abs=0.03)


def test_the_arcing_station_goes_first_and_others_follow(read):
    it, _ = read.problem(ProblemKind.ARCING)
    assert read.hours[it.cavity].counts["arcs"].sum() == it.size
    trips = [trip for trip in read.linac if "went first" in trip.text]
    assert len(trips) >= 3
    for trip in trips:
        assert trip.text.startswith(f"{it.cavity} went first: arc")
        for name in trip.cavities[1:]:
            (own,) = [each for each in read.logged(name, "trip") if each.time_ns == trip.time_ns]
            assert "after the beam was lost" in own.text


def test_the_cable_alarms_on_most_days(read):
    it, _ = read.problem(ProblemKind.THERMAL)
    seconds = read.hours[it.cavity].seconds
    by_day = (seconds["minor"] + seconds["major"])[-7 * 24 :].reshape(7, 24).sum(axis=1)
    assert np.count_nonzero(by_day) >= 4


def test_just_the_values_that_follow_the_gallery_are_linked_to_it(read):
    found = {}
    for name, hours in read.hours.items():
        totals = {key: it.total for key, it in hours.values.items()}
        links = find_links(totals, {"gallery": hours.context["gallery"].mean}, 3600)
        found |= {(name, key): it["gallery"] for key, it in links.items() if it["gallery"].linked}
    assert set(found) == {(name, it.key) for name, it in read.month.following.items()}
    for name, it in read.month.following.items():
        link = found[name, it.key]
        assert link.coefficient == pytest.approx(it.per_kelvin, abs=3 * link.sigma)


@pytest.mark.slow
def test_a_healthy_week_has_the_routine_and_nothing_that_stands(tmp_path):
    read = Read(tmp_path, seed=4, days=7, planted=False)
    assert read.month.problems == () and not any(read.standing.values())
    events = [it for log in read.events.values() for it in log]
    assert [it.kind for it in events].count("arc") == 1
    brief = [it.kind for it in events if it.faults == ("forward_chain",)]
    assert brief == ["fault", "cleared"]
    assert sorted(it.kind for it in read.linac) == ["common", "common", "linac_trip"]
    for name, hours in read.hours.items():
        assert 8 * 3600 <= hours.seconds["rf_off"].sum() <= 13 * 3600
        assert [len(read.logged(name, kind)) for kind in ("started", "stopped")] == [2, 1]
    assert Read(tmp_path / "again", seed=4, days=7, planted=False).events == read.events


def test_it_never_writes_into_a_state_folder_that_is_there(tmp_path):
    (tmp_path / "state").mkdir()
    with pytest.raises(UserError, match="is there already"):
        write_month(tmp_path, END_NS)
    with pytest.raises(UserError, match="7 stations"):
        write_month(tmp_path / "other", END_NS, stations=4)
