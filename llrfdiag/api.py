"""The Python API: the commands `analyze`, `calibrate`, `trends` and `events` as functions."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from llrfdiag.config import Config, config_from_dict, load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.formats.calibrations import CalibrationRecord
from llrfdiag.formats.pulses import PulseSource
from llrfdiag.offline.archive.span import source_of
from llrfdiag.offline.calibrating import choose_calibration, make_calibration, write_calibration
from llrfdiag.offline.histories import Histories, event_rows, span_of
from llrfdiag.offline.hourly import hourly_rows
from llrfdiag.offline.job import open_job
from llrfdiag.offline.result import Result
from llrfdiag.offline.results import results_of
from llrfdiag.offline.spectrum import spectrum

__all__ = ["Result", "analyze", "calibrate", "events", "spectrum", "trends"]

_log = logging.getLogger(__name__)
_FileName = str | PathLike[str]


def _config(config: _FileName | Mapping[str, Any]) -> Config:
    return config_from_dict(config) if isinstance(config, Mapping) else load_config(config)


def analyze(
    config: _FileName | Mapping[str, Any],
    pulses: PulseSource | None = None,
    *,
    cavity: str | None = None,
    calibration: CalibrationRecord | _FileName | None = None,
    traces: bool = False,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
) -> Iterator[Result]:
    """Diagnose recorded pulses, one at a time.

    `config` is a YAML file or a dict with its keys. `pulses` is a pulse file, a dict of the
    arrays that one would hold, or an Archiver Appliance's URL with `start` and `end`. A capture
    may be given alone, in place of both. `calibration` is a file or what `calibrate` returned.
    A mistake in any of them raises `UserError` during the iteration. Give the pulses in their
    order, since the beam's phase and a lasting misfit are followed from one to the next.
    """
    settings, pulses = (None, config) if pulses is None else (_config(config), pulses)
    with open_job(settings, source_of(pulses, start, end), cavity) as job:
        named = Path(calibration) if isinstance(calibration, str | PathLike) else calibration
        yield from results_of(job, choose_calibration(job, named), traces)
        job.warn_of_left_out()


def calibrate(
    config: _FileName | Mapping[str, Any],
    pulses: PulseSource,
    *,
    cavity: str | None = None,
    output: _FileName | None = None,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
) -> CalibrationRecord:
    """Calibrate from the first usable pulses, and save the result if `output` names a file.

    The state of the station in those pulses becomes the zero of every drift.
    """
    with open_job(_config(config), source_of(pulses, start, end), cavity) as job:
        record = make_calibration(job)
    if output is not None:
        write_calibration(Path(output), record)
    return record


def trends(
    config: _FileName | Mapping[str, Any],
    *,
    cavity: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
) -> list[dict[str, Any]]:
    """The rows of `llrfdiag trends --csv`, with None for what is not known. Raises UserError."""
    settings = _config(config)
    histories = Histories(settings, cavity, _log.warning, linac=False)
    rows = list(hourly_rows(settings, histories, span_of(since, until)))
    histories.raise_failures()
    return rows


def events(
    config: _FileName | Mapping[str, Any],
    *,
    cavity: str | None = None,
    since: str | datetime | None = None,
    until: str | datetime | None = None,
    kind: str | Iterable[str] | None = None,
) -> list[dict[str, Any]]:
    """The objects of `llrfdiag events --json`, of one kind, several or all. Raises UserError."""
    kinds = {it.lower() for it in ([kind] if isinstance(kind, str) else kind or ())}
    if unknown := kinds - set(EventKind):
        raise UserError(f"{min(unknown)!r} is no kind of event; there are {', '.join(EventKind)}")
    histories = Histories(_config(config), cavity, _log.warning, linac=True)
    rows = list(event_rows(histories, span_of(since, until), kinds))
    histories.raise_failures()
    return rows
