"""The page in Chromium: on a screen, on a phone, without its styles and on paper."""

import subprocess

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.linac.order import Finding
from llrfdiag.hwsim.month import write_month
from llrfdiag.report.page import write_page
from llrfdiag.report.period import WEEK_S, Period
from llrfdiag.report.ranking import make_report
from tests.report.browser import chromium, opened
from tests.report.linac import AGO, DETUNING, END_S, RECEIVER, Linac, event, linac_trip

pytestmark = pytest.mark.browser
MARKUP = """</title></style></svg>"'><script>alert(1)</script><img src=x> &amp; {{ 7 * 7 }} Ω"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    """The page of the simulated month's last week, and the stations with planted problems."""
    folder = tmp_path_factory.mktemp("month")
    written = write_month(folder, END_S * 10**9)
    report = make_report(load_config(written.config), Period(END_S - WEEK_S, END_S))
    write_page(report, folder / "report.html")
    return folder / "report.html", {it.cavity for it in written.problems}


def test_it_opens_with_the_list_and_needs_nothing_else(browser, month):
    path, planted = month
    page, others = opened(browser, path, java_script_enabled=False)
    assert set(page.locator(".item .who").all_inner_texts()) == planted
    last = page.locator(".item").last.bounding_box()
    assert last["y"] + last["height"] < 1000
    name = page.locator(".item .who").first.inner_text()
    page.locator(".item .who a").first.click()
    heading = page.locator("article:target h3")
    assert heading.inner_text().startswith(name) and 0 <= heading.bounding_box()["y"] < 900
    assert others == [] and page.locator("script").count() == 0


@pytest.mark.parametrize("width", [380, 760, 1400])
def test_nothing_runs_over_the_edge(browser, month, width):
    page, _ = opened(browser, month[0], width)
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_the_list_reads_the_same_in_a_mail_without_styles_or_pictures(browser, month):
    page, _ = opened(browser, month[0])
    before = page.locator("#list p").all_inner_texts()
    page.evaluate("document.querySelectorAll('style, svg').forEach(it => it.remove())")
    assert page.locator("#list p").all_inner_texts() == before and len(before) >= 15


def test_a_chart_draws_a_value_where_its_limit_and_its_time_say(browser, tmp_path):
    linac = Linac(tmp_path, 1)
    # It stands on its upper limit from the start of 29 May, and is not known before.
    linac.write("C1", {RECEIVER: np.where(AGO < 3, 1.04, np.nan)})
    linac.page()
    figure = opened(browser, tmp_path / "report.html")[0].locator(".item figure")

    def box(selector):
        return figure.locator(selector).last.evaluate("it => it.getBoundingClientRect().toJSON()")

    line, limit, tick = box("path.mean"), box("line.minor"), box("text:text('29 May')")
    assert line["bottom"] == pytest.approx(limit["top"], abs=2.5)
    assert line["left"] == pytest.approx((tick["left"] + tick["right"]) / 2, abs=1.5)
    assert line["right"] == pytest.approx(limit["right"], abs=1.5)


def test_the_first_printed_page_has_the_whole_list(browser, month, tmp_path):
    path, planted = month
    opened(browser, path)[0].pdf(path=tmp_path / "report.pdf", format="A4")
    command = ["pdftotext", "-layout", tmp_path / "report.pdf", "-"]
    pages = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\f")
    assert all(name in pages[0].partition("Also seen")[0] for name in planted)
    # No station is split or cut off, and two share a sheet.
    assert all(it.count("Minor limits") == it.count("Events:") for it in pages)
    assert sum(it.count("Minor limits") for it in pages) == 48 and len(pages) < 32


def test_names_and_texts_stay_text(browser, tmp_path):
    group = {MARKUP: {"shares": "cooling", "cavities": ["C1", "C2", "C3"]}}
    (folder := tmp_path / "<b>&").mkdir()
    linac, swing = Linac(folder, 5, group), np.random.default_rng(0).normal(size=AGO.size)
    for name in ("C1", "C2", "C3"):
        events = [event(2, "fault", MARKUP, DETUNING, 1), event(1, MARKUP, MARKUP)]
        moves = {DETUNING: 3000 * (AGO < 2), RECEIVER: 0.1 * swing}
        linac.write(name, moves, events, context={MARKUP: (MARKUP, swing)})
    linac.history("C4")
    linac.log(
        [
            linac_trip(1, Finding.STATION, (MARKUP,), MARKUP),
            event(1, "common", MARKUP, RECEIVER, 1, (MARKUP, "C5"), **{RECEIVER: 0.5}),
        ]
    )
    linac.page()
    page, others = opened(browser, folder / "report.html")
    for place in ("#list", "#trips", "#common", "#station-1 h3", "#station-1 .link", ".events"):
        assert MARKUP in page.locator(place).first.inner_text(), place
    assert "<b>&" in page.locator("#station-4").inner_text()
    assert others == [] and page.locator("script, img").count() == 0
