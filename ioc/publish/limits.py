"""Alarm limits as record fields, and the file that keeps the edited ones."""

import asyncio
import functools
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES
from llrfdiag.estimator.supervision.limit_alarm import check_band, hysteresis
from llrfdiag.estimator.supervision.limit_edits import check_field, with_write
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Band
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.formats.versioned import Format, UnreadableError
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.publish.refusals import Refusals
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import Completion, Limits
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)
_SUFFIX_OF = {pv.value: pv.suffix for pv in CAVITY_PVS.values() if pv.has_limits}
_Q_CHANGE = "loaded_q_change_percent"


def _edits(body: dict[str, Any]) -> dict[str, tuple[Band, Band]]:
    edits = {}
    for name, entry in body["limits"].items():
        if name not in LOCATION_OF:
            raise ValueError(f"no value is called {name!r}")
        configured, edited = (Band(*map(float, entry[key])) for key in ("configured", "edited"))
        check_band(edited)
        edits[name] = (configured, edited)
    return edits


# For each edited value: what the configuration said at the time, and what was put in its place.
LIMITS_FORMAT = Format("limits", max(it.since for it in ALARMED), _edits)
_FILE = "limits.json"


def limits_in_force(config: CavityConfig, folder: Path) -> dict[str, Band]:
    """Those that an IOC takes from the cavity's state folder. Raises UnreadableError."""
    edits = (LIMITS_FORMAT.load(folder / _FILE) or {}).items()
    kept = {name: edited for name, (before, edited) in edits if before == config.limits[name]}
    return config.limits | kept


class LimitFields:
    """Keeps the records' fields, the alarms and the file in step. `on_change` follows each edit."""

    def __init__(
        self,
        config: CavityConfig,
        folder: StateFolder,
        records: Records,
        bus: Bus,
        supervisor: Supervisor,
        worker: Worker,
        on_change: Callable[[], object],
        keep_fact: Callable[[str, object], object],
    ) -> None:
        self._refusals = Refusals(records["LIMITS:TEXT"], bus, keep_fact)
        self._config, self._records, self._supervisor = config, records, supervisor
        self._path = folder.path / _FILE
        self._bus, self._on_change = bus, on_change
        # What is wrong with the file that it found, or "".
        self.unreadable = ""
        self._loaded_q: float | None = None
        self._saver = folder.add("the edited limits", self._path, self._write, worker)
        self._restore()
        for name, suffix in _SUFFIX_OF.items():
            records[suffix].on_limit = functools.partial(self._edit, name, suffix)
            self._show(name)
        records["QL"].on_limit = self._edit_loaded_q
        for name, suffix in (*_SUFFIX_OF.items(), (_Q_CHANGE, "QL")):
            records[suffix].on_refused = functools.partial(self._refusals.add, name, suffix)
        self.refer_to(config.cavity.half_bandwidth_hz)

    def refer_to(self, half_bandwidth_hz: float) -> None:
        """Set the calibrated bandwidth, around which QL shows the limits of QL_CHANGE."""
        if frequency_hz := self._config.cavity.frequency_hz:
            self._loaded_q = frequency_hz / (2 * half_bandwidth_hz)
            self._show(_Q_CHANGE)

    def dismiss(self) -> None:
        """Forget the writes that were refused."""
        self._refusals.dismiss()

    def _restore(self) -> None:
        try:
            edits = LIMITS_FORMAT.load(self._path) or {}
        except UnreadableError as error:
            self.unreadable = f"The configured limits are in force, since {error}"
            _log.error("%s: %s", self._config.name, self.unreadable)
            return
        self._saver.stored = bool(edits)
        for name, (configured, edited) in edits.items():
            about = (self._config.name, _SUFFIX_OF[name], tuple(edited))
            if configured == self._config.limits[name]:
                self._supervisor.set_limits(name, edited)
                _log.info("%s: %s keeps its edited limits %s", *about)
            else:
                _log.warning("%s: %s has new limits in the configuration, in place of %s", *about)

    def _show(self, name: str) -> None:
        band = self._supervisor.limits[name]
        self._records[_SUFFIX_OF[name]].set_limits(Limits(*band), hysteresis(band))
        if name == _Q_CHANGE and (loaded_q := self._loaded_q):
            limits = Limits(*(loaded_q * (1 + percent / 100) for percent in band))
            self._records["QL"].set_limits(limits, loaded_q * hysteresis(band) / 100)

    def _edit_loaded_q(self, field: str, limit: float) -> Completion:
        assert self._loaded_q is not None
        return self._edit(_Q_CHANGE, "QL", field, round(100 * (limit / self._loaded_q - 1), 10))

    def _edit(self, name: str, written: str, field: str, limit: float) -> Completion:
        """`written` is the suffix of the record that the client wrote to."""
        field, refusals = field.lower(), self._refusals
        check_field(name, field, limit)
        band = with_write(self._supervisor.limits[name], field, limit, refusals.waiting(name))
        changes = [
            f"{_SUFFIX_OF[name]}.{field.upper()} changed from {old:g} to {new:g}"
            for field, old, new in zip(
                Band._fields, self._supervisor.limits[name], band, strict=True
            )
            if not math.isclose(old, new)
        ]
        news = f"{', '.join(changes) or 'No limit changed'} by {self._records[written].writer}"
        refusals.accepted(name, field, band, news)
        self._supervisor.set_limits(name, band)
        if changes:
            self._bus.publish(
                self._supervisor.limit_edited(LOCATION_OF[name], news, time.time_ns())
            )
        self._show(name)
        self.unreadable, done = "", asyncio.get_running_loop().create_future()
        self._saver.save(done)
        self._on_change()
        return done

    def _write(self) -> None:
        edits = {
            key: {"configured": list(self._config.limits[key]), "edited": list(edited)}
            for key, edited in self._supervisor.limits.items()
            if edited != self._config.limits[key]
        }
        # Each later version only adds a value. Without it, an older release can use the edits.
        version = max((QUANTITIES[name].since for name in edits), default=1)
        LIMITS_FORMAT.save(self._path, {"limits": edits}, version)
