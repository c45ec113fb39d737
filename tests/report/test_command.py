"""`llrfdiag report` and the demo's report, on the simulated month."""

import tracemalloc

import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.config import load_config
from llrfdiag.hwsim.month import ProblemKind, write_month
from llrfdiag.ioc.history.writing import write_history
from llrfdiag.report.page import write_page
from llrfdiag.report.period import DAY_S, HOUR_S, Period
from llrfdiag.report.ranking import make_report
from tests.report.linac import END_S, RECEIVER, Linac


def test_the_command_writes_the_period_that_is_asked_for(tmp_path, capsys):
    linac, page = Linac(tmp_path, 1), tmp_path / "new" / "week.html"
    linac.write("C1", {RECEIVER: 2.0})
    command = ["report", str(linac.path), "-o", str(page)]
    assert main([*command, "--until", "2026-06-01T00:00Z"]) == 0
    assert "25 May 2026 00:00 to 1 Jun 2026 00:00 UTC" in page.read_text()
    assert "1 item on the list, first C1" in capsys.readouterr().err
    assert main([*command, "--since", "2026-05-30T04:30Z", "--until", "+10min"]) == 0
    assert "30 May 2026 04:00 to 30 May 2026 04:40 UTC" in page.read_text()
    assert main([*command, "--since", "1991-01-01"]) == 0
    assert "Not known since 1 Jun 2026" in page.read_text()


def test_mistakes_are_named_and_cost_no_file(tmp_path, capsys):
    linac, page = Linac(tmp_path), tmp_path / "week.html"
    command, before = ["report", str(linac.path), "-o"], linac.path.read_text()
    with pytest.raises(SystemExit):
        main([*command, str(linac.path)])
    assert "is no .html file" in capsys.readouterr().err and linac.path.read_text() == before
    for more, said in (
        ([page, "--since", "1 day ago", "--until", "2 days ago"], "does not come before"),
        ([page, "--since", "2200-01-01"], "does not come before now"),
        ([page, "--since", "last Tuesday"], "is not a time"),
        ([tmp_path], "cannot be written"),
        ([page], "There is no history in"),
    ):
        assert main([*command, *map(str, more)]) == 2
        assert said in capsys.readouterr().err
    assert "Nothing is known of this period" in page.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_planted_problems_are_the_list(tmp_path, seed):
    month = write_month(tmp_path, END_S * 10**9, seed=seed)
    for days in (7, 30):
        report = make_report(load_config(month.config), Period(END_S - days * DAY_S, END_S))
        found = {it.title: it.findings[0] for it in report.items}
        assert found.keys() == {it.cavity for it in month.problems}
        planted = {it.kind: (it, found[it.cavity]) for it in month.problems}
        problem, finding = planted[ProblemKind.APPROACHING]
        ahead = finding.value.outlook
        assert ahead.in_s == pytest.approx(problem.days_to_limit * DAY_S, abs=3 * ahead.sigma_s)
        problem, finding = planted[ProblemKind.AGEING]
        assert finding.value.total == pytest.approx(problem.size, abs=0.03)
        assert "follows gallery" in " ".join(planted[ProblemKind.THERMAL][1].details)
        write_page(report, tmp_path / "report.html")
        assert (tmp_path / "report.html").stat().st_size < 5e6


@pytest.mark.slow
def test_a_healthy_month_has_an_empty_list(tmp_path):
    month = write_month(tmp_path, END_S * 10**9, seed=3, planted=False)
    report = make_report(load_config(month.config), Period(END_S - 30 * DAY_S, END_S))
    assert report.items == [] and len(report.measured) == 48 and report.notes


@pytest.mark.slow
def test_memory_does_not_grow_with_the_period(tmp_path):
    linac, hours = Linac(tmp_path, 1), 2 * 365 * 24
    drift = np.random.default_rng(0).normal(0, 0.01, hours)
    write_history(linac.history("C1"), (END_S - hours * HOUR_S) * 10**9, {RECEIVER: drift})
    peaks = []
    for days in (7, 7, 730):
        tracemalloc.start()
        linac.page(since=days)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.slow
def test_the_demo_writes_a_report_that_says_it_is_simulated(tmp_path):
    page = tmp_path / "demo.html"
    assert main(["demo", "--report", str(page)]) == 0
    text = page.read_text()
    assert "These stations are simulated" in text and 'id="item-5"' in text
