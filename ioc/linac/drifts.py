"""The stations' values side by side: along the linac, what moved together, and the beam."""

import math
import time
from collections.abc import Callable

import numpy as np

from llrfdiag.config import Linac
from llrfdiag.estimator.linac.beam import BeamOrigin
from llrfdiag.estimator.linac.common import CommonCauses
from llrfdiag.estimator.linac.readings import KEYS, Reading, snapshot
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.linac.messages import Advice, Report
from llrfdiag.ioc.pvs.linac import ALONG
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus

_UNKNOWN = (math.nan, math.nan, -math.inf, math.inf)


def _reading(report: Report) -> Reading:
    rows = [report.values.get(key, _UNKNOWN) for key in KEYS]
    bands = [Band(low, low, high, high) for _, _, low, high in rows]
    return Reading([it[0] for it in rows], [it[1] for it in rows], bands, report.calibrated_s)


class Drifts:
    """`is_measuring` says whether a station's last values still hold."""

    def __init__(
        self, linac: Linac, records: Records, bus: Bus, is_measuring: Callable[[str], bool]
    ) -> None:
        self._linac, self._records, self._bus = linac, records, bus
        self._is_measuring = is_measuring
        self._common, self._beam = CommonCauses(linac.layout), BeamOrigin(linac.layout)
        # The reports with values since the last second, and the last of each that still holds.
        self._fresh: dict[str, Report] = {}
        self._latest: dict[str, Report] = {}
        self._out_of_service: set[str] = set()
        self._post_layout()
        self._post_findings(0, "", "", "")

    def follow(self, linac: Linac) -> None:
        """Go on with another configuration, and keep what is known of the stations that stay."""
        before, self._linac, now_ns = self._linac.layout, linac, time.time_ns()
        if (layout := linac.layout) != before:
            for name in set(before.cavities) - set(layout.cavities):
                self._fresh.pop(name, None)
                self._latest.pop(name, None)
                self._out_of_service.discard(name)
            self._post_layout()
            for finder in (self._common, self._beam):
                self._bus.publish(finder.follow(layout, now_ns))

    def take(self, name: str, report: Report) -> None:
        """Take a station's report."""
        (self._out_of_service.add if report.out_of_service else self._out_of_service.discard)(name)
        if report.values:
            self._fresh[name] = report

    def close_second(self) -> Advice:
        """Post and log what follows from this second's reports. Returns the stations' advice."""
        fresh, self._fresh, before = self._fresh, {}, self._latest
        self._latest = {
            name: it for name, it in (before | fresh).items() if self._is_measuring(name)
        }
        if before or self._latest:
            self._post_along()
        readings = {name: _reading(report) for name, report in fresh.items()}
        now = snapshot(self._linac.layout, time.time_ns(), readings, self._out_of_service)
        common, beam = self._common.step(now), self._beam.step(now)
        self._bus.publish((*common.events, *beam.events))
        self._post_findings(common.level * self._linac.declared, common.text, beam.first, beam.text)
        sentences = dict(common.advice)
        for name, text in beam.advice.items():
            sentences[name] = f"{sentences.get(name, '')} {text}".lstrip()
        return Advice(sentences=sentences)

    def _post_findings(self, level: int, common: str, first: str, beam: str) -> None:
        # The texts come first, so that a client that sees the alert finds its cause.
        for suffix, text in (("COMMON:TEXT", common), ("BEAM:TEXT", beam), ("BEAM:FIRST", first)):
            self._records[suffix].post(text)
        self._records["ALERT:COMMON"].post(level, level, AlarmStatus.STATE if level else 0)

    def _post_layout(self) -> None:
        count = len(self._linac.layout.cavities)
        self._records["ALONG:POSITION"].post(np.arange(1, count + 1, dtype="f4"))
        self._post_along()

    def _post_along(self) -> None:
        names = self._linac.layout.cavities
        table = np.full((len(names), len(ALONG), len(_UNKNOWN)), math.nan)
        for at, name in enumerate(names):
            if report := self._latest.get(name):
                table[at] = [report.values.get(it.key, _UNKNOWN) for it in ALONG]
        means, _, low, high = table.T
        with np.errstate(invalid="ignore", over="ignore"):
            for quantity, along in zip(ALONG, means, strict=True):
                self._records[f"ALONG:{quantity.pv}"].post(along.astype(np.float32))
            shares = 100 * (2 * means - high - low) / (high - low)
            worst = np.nan_to_num(np.abs(shares), nan=-1.0).argmax(axis=0)
            self._records["ALONG:LEAD"].post(shares[worst, range(len(names))].astype(np.float32))
