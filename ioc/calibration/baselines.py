"""Choosing a calibration's typical pulses, and keeping them for as long as it may be in force."""

import collections
import logging
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import FORWARD, Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Status
from llrfdiag.estimator.supervision.limits import faults, judge, symmetric_limits
from llrfdiag.formats.baselines import Baseline, load_baselines, save_baselines
from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.ioc.calibration.comparison import Baselines, has_beam, sure_beam_loading, thinned
from llrfdiag.ioc.calibration.store import CalibrationStore
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)


def typical_pulses(
    cavity: Cavity, calibration: Calibration, pulses: Sequence[Pulse]
) -> list[Baseline]:
    """Of the pulses that a calibration finds healthy, a typical one with beam and one without."""
    analyzer = Analyzer(cavity, calibration)
    limits = symmetric_limits(cavity.half_bandwidth_hz)
    alike = collections.defaultdict(list)
    for pulse in pulses:
        found = judge(analyzer.analyze(pulse), limits)
        # A calibration does not zero the detuning, so that may be anywhere.
        healthy = set(faults(found, limits)) <= {Location.DETUNING}
        if found.status is Status.OK and healthy:
            beam_loading = sure_beam_loading(found)
            alike[has_beam(beam_loading)].append(thinned(pulse, cavity, beam_loading))
    groups = (alike[False], alike[True], *_by_drive(alike[None]))
    return [_middle(group) for group in groups if group]


def _by_drive(pulses: list[Baseline]) -> tuple[list[Baseline], list[Baseline]]:
    """Where the beam could not be estimated, the forward wave still falls into two levels."""
    levels = [float(np.nansum(np.abs(it.points[FORWARD]))) for it in pulses]
    halfway = (min(levels, default=0) + max(levels, default=0)) / 2
    pairs = list(zip(pulses, levels, strict=True))
    return [it for it, at in pairs if at <= halfway], [it for it, at in pairs if at > halfway]


def _middle(group: list[Baseline]) -> Baseline:
    """The one whose amplitudes are nearest the median. A mean would blur a phase that jitters."""
    shape = collections.Counter(it.points.shape for it in group).most_common(1)[0][0]
    group = [it for it in group if it.points.shape == shape]
    sizes = np.abs([it.points for it in group])
    sizes[~np.isfinite(sizes)] = 0
    # This is several times faster than np.median.
    ordered = np.sort(sizes, axis=0)
    usual = (ordered[len(group) // 2] + ordered[(len(group) - 1) // 2]) / 2
    away = np.abs(sizes - usual).sum(axis=2) / np.maximum(usual.sum(axis=1), 1e-30)
    return group[int(away.sum(axis=1).argmin())]


class CalibrationPulses:
    """They are filed under their calibration's time, and so follow an undo or a restored file."""

    def __init__(self, store: CalibrationStore, folder: StateFolder, disk: Worker) -> None:
        self._store = store
        path = store.path.with_suffix(".pulses.json")
        self._kept: dict[float, list[Baseline]] = {}
        self._saver = folder.add(
            "the calibration's pulses", path, lambda: save_baselines(path, self._kept), disk
        )
        self._unreadable = ""
        try:
            self._kept = load_baselines(path)
            self._saver.stored = bool(self._kept)
        except UnreadableError as error:
            self._unreadable = str(error)
            _log.error("The calibration's pulses are not used: %s", error)

    def keep(self, pulses: list[Baseline]) -> None:
        """Take those of the calibration that has just been put in force."""
        record = self._store.record
        assert record is not None
        before_s = record.previous and record.previous.time_s
        kept = {time_s: its for time_s, its in self._kept.items() if time_s == before_s}
        self._kept = kept | {record.time_s: pulses}
        self._unreadable = ""
        self._saver.save()

    @property
    def in_force(self) -> Baselines:
        """Those of the calibration in force, or why it has none."""
        record = self._store.record
        if record and (pulses := self._kept.get(record.time_s)):
            name = f"a pulse of the calibration of {utc(record.time_s)}"
            if self._saver.problem:
                name += f" (a restart would lose it: {self._saver.problem})"
            return Baselines(name, pulses)
        if record is None:
            return Baselines("there is no calibration yet")
        why = self._unreadable or "the calibration in force was stored without a pulse"
        if not record.time_s:
            why = "the calibration is the identity, which has no pulse"
        return Baselines(f"{why}. The next calibration keeps one")
