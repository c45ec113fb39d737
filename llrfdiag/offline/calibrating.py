"""Which calibration recorded pulses get, and making one from them. State is only ever read."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from llrfdiag.errors import UserError, writing
from llrfdiag.estimator.calibrated.checks import checks
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.batch import Batch, ReferenceBatch
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.calibration.reference import with_reference
from llrfdiag.estimator.calibration.selection import CalibrationError
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.supervision.checks import disagreements
from llrfdiag.formats.calibrations import (
    CalibrationRecord,
    followed_settings,
    load_calibration,
    load_named_calibration,
    save_calibration,
    stored_calibration_path,
)
from llrfdiag.offline.job import Job, names_of
from llrfdiag.offline.outputs import warn_of_misleading_name

_log = logging.getLogger(__name__)


class CannotCalibrate(UserError):
    """No calibration can be made from the recording. `pulse` is the first one that was tried."""

    def __init__(self, message: str, pulse: Pulse) -> None:
        super().__init__(message)
        self.pulse = pulse

    def __reduce__(self) -> tuple[type, tuple[str, Pulse]]:
        return type(self), (str(self), self.pulse)


class _NoUsablePulse(CannotCalibrate):
    """Every pulse is corrupt or has no RF."""


def _announced(job: Job, calibration: Calibration, origin: str) -> Calibration:
    _log.info("calibration: %s", origin)
    for warning in (*calibration.warnings, *disagreements(checks(job.config.cavity, calibration))):
        _log.warning("calibration: %s", warning)
    return calibration


def make_calibration(job: Job) -> CalibrationRecord:
    """Calibrate from the pulses that the IOC would take, if the recording came to it live."""
    cavity, label = job.config.cavity, job.recording.label
    batch = Batch()
    for pulse, time_ns in job.recording:
        batch.add(pulse, time_ns, usable=screen(cavity, pulse) is None)
        if batch.full:
            break
    if not batch.pulses:
        first = next(job.diagnose(None, traces=False))
        message = f"{label}: no pulse is usable for a calibration: {first.diagnosis.reason}"
        raise _NoUsablePulse(message, first.pulse())
    try:
        calibration = calibrate(cavity, batch.pulses)
    except CalibrationError as error:
        raise CannotCalibrate(f"{label}: cannot calibrate: {error}", batch.pulses[0]) from None
    first_pulses = (
        "usable pulse" if calibration.pulses == 1 else f"{calibration.pulses} usable pulses"
    )
    origin = f"made from the first {first_pulses} of {label}; drifts are 0 there"
    _announced(job, calibration, origin)
    return CalibrationRecord.made_now(job.config, calibration)


def write_calibration(path: Path, record: CalibrationRecord) -> None:
    """Save a calibration where the user asked for it."""
    warn_of_misleading_name(path, ".json")
    with writing(path):
        save_calibration(path, record)


def _from_record(job: Job, record: CalibrationRecord, origin: str) -> Calibration:
    if record.cavity_name not in names_of(job.config, job.state_dir):
        _log.warning("%s was made for %s, not %s", origin, record.cavity_name, job.config.name)
    made = datetime.fromtimestamp(record.time_s, UTC)
    calibration = _announced(
        job, record.calibration, f"{origin}, made {made:%Y-%m-%d %H:%M:%S} UTC"
    )
    return _with_reference_zero(job, calibration)


def _reference_batches(job: Job) -> Iterator[list[Pulse]]:
    batch = ReferenceBatch()
    for pulse, time_ns in job.recording:
        batch.add(pulse, time_ns, usable=screen(job.config.cavity, pulse) is None)
        if batch.full:
            yield batch.pulses
            batch = ReferenceBatch()
    if batch.pulses:
        yield batch.pulses


def _with_reference_zero(job: Job, calibration: Calibration) -> Calibration:
    """As the IOC would complete it, from the first pulses in which the reference is valid."""
    if calibration.reference or "reference" not in job.recording.channels:
        return calibration
    why = "no usable pulse has a reference"
    for pulses in _reference_batches(job):
        try:
            calibration = with_reference(job.config.cavity, calibration, pulses)
        except CalibrationError as error:
            why = str(error)
        else:
            _log.warning(
                "calibration: it has no zero for this reference, whose drift therefore counts from "
                "its first valid pulses in %s. Every other zero is the calibration's",
                job.recording.label,
            )
            return calibration
    _log.warning("calibration: the reference has no zero, and is not used: %s", why)
    return calibration


def _fitted(
    record: CalibrationRecord, job: Job, ignore: tuple[str, ...], origin: str
) -> CalibrationRecord:
    """The record if it fits the settings, carried to their value of each time that follows a PV."""
    if differences := record.differences(job.config, ignore + followed_settings(job.config)):
        raise UserError(
            f"{origin} was made for other settings: {'; '.join(differences)}. "
            "Make a new one with llrfdiag calibrate, and pass it as --calibration"
        )
    return record.for_reference_of(job.config, ignore).carried_to(job.config)


def choose_calibration(job: Job, named: CalibrationRecord | Path | None) -> Calibration | None:
    """The one named, else a capture's own, else the configuration's; None if no pulse is usable."""
    config, capture = job.config, job.recording.capture
    # Scale, conjugation and delay can be compared only if they say how these pulses were made.
    ignore = ("sources",) if config.inputs.sources and not capture else ("sources", "inputs")
    if isinstance(named, CalibrationRecord):
        named = _fitted(named, job, ignore, "the given calibration")
        return _from_record(job, named, "the given calibration")
    if named is None and capture and capture.calibration:
        return _announced(job, capture.calibration, "the capture's own")
    choice = named or config.calibration
    if isinstance(choice, Path):
        return _from_record(job, load_named_calibration(choice, config, ignore), str(choice))
    if choice == "identity":
        return _announced(job, Calibration.identity(config.cavity), "identity, as configured")
    path = job.state_dir and stored_calibration_path(job.state_dir, config.name)
    if path and (stored := load_calibration(path)):
        stored = _fitted(stored, job, ignore, f"the stored calibration {path}")
        return _from_record(job, stored, f"the IOC's stored one, {path}")
    try:
        return _with_reference_zero(job, make_calibration(job).calibration)
    except _NoUsablePulse as error:
        # Each pulse still gets its own reason, as it would live.
        _log.warning("%s", error)
        return None
