"""A recording together with the settings that apply to it."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from llrfdiag.config import CavityConfig, Config, Inputs, Match
from llrfdiag.config.schema import CONFIRM_PULSES
from llrfdiag.errors import UserError
from llrfdiag.estimator.analyzer import Analyzer, Diagnoses
from llrfdiag.estimator.calibrated.checks import decay_check
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.pulse import Pulse, Series
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.rows import NOTE_COLUMNS
from llrfdiag.estimator.stages.screening.pulse import screen
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.formats.captures import CaptureInfo
from llrfdiag.formats.postmortems import WhichStation
from llrfdiag.formats.pulses import (
    PulseSource,
    RecordedSeries,
    Recording,
    open_pulses,
    read_capture_info,
)
from llrfdiag.ioc.storage.renaming import former_names
from llrfdiag.offline.archive.losses import Lost
from llrfdiag.offline.archive.recording import ArchivedPulses
from llrfdiag.offline.archive.span import ArchiveSpan

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
# Pulses are analysed in groups of about so many samples a channel.
_GROUP_SAMPLES = 60_000
_ONLY_A_CAPTURE = (
    "Only a capture can be given alone, or a post-mortem. Otherwise give a configuration and the "
    "pulses: llrfdiag analyze CONFIG FILE"
)


class Diagnosed(NamedTuple):
    """A pulse's judged diagnosis, its time if it has one, and where its samples are."""

    diagnosis: Diagnosis
    time_ns: int | None
    series: Series
    place: int

    def pulse(self) -> Pulse:
        """A copy of the samples."""
        return self.series.pulse(self.place)


@dataclasses.dataclass(frozen=True)
class Job:
    """For a capture, `config` has the capture's own settings and limits.

    There is no `state_dir` without a configuration.
    """

    config: CavityConfig
    state_dir: Path | None
    recording: Recording | ArchivedPulses

    @property
    def title(self) -> str:
        """A short name for the pulses."""
        label = self.recording.label
        return label if isinstance(self.recording, ArchivedPulses) else Path(label).name

    @property
    def left_out(self) -> list[Lost]:
        """Once the pulses are diagnosed: those of an archive that could not be put together."""
        if isinstance(self.recording, ArchivedPulses):
            return list(self.recording.losses.by_cause.values())
        return []

    def warn_of_left_out(self) -> None:
        """Log `left_out`, for an output that has no place for it."""
        for lost in self.left_out:
            _log.warning("%s", lost.total)

    def diagnose(self, calibration: Calibration | None, traces: bool) -> Iterator[Diagnosed]:
        """Each pulse in turn. Without a calibration, they are only screened."""
        cavity, limits = self.config.cavity, self.config.limits
        if calibration is None:
            uncalibrated = Diagnosis(Status.BAD_INPUT, "there is no calibration")
            for pulse, time_ns in self.recording:
                yield Diagnosed(screen(cavity, pulse) or uncalibrated, time_ns, Series.of(pulse), 0)
            return
        for group, found in self.analyze(calibration, traces):
            each = (
                (time_ns, it.pulses, k) for it in group for k, time_ns in enumerate(it.times_ns)
            )
            yield from [Diagnosed(judge(found[k], limits), *it) for k, it in enumerate(each)]

    def analyze(
        self, calibration: Calibration, traces: bool
    ) -> Iterator[tuple[list[RecordedSeries], Diagnoses]]:
        """Groups of pulses with their diagnoses, which are not yet judged."""
        analyzer, count = Analyzer(self.config.cavity, calibration), 0
        # A disagreement that the calibration itself holds was told with its other checks.
        told = decay_check(calibration.noise.jump or 0.0, calibration).disagrees
        for group in in_groups(self._series(), lambda it: it.pulses.waves[0].size, _GROUP_SAMPLES):
            found = analyzer.analyze_all([series.pulses for series in group], traces)
            told = told or _tell_of_jump(found, count, calibration)
            count += len(found)
            yield group, found

    def _series(self) -> Iterator[RecordedSeries]:
        if isinstance(self.recording, ArchivedPulses):
            return map(RecordedSeries.of, self.recording)
        return self.recording.series()


def _tell_of_jump(found: Diagnoses, first: int, calibration: Calibration) -> bool:
    """Warn of the first pulse whose decay disagrees, if there is one."""
    jumps = found.table[:, NOTE_COLUMNS["decay_jump"]].tolist()
    for index, diagnosis in found.apart.items():
        jumps[index] = diagnosis.decay_jump
    for index, jump in enumerate(jumps, first):
        if jump and (check := decay_check(jump, calibration)).disagrees:
            _log.warning("calibration: at pulse %d, %s", index, check.text)
            return True
    return False


def in_groups(
    items: Iterable[_Item], size: Callable[[_Item], int], least: int
) -> Iterator[list[_Item]]:
    """Each step is faster for a group than by turns. An error comes after the items before it."""
    group, total = [], 0
    try:
        for item in items:
            group.append(item)
            if (total := total + size(item)) >= least:
                yield group
                group, total = [], 0
    except UserError:
        if group:
            yield group
        raise
    if group:
        yield group


def names_of(config: CavityConfig, state_dir: Path | None) -> tuple[str, ...]:
    """A cavity's name, and those that it had before."""
    stored = former_names(state_dir / config.name) if state_dir else ()
    return (config.name, config.renamed_from, *stored)


def _present_name(config: Config | None, name: str) -> str:
    if config is None or name in config.cavities:
        return name
    heirs = (it.name for it in config.cavities.values() if name in names_of(it, config.state_dir))
    return next(heirs, name)


def _as_captured(config: Config | None, name: str | None, capture: CaptureInfo) -> CavityConfig:
    captured = _present_name(config, capture.cavity_name)
    if name is not None and name.lower() not in (captured.lower(), capture.cavity_name.lower()):
        raise UserError(f"the file is a capture of {captured}, not of {name}")
    # A capture needs nothing of the configuration, so it can be read far from its IOC.
    known = (config and config.cavities.get(captured)) or CavityConfig(
        name=captured,
        cavity=capture.cavity,
        repetition_hz=None,
        calibration="auto",
        inputs=Inputs(),
        match=Match(),
        limits={},
        confirm_pulses=CONFIRM_PULSES,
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
        longest = max(longest, recorded.pulse.length)
        if longest > cavity.sample(cavity.timing_s.flattop):
            return
        if count >= needed:
            raise UserError(
                f"{recording.label}: its pulses have {longest} samples, but timing_s needs "
                f"{needed}. If it is [samples, pulses], transpose it to [pulses, samples]"
            )


def _capture_info(source: PulseSource, name: str | None, alone: bool) -> CaptureInfo | None:
    try:
        return read_capture_info(source, name)
    except UserError as error:
        if not alone or isinstance(error, WhichStation):
            raise
        # A lone file that holds no pulses is most likely the configuration.
        raise UserError(f"{error}\n{_ONLY_A_CAPTURE}") from None


def _configured(config: Config | None, name: str | None, source: object) -> CavityConfig:
    if config is None:
        what = "the arrays are" if isinstance(source, Mapping) else f"{source} is"
        raise UserError(f"{what} not a capture.\n{_ONLY_A_CAPTURE}")
    return config.select(name)


@contextlib.contextmanager
def open_job(
    config: Config | None, source: PulseSource | ArchiveSpan, name: str | None
) -> Iterator[Job]:
    """Open pulses for the cavity that is named, else the capture's, else the only one.

    Only a capture can do without a configuration.
    """
    state_dir = config.state_dir if config else None
    if isinstance(source, ArchiveSpan):
        cavity = _configured(config, name, source.url)
        _log.info("reading %s", source)
        archived = ArchivedPulses(source, cavity)
        yield Job(archived.config, state_dir, archived)
        return
    capture = _capture_info(source, name, alone=config is None)
    if capture:
        cavity = _as_captured(config, name, capture)
    else:
        cavity = _configured(config, name, source).for_recordings()
    with open_pulses(source, cavity.inputs, name) as recording:
        if not capture:
            recording.check_against(cavity.cavity)
            _check_against_settings(recording, cavity)
        yield Job(cavity, state_dir, recording)
