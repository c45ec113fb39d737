"""The maintenance list, and what else the page says of the linac as a whole."""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from llrfdiag.config import Config
from llrfdiag.estimator.linac.layout import LINAC, Layout
from llrfdiag.estimator.linac.order import Finding as TripFinding
from llrfdiag.report import drifts, incidents, words
from llrfdiag.report.common import Move, moves, take_common, with_ends
from llrfdiag.report.finding import Finding, Item, Kind, Urgency, recurrence
from llrfdiag.report.period import Period
from llrfdiag.report.station import Station, read_linac, read_station
from llrfdiag.report.trips import LinacTrip, Role, linac_trips

# What was measured for less than this share of the period is not called healthy.
_ENOUGH = 0.5
# The trips that RF began and that count against no station: how they went, and what to inspect.
_UNBLAMED = {
    TripFinding.TIE: (
        "in which several stations failed at once",
        "Inspect the interlock, and what else those stations share.",
    ),
    TripFinding.UNDECIDED: (
        "whose order is not known, since the stations' clocks disagree",
        "Check the clocks of the stations' LLRF, so that the next trip can be put in order.",
    ),
}


@dataclass(frozen=True)
class Report:
    """All that the page shows."""

    prefix: str
    period: Period
    layout: Layout
    stations: Mapping[str, Station]
    # The maintenance list, and what was seen but needs nothing done.
    items: Sequence[Item]
    notes: Sequence[Item]
    trips: Sequence[LinacTrip]
    moves: Sequence[Move]
    # Why the linac's trips and common causes are not known, or "".
    linac_unknown: str

    @property
    def measured(self) -> list[Station]:
        """The stations of which any value is known in the period."""
        return [it for it in self.stations.values() if it.values]

    @property
    def read(self) -> int:
        """How many of the stations' histories could be read."""
        return sum(it.read for it in self.stations.values())

    @property
    def measured_share(self) -> float:
        """Of the period, on average over all stations."""
        return statistics.fmean(map(self.share_of, self.stations.values()))

    def share_of(self, station: Station) -> float:
        """For how much of the period it was measured."""
        return min(station.times.measured_s / self.period.length_s, 1)

    def is_known(self, station: Station) -> bool:
        """Whether it was measured for long enough to be called healthy."""
        return self.share_of(station) >= _ENOUGH

    @property
    def doubt(self) -> str:
        """Why an empty list does not show that all is well, as the page's verdict; or ""."""
        measured = self.measured
        if not measured:
            return "Nothing is known of this period: no station was measured in it."
        if unknown := len(self.stations) - len(measured):
            with_data = f"{words.count(len(measured), 'station')} with data"
            others = f"nothing is known of the other {unknown}"
            return f"Nothing needs doing at the {with_data}, and {others}."
        if self.measured_share < _ENOUGH:
            return "Most of this period is not known. In the rest, nothing needed doing."
        if brief := sum(not self.is_known(it) for it in measured):
            who = f"{words.count(brief, 'station')} {'was' if brief == 1 else 'were'}"
            return f"Nothing was found, but {who} measured for under half of this period."
        return ""

    @property
    def problems(self) -> list[str]:
        """Each file that could not be read."""
        listed = (it for item in self.items for it in item.findings)
        return [it.size for it in listed if it.kind is Kind.UNREADABLE]

    def total(self, kind: str) -> int:
        """How many events of this kind the stations logged."""
        return sum(it.log.counts[kind] for it in self.stations.values())

    def roles(self) -> dict[str, Counter[Role]]:
        """For each station that tripped, how often in each role. The most often first leads."""
        found = {name: Counter(it.role for it in at.trips) for name, at in self.stations.items()}
        return dict(
            sorted(
                (pair for pair in found.items() if pair[1]),
                key=lambda pair: -pair[1][Role.FIRST] - pair[1][Role.UNORDERED],
            )
        )

    def alike_times(self) -> list[tuple[list[str], tuple[str, ...]]]:
        """Stations whose times read the same, with those times. The longest in alarm lead."""
        rows: dict[tuple[str, ...], list[str]] = {}
        read = (it for it in self.stations.values() if it.read)
        for it in sorted(read, key=lambda it: it.times.shown, reverse=True):
            texts = tuple(words.duration(s) if s >= 1 else "\N{EN DASH}" for s in it.times.shown)
            rows.setdefault(texts, []).append(it.name)
        order = list(self.stations).index
        return [(sorted(names, key=order), texts) for texts, names in rows.items()]

    def places(self, name: str) -> list[tuple[int, Item]]:
        """The items that are about this station, with their numbers."""
        return [(at, it) for at, it in enumerate(self.items, 1) if name in it.stations]


def _of_linac(trips: Sequence[LinacTrip], problem: str, period: Period) -> Iterator[Finding]:
    if problem:
        yield incidents.unreadable(problem)
    for finding, (how, inspect) in _UNBLAMED.items():
        if alike := [it for it in trips if it.finding is finding]:
            times_s = [it.time_s for it in alike]
            yield Finding(
                recurrence(times_s, period, Urgency.THIS_WEEK),
                Kind.TRIPS,
                len(alike),
                "Trips",
                f"{words.count(len(alike), 'trip')} {how}",
                incidents.last_words(times_s, period),
                inspect,
                (f"The last: {alike[-1].text}",),
                times_s=times_s,
            )


def _split(items: Sequence[Item], listed: bool) -> list[Item]:
    """Each item with only the findings that are listed, or only those that are noted."""
    kept = []
    for item in items:
        found = (it for it in item.findings if (it.urgency is not Urgency.NOTE) == listed)
        if findings := sorted(found, key=lambda it: it.rank):
            kept.append(item._replace(findings=tuple(findings)))
    return sorted(kept, key=lambda it: it.findings[0].rank)


def make_report(config: Config, period: Period) -> Report:
    """Read the histories, one at a time. A file that cannot be read becomes an item."""
    layout = config.linac.layout
    entries, problem = read_linac(config.state_dir)
    trips = linac_trips(entries or (), period)
    stations = {
        name: read_station(config.state_dir, cavity, period, trips)
        for name, cavity in config.cavities.items()
    }
    for station in stations.values():
        station.alone = len(stations) == 1
    seen = with_ends(moves(entries or (), period), stations, period)
    rules = (drifts.of_parts, incidents.of_trips_and_losses, incidents.of_gaps)
    findings = {
        name: [finding for rule in rules for finding in rule(station, period)]
        for name, station in stations.items()
    }
    items = take_common(findings, seen, stations, layout, period)
    items += [Item(name, (name,), tuple(found)) for name, found in findings.items()]
    items.append(Item(LINAC, (), tuple(_of_linac(trips, problem, period))))
    unknown = problem or "The linac has no history here." * (entries is None)
    listed, noted = _split(items, listed=True), _split(items, listed=False)
    return Report(config.prefix, period, layout, stations, listed, noted, trips, seen, unknown)
