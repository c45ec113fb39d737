"""The Python API: the commands `analyze` and `calibrate` as functions."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from llrfdiag.config import Config, config_from_dict, load_config
from llrfdiag.formats.calibrations import CalibrationRecord
from llrfdiag.formats.pulses import PulseSource
from llrfdiag.offline.archive.span import source_of
from llrfdiag.offline.calibrating import choose_calibration, make_calibration, write_calibration
from llrfdiag.offline.job import open_job
from llrfdiag.offline.result import Result
from llrfdiag.offline.results import results_of
from llrfdiag.offline.spectrum import spectrum

__all__ = ["Result", "analyze", "calibrate", "spectrum"]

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
    A mistake in any of them raises `UserError` during the iteration.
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
