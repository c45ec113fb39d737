"""A recording together with the settings that apply to it."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.screening.pulse import screen
from llrfdiag.ioc.config import CavityConfig, Config, Inputs
from llrfdiag.ioc.errors import UserError
from llrfdiag.ioc.files.captures import CaptureInfo
from llrfdiag.ioc.files.pulses import (
    PulseSource,
    RecordedPulse,
    Recording,
    open_pulses,
    read_capture_info,
)

__all__ = ["Job", "open_job"]

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Job:
    """For a capture, `config` has the capture's own settings and limits."""

    config: CavityConfig
    state_dir: Path
    recording: Recording

    def diagnose(
        self, calibration: Calibration | None, traces: bool
    ) -> Iterator[tuple[RecordedPulse, Diagnosis]]:
        """Each pulse with its diagnosis. With no calibration, only what spoils it is known."""
        cavity = self.config.cavity
        analyzer = Analyzer(cavity, calibration, self.config.limits) if calibration else None
        uncalibrated = Diagnosis(Status.BAD_INPUT, "there is no calibration")
        for recorded in self.recording:
            if analyzer:
                yield recorded, analyzer.analyze(recorded.pulse, traces=traces)
            else:
                yield recorded, screen(cavity, recorded.pulse) or uncalibrated


def _as_captured(config: Config, name: str | None, capture: CaptureInfo) -> CavityConfig:
    captured = capture.cavity_name
    if name is not None and name.lower() != captured.lower():
        raise UserError(f"the file is a capture of {captured}, not of {name}")
    # A capture needs nothing of the configuration, so it can be read far from its IOC.
    known = config.cavities.get(captured) or dataclasses.replace(
        next(iter(config.cavities.values())), name=captured, calibration="auto", inputs=Inputs()
    )
    about = f" ({capture.reason} at pulse {capture.trigger})" if capture.reason else ""
    _log.info("a capture of %s%s: its own settings and limits apply", captured, about)
    return dataclasses.replace(known, cavity=capture.cavity, limits=dict(capture.limits))


def _check_against_settings(recording: Recording, config: CavityConfig) -> None:
    if not recording.uses_inputs and any(c.adjusted for c in config.inputs.by_channel.values()):
        _log.warning(
            "%s is in the standard form and is taken as it is: scale, conjugate and delay_samples "
            "apply only to the names under inputs. If it is raw, name its arrays there, as in "
            "pickup: {complex: pickup, conjugate: true}",
            recording.label,
        )
    cavity = config.cavity
    needed = cavity.sample(cavity.timing_s.rf_off)
    longest = 0
    for count, recorded in enumerate(recording, 1):
        longest = max(longest, recorded.pulse.shape[1])
        if longest > cavity.sample(cavity.timing_s.flattop):
            return
        if count >= needed:
            raise UserError(
                f"{recording.label}: its pulses have {longest} samples, but timing_s needs "
                f"{needed}. If it is [samples, pulses], transpose it to [pulses, samples]"
            )


@contextlib.contextmanager
def open_job(config: Config, source: PulseSource, name: str | None) -> Iterator[Job]:
    """Open pulses for the cavity that is named, else the capture's, else the only one."""
    capture = read_capture_info(source)
    cavity = _as_captured(config, name, capture) if capture else config.select(name)
    with open_pulses(source, cavity.inputs) as recording:
        if not capture:
            _check_against_settings(recording, cavity)
        yield Job(cavity, config.state_dir, recording)
