"""Takes each station of a post-mortem through the IOC's analysis, and orders what they show."""

import dataclasses
import itertools
from pathlib import Path
from typing import NamedTuple

from llrfdiag.config.schema import CONFIRM_PULSES
from llrfdiag.errors import UserError
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.linac.evidence import LOSSES, Evidence, Occasion, Shown, Sign
from llrfdiag.estimator.linac.evidence_log import EvidenceLog
from llrfdiag.estimator.linac.story import Story, tell
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.supervision.events import Event, Output
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.formats.postmortems import PostMortem
from llrfdiag.formats.pulses import open_pulses


class SavedStation(NamedTuple):
    """A station's part of the file. Its pulses are by timestamp, in order."""

    info: CaptureInfo
    pulses: dict[int, Pulse]


class Analysis(NamedTuple):
    """`content.missing` also has the stations that are `damaged` in the file."""

    content: PostMortem
    stations: dict[str, SavedStation]
    story: Story
    # The stations' and the linac's, in order, each with its pulse from the first of the trip.
    events: list[tuple[int, Event]]
    damaged: dict[str, UserError]


def _read(path: Path, name: str) -> SavedStation:
    with open_pulses(path, station=name) as recording:
        assert recording.capture
        return SavedStation(recording.capture, {it.time_ns or 0: it.pulse for it in recording})


def replay(
    station: SavedStation, occasion: Occasion, id_mask: int = 0
) -> tuple[Evidence, list[Event]]:
    """What a station's pulses alone show. Without a calibration they show nothing, as live."""
    (info, pulses), log, outputs = station, EvidenceLog(id_mask), list[Output]()
    steps_s = [1e-9 * (later - earlier) for earlier, later in itertools.pairwise(pulses)]
    around = Circumstances(min((it for it in steps_s if it > 0), default=1.0))
    channels = next(iter(pulses.values())).names
    supervisor = Supervisor(info.cavity_name, info.limits, CONFIRM_PULSES, channels, around)
    analyzer = info.calibration and Analyzer(info.cavity, info.calibration)
    for time_ns, pulse in pulses.items():
        judged = judge(analyzer.analyze(pulse), info.limits) if analyzer else None
        log.pulse(time_ns, None, judged)
        if judged:
            outputs += supervisor.step(judged, 1e-9 * time_ns, time_ns)
            outputs += supervisor.tick(1e-9 * time_ns, time_ns)
    outputs += supervisor.close()
    for output in outputs:
        log.take(output)
    # A fault that the first pulse has may have stood for days.
    evidence, first_ns = log.evidence(info.cavity, occasion), next(iter(pulses))
    signs = [it for it in evidence.signs if (it.shown, it.time_ns) != (Shown.FAULT, first_ns)]
    return evidence._replace(signs=tuple(signs)), [it for it in outputs if isinstance(it, Event)]


def _joined(found: Evidence, live: Evidence) -> Evidence:
    """The waveforms decide what a saved pulse shows, and when. The IOC saw all that lies beyond.

    That includes the pulses which tell a trip from a length that the operators had set.
    """
    diagnosed = {time_ns for time_ns, state in live.pulses if state}
    within = [it for it in found.signs if it.is_cut or it.shown in LOSSES]

    def is_told(sign: Sign) -> bool:
        return any(
            it.time_ns < sign.time_ns <= it.until_ns and it.is_cut == sign.is_cut
            for it in live.signs
        )

    signs = {(it.time_ns, it.part, it.after_ns): it for it in live.signs}
    for it in within:
        old = signs.get((it.time_ns, None, 0))
        was_set = it.shown not in LOSSES and it.time_ns in diagnosed and not old
        if not (was_set or is_told(it)):
            until_ns = max(it.until_ns, old.until_ns if old else 0)
            signs[it.time_ns, None, 0] = it._replace(until_ns=until_ns)
    pulses = tuple(sorted((dict(live.pulses) | dict(found.pulses)).items()))
    return live._replace(pulses=pulses, signs=tuple(signs.values()))


def analyse(path: Path, content: PostMortem) -> Analysis:
    """A station whose pulses are not in the file counts with what the IOC had made of them."""
    stations, damaged, evidence, events = {}, {}, dict(content.evidence), []
    for name in content.saved:
        try:
            stations[name] = _read(path, name)
        except UserError as error:
            damaged[name] = error
            continue
        live = evidence.get(name)
        found, own = replay(stations[name], content.occasion, live.id_mask if live else 0)
        evidence[name] = _joined(found, live) if live else found
        events += own
    missing = {**content.missing, **dict.fromkeys(damaged, "its pulses are damaged in the file")}
    story = tell(content.layout, evidence, content.occasion, missing)
    ranks = {name: rank for rank, name in enumerate(story.event.cavities)}
    pulses = [(story.order.clocks[it.station].pulse(it.time_ns), it) for it in events]
    numbered = [(pulse - story.order.first_pulse, it) for pulse, it in pulses] + [(0, story.event)]
    numbered.sort(key=lambda pair: (pair[0], ranks.get(pair[1].station, len(ranks))))
    content = dataclasses.replace(content, missing=missing)
    return Analysis(content, stations, story, numbered, damaged)
