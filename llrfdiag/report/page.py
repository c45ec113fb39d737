"""A report as one HTML page. The templates escape every text."""

import time
from importlib.metadata import version
from pathlib import Path

import jinja2

from llrfdiag.errors import writing
from llrfdiag.estimator.linac.common import SHARED
from llrfdiag.formats.atomic import replacing
from llrfdiag.report import charts, drifts, words
from llrfdiag.report.finding import RECURRING, Kind, Urgency
from llrfdiag.report.log import time_of
from llrfdiag.report.ranking import Report
from llrfdiag.report.trips import Role


def summary(report: Report) -> str:
    """The page in a line."""
    if not (report.items and report.measured):
        verdict = report.doubt or "Nothing needs doing."
        return verdict[0].lower() + verdict[1:]
    first, finding = report.items[0], report.items[0].findings[0]
    items = words.count(len(report.items), "item")
    return f"{items} on the list, first {first.title}. {finding.part}: {finding.size}"


def write_page(report: Report, path: Path, simulated: bool = False) -> None:
    """Replace the file, or leave it as it was. Raises UserError."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(
        report=report,
        period=report.period,
        ticks=charts.ticks(report.period),
        # By place and not by name, which may hold any character.
        anchors={name: f"station-{at}" for at, name in enumerate(report.stations, 1)},
        words=words,
        charts=charts,
        drifts=drifts,
        time_of=time_of,
        Kind=Kind,
        Role=Role,
        Urgency=Urgency,
        RECURRING=RECURRING,
        SHARED=SHARED,
    )
    pieces = templates.get_template("page.html").generate(
        simulated=simulated, made_s=time.time(), version=version("llrfdiag")
    )
    with writing(path), replacing(path) as stream:
        stream.writelines(piece.encode(errors="replace") for piece in pieces)
