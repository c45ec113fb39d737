"""Which calibration is in force, the one before it, and their file."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.acceptance.new_zero import shifted
from llrfdiag.estimator.acceptance.procedure import Accepted
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.quantities import Location
from llrfdiag.formats.calibrations import (
    CalibrationRecord,
    followed_settings,
    load_calibration,
    load_named_calibration,
    save_calibration,
    stored_calibration_path,
)
from llrfdiag.formats.versioned import UnreadableError, keep_copy
from llrfdiag.ioc.storage.folder import StateFolder
from llrfdiag.ioc.storage.renaming import former_names
from llrfdiag.ioc.storage.worker import Worker

_log = logging.getLogger(__name__)


def configured_calibration(config: CavityConfig) -> CalibrationRecord | None:
    """The calibration that the configuration names. The identity has the time 0."""
    if config.calibration == "auto":
        return None
    if not isinstance(config.calibration, Path):
        identity = Calibration.identity(config.cavity)
        return replace(CalibrationRecord.made_now(config, identity), time_s=0.0)
    named = load_named_calibration(config.calibration, config, carry=False)
    own = CalibrationRecord.made_now(config, named.calibration)
    # What follows a PV stays as it was at the calibration, which is carried on from there.
    timing = {k: t for k, t in named.settings.items() if k in followed_settings(config)}
    return replace(
        own, time_s=named.time_s, settings=own.settings | timing, accepted=named.accepted
    )


class CalibrationStore:
    """Never replaces by itself a file that it cannot use: that would hide every drift.

    Whoever changes `record` then tells `saver`.
    """

    def __init__(
        self,
        config: CavityConfig,
        folder: StateFolder,
        worker: Worker,
        on_saved: Callable[[], object],
    ) -> None:
        self._config = config
        self.record = configured_calibration(config)
        # Why the stored calibration is not used, or "".
        self.unusable = ""
        self._other_settings = False
        self.path = stored_calibration_path(folder.path.parent, config.name)
        if self.record:
            # One made on top of a configured calibration holds for as long as that is configured.
            base = f"{self.record.time_s:.0f}" if self.record.time_s else "identity"
            self.path = self.path.with_name(f"calibration-after-{base}.json")
        self.saver = folder.add("the calibration", self.path, self._write, worker, on_saved)
        self._restore()

    def adopt(
        self, calibration: Calibration, config: CavityConfig, zeroed: dict[str, float]
    ) -> None:
        """Put in force one that was made with `config`, and keep the present one for `undo`."""
        self._replace(replace(CalibrationRecord.made_now(config, calibration), zeroed=zeroed))

    def accept(self, part: Location, outcome: Accepted, config: CavityConfig) -> None:
        """Give a part the zero that was found with `config`. The present one is kept for `undo`."""
        record = self.record
        assert record is not None
        if not record.time_s:
            record = replace(CalibrationRecord.made_now(config, record.calibration), time_s=0.0)
        if outcome.reshaped:
            record, made = record.carried_to(config), outcome.calibration
        else:
            # Each carrying costs accuracy, so what is stored stays with the timing it was made for.
            made = shifted(record.calibration, outcome.shift)
        self._replace(record.accepting(part, made, outcome.zeroed))

    def add_reference(self, source: Calibration) -> None:
        """Give the one in force the reference's zero of `source`. An undo stays what it was."""
        assert self.record is not None
        self.record = self.record.with_reference_of(self._config, source)

    def undo(self) -> None:
        """Swap the calibration in force with the one before. Raises ValueError."""
        if self.record is None or self.record.previous is None:
            raise ValueError("there is no calibration before this one")
        self._replace(self.record.previous)

    def _restore(self) -> None:
        try:
            stored = load_calibration(self.path)
        except UnreadableError as error:
            self.unusable = str(error)
        else:
            stored = stored and stored.renamed(self._config, former_names(self.path.parent))
            followed = followed_settings(self._config)
            if stored and (differences := stored.differences(self._config, followed)):
                self._other_settings = True
                self.unusable = f"{self.path} is for other settings: {'; '.join(differences)}"
            elif stored:
                self.record, self.saver.stored = self._renewed(stored), True
        if self.unusable:
            _log.error(
                "%s: the stored calibration is not used: %s", self._config.name, self.unusable
            )

    def _renewed(self, stored: CalibrationRecord) -> CalibrationRecord:
        """For the bandwidth and coupling that are configured now, which the identity takes up."""
        previous = stored.previous and self._renewed(stored.previous)
        record = stored if stored.time_s else self.record or stored
        record = record.without_mended_warning(self._config).for_reference_of(self._config)
        return replace(record, previous=previous)

    def _replace(self, record: CalibrationRecord) -> None:
        previous = self.record and replace(self.record, previous=None)
        self.record, self.unusable = replace(record, previous=previous), ""

    def _write(self) -> None:
        assert self.record is not None
        # save_calibration itself sets aside a file that it cannot read.
        if self._other_settings and self.path.exists():
            _log.warning("%s is kept as %s", self.path, keep_copy(self.path).name)
        self._other_settings = False
        save_calibration(self.path, self.record)
