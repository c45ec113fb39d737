"""The words for how a station's values follow its context PVs."""

import statistics
from collections.abc import Mapping
from typing import NamedTuple

from llrfdiag.estimator.context_link import Link, find_links
from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import QUANTITIES, Quantity
from llrfdiag.ioc.history.reading import Context
from llrfdiag.report import words
from llrfdiag.report.period import DAY_S, HOUR_S

# Links are sought in so much time before the end, whatever the period. A week is seldom enough.
LINK_S = 30 * DAY_S


class Following(NamedTuple):
    """A link, with the share of the value's variance that it explains."""

    share: float
    text: str


def _text(quantity: Quantity, name: str, unit: str, link: Link) -> str:
    size = words.with_sigma(link.coefficient, link.sigma)
    lag = words.with_sigma(link.lag_s / HOUR_S, link.lag_sigma_s / HOUR_S).lstrip("+")
    alike = f" {in_words(link.alike)} would fit as well." if link.alike else ""
    return (
        f"{quantity.description} follows {name} by {size} {quantity.unit} for each"
        f" {unit or 'unit'}, with a lag of {lag} h. That explains {words.percent(link.share, 0)}"
        f" of its variance, and leaves {words.rounded(link.left_rms, 2)} {quantity.unit}"
        f" rms.{alike}"
    )


def read_links(
    values: dict[str, FloatArray], context: Mapping[str, Context]
) -> tuple[dict[str, list[Following]], list[str]]:
    """By key the links, and why a PV has none. All are hourly means up to the period's end."""
    hours = LINK_S // HOUR_S
    found = find_links(
        {key: it[-hours:] for key, it in values.items()},
        {name: it.mean[-hours:] for name, it in context.items()},
        HOUR_S,
    )
    links = {
        key: [
            Following(link.share, _text(QUANTITIES[key], name, context[name].unit, link))
            for name, link in by_name.items()
            if link.linked
        ]
        for key, by_name in found.items()
    }
    remarks = []
    for name in context:
        reasons = [by_name[name].reason for by_name in found.values()]
        if reasons and all(reasons):
            remarks.append(f"No value is shown to follow {name}: {statistics.mode(reasons)}.")
    return links, remarks
