"""A post-mortem's story as text, as a table and as JSON."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

from llrfdiag.estimator.linac.evidence import Why
from llrfdiag.estimator.linac.order import Placed
from llrfdiag.estimator.linac.story import by_reason, what
from llrfdiag.estimator.supervision.wording import onset_in_words
from llrfdiag.offline.postmortem.analysis import Analysis
from llrfdiag.offline.spreadsheet import print_row
from llrfdiag.offline.times import iso

_WIDTH = 100
_KEYS = (
    *("step", "cavity", "shown", "text", "pulse", "time"),
    *("began_s", "began_sigma_s", "rf_end_s", "rf_end_sigma_s"),
)


def heading(analysis: Analysis) -> str:
    """When it was made, and why."""
    why, time_ns, source, _ = analysis.content.occasion
    cause = {
        Why.TRIP: f"a trip of {source or 'a station'}",
        Why.TRIP_PV: f"the trip PV {source}".strip(),
        Why.BUTTON: f"a request by {source}" if source else "a request",
    }[why]
    return f"Post-mortem of {iso(time_ns)}, saved for {cause}"


def _row(step: int | None, it: Placed, first_pulse: int) -> dict[str, Any]:
    sign, sigma_s = it.sign, it.sigma_s if math.isfinite(it.time_s) else math.nan
    times = (it.time_s, sigma_s, sign.rf_end_s, sign.rf_end_sigma_s)
    cells = (
        step,
        it.station,
        sign.shown.value,
        what(it),
        it.pulse - first_pulse,
        iso(sign.time_ns),
    )
    return dict(
        zip(_KEYS, (*cells, *(t if math.isfinite(t) else None for t in times)), strict=True)
    )


def _sequence(analysis: Analysis) -> list[dict[str, Any]]:
    order = analysis.story.order
    steps = enumerate((*order.steps, *order.later), 1)
    return [_row(number, it, order.first_pulse) for number, step in steps for it in step]


def to_dict(analysis: Analysis) -> dict[str, Any]:
    """What `--json` prints."""
    content, story, order = analysis.content, analysis.story, analysis.story.order
    return {
        "time": iso(story.event.time_ns),
        "why": content.occasion.why.value,
        "source": content.occasion.source,
        "finding": order.finding.value,
        "first": list(order.first),
        "text": story.text,
        "sequence": _sequence(analysis),
        "beam_lost": [_row(None, it, order.first_pulse) for it in order.beam],
        "earlier": [_row(None, it, order.first_pulse) for it in order.earlier],
        "unseen": dict(order.unseen),
        "not_saved": dict(content.missing),
        "clock_offsets_s": {name: it.offset_s for name, it in order.clocks.items() if it.disagrees},
        "cavities": list(content.layout.cavities),
        "ioc_text": content.text,
    }


def print_sequence_csv(analysis: Analysis) -> None:
    """A row for each station that failed, in order."""
    print_row(_KEYS)
    for row in _sequence(analysis):
        print_row(row.values())


def _paragraphs(analysis: Analysis) -> Iterator[str]:
    content, story = analysis.content, analysis.story
    yield f"{heading(analysis)}."
    yield ""
    yield from story.sentences
    if content.missing:
        yield f"The file lacks the waveforms of {by_reason(content.missing, content.layout)}."
    # Its words may differ by a rounded time, or be those of another release.
    if content.text and content.text.partition(":")[0] != story.text.partition(":")[0]:
        yield f"At the time, the IOC said: {content.text}"


def print_story(analysis: Analysis, table: bool) -> None:
    """The story, and if `table`, a line for each station that failed."""
    for paragraph in _paragraphs(analysis):
        print(textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ", break_on_hyphens=False))
    if not (table and (rows := _sequence(analysis))):
        return

    def time(row: dict[str, Any], key: str) -> str:
        time_s, sigma_s = row[f"{key}_s"], row[f"{key}_sigma_s"]
        return "-" if time_s is None else onset_in_words(time_s, sigma_s or math.nan)

    lines = [("step", "cavity", "pulse", "began", "RF ended", "what it showed")]
    lines += (
        (
            str(it["step"]),
            it["cavity"],
            str(it["pulse"]),
            time(it, "began"),
            time(it, "rf_end"),
            it["text"],
        )
        for it in rows
    )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
