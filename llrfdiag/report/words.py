"""Numbers and times as the page shows them."""

import math
from datetime import UTC, datetime

from llrfdiag.estimator.quantities import Quantity
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.report.period import DAY_S, HOUR_S

_PLURALS = {"quench": "quenches", "loss": "losses"}
# A report is about sizes near a limit, which need fewer decimals than a screen shows.
_DECIMALS = 2
_PLUS_MINUS = "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"


def count(number: int, noun: str) -> str:
    """As in "1 arc" or "3 quenches"."""
    return f"{number} {noun if number == 1 else _PLURALS.get(noun, f'{noun}s')}"


def duration(seconds: float) -> str:
    """As in "40 min", "5.5 h" or "12 days"."""
    if seconds < 60:
        return f"{seconds:.0f} s"
    if seconds < HOUR_S:
        return f"{seconds / 60:.0f} min"
    size, unit = (seconds / HOUR_S, "h") if seconds < 2 * DAY_S else (seconds / DAY_S, "days")
    return f"{size:.{int(size < 10)}f}".removesuffix(".0") + f" {unit}"


def day(time_s: float) -> str:
    """As in "5 Dec", in UTC."""
    return f"{datetime.fromtimestamp(time_s, UTC):%d %b}".lstrip("0")


def date(time_s: float) -> str:
    """As in "5 Dec 2026", in UTC."""
    return f"{day(time_s)} {datetime.fromtimestamp(time_s, UTC):%Y}"


def clock(time_s: float) -> str:
    """As in "04:14", in UTC."""
    return f"{datetime.fromtimestamp(time_s, UTC):%H:%M}"


def moment(time_s: float) -> str:
    """As in "5 Dec 2026 04:14", in UTC."""
    return f"{date(time_s)} {clock(time_s)}"


def decimals(quantity: Quantity) -> int:
    """How many a value of this quantity is shown with."""
    return min(quantity.precision, _DECIMALS)


def number(value: float, quantity: Quantity) -> str:
    """As in "+2.01"."""
    return f"{value:+z.{decimals(quantity)}f}"


def rounded(value: float, digits: int) -> str:
    """To so many significant digits, as in "2500" or "0.012"."""
    return f"{float(f'{value:.{digits}g}'):zg}"


def with_sigma(value: float, sigma: float, decimals: int = 3) -> str:
    """As in "+0.103 ± 0.004": with the decimals that the sigma needs, or else with `decimals`."""
    if not sigma > 0:
        return f"{value:+z.{decimals}f}"
    places = min(max(-math.floor(math.log10(sigma / 2)), 0), 6)
    return f"{value:+z.{places}f}{_PLUS_MINUS}{sigma:.{places}f}"


def size(value: float, quantity: Quantity, sigma: float = math.nan) -> str:
    """As in "+2.01 ± 0.02 deg"."""
    return f"{with_sigma(value, sigma, decimals(quantity))} {quantity.unit}"


def named(quantity: Quantity, text: str) -> str:
    """A size that follows its part's label, as in "Drift +2.01 deg" for the forward chain."""
    name = quantity.description.removeprefix(quantity.part.label if quantity.part else "")
    return sentence(f"{name} {text}".strip())


def sentence(text: str) -> str:
    """With a capital at its start, and the rest as it is."""
    return text[:1].upper() + text[1:]


def limits(band: Band) -> str:
    """The minor ones, as in "±0.2" or "-100 to 300"."""
    return f"±{band.high:.6g}" if band.low == -band.high else f"{band.low:.6g} to {band.high:.6g}"


def percent(share: float, places: int = 1) -> str:
    """It never rounds up to all, nor down to nothing."""
    steps = math.floor(round(100 * share * 10**places, 6))
    size = f"{steps / 10**places:g}" if steps or not share else f"under {10**-places:g}"
    return f"{size}\N{NO-BREAK SPACE}%"
