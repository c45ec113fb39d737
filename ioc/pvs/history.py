"""The PVs of what a cavity remembers: its events, its trends and their forecasts."""

from llrfdiag.ioc.history.week import DAY, WEEK
from llrfdiag.ioc.pvs.kinds import Kind, Pv, text_pv
from llrfdiag.ioc.pvs.values import FORECAST, VALUE_PVS

ALARMED_PVS = tuple(pv for pv in VALUE_PVS if pv.has_limits)
# The minutes in one point of a week.
WEEK_STEP = 10
# A day ends with one more point, the last second's, so that a new fault shows at once.
_DAY_POINTS, _WEEK_POINTS = DAY + 1, WEEK // WEEK_STEP
# Served over PV Access alone.
EVENT_TABLE = "EVENTS:TABLE"
EVENT_COLUMNS = ("time", "kind", "faults", "text", "capture")


def _plots(suffix: str, about: str, units: str, precision: int) -> list[Pv]:
    shown = units, precision
    return [
        Pv(f"{suffix}:DAY", Kind.ARRAY, f"{about} over a day", *shown, length=_DAY_POINTS),
        Pv(f"{suffix}:WEEK", Kind.ARRAY, f"{about} over a week", *shown, length=_WEEK_POINTS),
    ]


def _forecast(pv: Pv) -> list[Pv]:
    rate = (f"{pv.description}, its trend", f"{pv.units}/h", pv.precision)
    left = (f"{pv.description}, time to limit", "h", 1)
    return [
        Pv(f"{pv.suffix}:RATE", Kind.FLOAT, *rate, archived=True),
        Pv(f"{pv.suffix}:TIME_TO_LIMIT", Kind.FLOAT, *left, archived=True),
        text_pv(f"{pv.suffix}:FORECAST", "The trend in words, or why it has none", length=200),
    ]


HISTORY_PVS = (
    text_pv("EVENTS", "The latest events, newest first", length=8192),
    text_pv("FAULT:LAST:TEXT", "The last fault or loss, and how often"),
    Pv("ARCS", Kind.COUNT, "Arcs since the history began", archived=True),
    Pv("ARCS:HOUR", Kind.COUNT, "Arcs in the last hour"),
    Pv(
        "LEAD",
        Kind.ENUM,
        "The value that is worst off",
        states=tuple(pv.suffix for pv in ALARMED_PVS),
    ),
    text_pv("LEAD:TEXT", "That value in words, with its sigma", length=100),
    Pv("LEAD:NAME", Kind.STRING, "Its name in words"),
    Pv("LEAD:VALUE", Kind.FLOAT, "The number in LEAD:TEXT", precision=3),
    Pv("LEAD:SIGMA", Kind.FLOAT, "The sigma in LEAD:TEXT", precision=3),
    Pv("LEAD:SHARE", Kind.FLOAT, "That value against its minor limit", "%", 0),
    Pv("LEAD:MAJOR", Kind.FLOAT, "Likewise, the major limit on its side", "%", 0),
    *_plots("LEAD", "LEAD:SHARE", "%", 0),
    Pv("TREND:HOURS", Kind.ARRAY, "The time of each point of a day", "h", 2, length=_DAY_POINTS),
    Pv("TREND:DAYS", Kind.ARRAY, "The time of each point of a week", "d", 2, length=_WEEK_POINTS),
    *(plot for pv in ALARMED_PVS for plot in _plots(pv.suffix, pv.suffix, pv.units, pv.precision)),
    *(part for pv in VALUE_PVS if pv.suffix in FORECAST for part in _forecast(pv)),
)
