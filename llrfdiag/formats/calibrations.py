"""Calibration files: a calibration, when it was made, and the settings that it was made for."""

import cmath
import math
import re
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from llrfdiag.config import CavityConfig
from llrfdiag.config.names import bare_name
from llrfdiag.config.timing import PERIOD, check_order, check_samples, full_key
from llrfdiag.errors import UserError
from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.format1 import from_format_1
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.carry import CarryError, carried
from llrfdiag.estimator.calibration.reference import NO_ZERO_YET
from llrfdiag.estimator.calibration.warnings import OTHER_BANDWIDTH
from llrfdiag.estimator.channels import AUXILIARY, AWAITED
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.reasons import Code
from llrfdiag.formats.versioned import Format

_DAMAGED_TIMING = Code("damaged_timing", "the timing in its file is damaged")
# The last time that a date can show.
_MAX_TIME_S = 253_402_214_400
_PARTS = {part.value: part for part in Location}
_PICKUP = "sources.pickup"
# A calibration measures these for itself. They are stored only to tell what was configured.
_MEASURED = ("half_bandwidth_hz", "coupling_beta")
# What a calibration must hold from version 4 on. An older one that lacks it gets the default.
_SINCE_VERSION_4 = frozenset(
    {
        "reference",
        "beam_rise_s",
        "amplifier.reflection",
        "amplifier.reflection_sigma",
        "amplifier.flattop_powers",
        "noise.load_pattern",
        "noise.monitor_wander",
        "noise.usual_fill",
        "noise.fill_load",
        "noise.jump",
        "noise.jump_sigma",
    }
)


def _settings(config: CavityConfig) -> dict[str, Any]:
    """What a calibration depends on. The beam gate, circulator, limits and matching may change."""
    cavity = config.cavity
    start, end = cavity.open_loop_s or (None, None)
    settings: dict[str, Any] = {
        "half_bandwidth_hz": cavity.half_bandwidth_hz,
        "coupling_beta": cavity.coupling_beta,
        "sample_period_s": cavity.sample_period_s,
        "timing_s.rf_on": cavity.timing_s.rf_on,
        "timing_s.flattop": cavity.timing_s.flattop,
        "timing_s.rf_off": cavity.timing_s.rf_off,
        "open_loop_s.start": start,
        "open_loop_s.end": end,
    }
    inputs = config.inputs
    # Wherever an auxiliary channel is packed, the other blocks keep their numbers.
    blocks = sorted(inputs.channels, key=lambda name: name in AUXILIARY)
    for name, channel in inputs.by_channel.items():
        source = [f"{key} {bare_name(str(getattr(channel, key)))}" for key in channel.form]
        if inputs.packed and name in blocks:
            source = [f"block {blocks.index(name)} of {bare_name(inputs.packed)}"]
        settings[f"sources.{name}"] = ", ".join(source)
        for key in ("scale", "conjugate", "delay_samples"):
            if getattr(channel, key) != type(channel).model_fields[key].default:
                settings[f"inputs.{name}.{key}"] = getattr(channel, key)
    # A time that follows a PV is NaN until it is known.
    return {key: value for key, value in settings.items() if value is not None and value == value}


def followed_settings(config: CavityConfig) -> tuple[str, ...]:
    """The settings that follow PVs. A calibration is carried across a change of those."""
    return tuple(map(full_key, config.follows))


def _same(then: Any, now: Any) -> bool:
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-9)
    return bool(then == now)


def _read_otherwise(then: dict[str, Any], config: CavityConfig) -> set[str]:
    """The settings of the channels with an array that had another key, such as phase_deg."""
    return {
        f"sources.{name}"
        for name, channel in config.inputs.by_channel.items()
        for key, source in zip(channel.form, map(bare_name, channel.sources), strict=True)
        for was in str(then.get(f"sources.{name}")).split(", ")
        if was.partition(" ")[2] == source and was != f"{key} {source}"
    }


def _channel_of(key: str) -> str:
    """The channel that a setting such as inputs.forward.scale is of, or ""."""
    section, *rest = key.split(".")
    return rest[0] if rest and section in ("sources", "inputs") else ""


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "not set" if value is None else f"{value:.10g}" if isinstance(value, float) else value


@dataclass(frozen=True)
class CalibrationRecord:
    """What a calibration file holds. `previous` is the one that CAL:UNDO returns to."""

    calibration: Calibration
    cavity_name: str
    time_s: float
    settings: dict[str, Any]
    previous: "CalibrationRecord | None" = None
    # What each drift read, by the name of its value, when this calibration made that its zero.
    zeroed: dict[str, float] = field(default_factory=dict)
    # The parts that were accepted since `time_s`, each with the time of its present zero. `zeroed`
    # is then of the latest.
    accepted: dict[Location, float] = field(default_factory=dict)

    @property
    def changed_s(self) -> float:
        """When any drift last got a new zero."""
        return next(reversed(self.accepted.values()), self.time_s)

    def accepting(self, part: Location, calibration: Calibration, zeroed: dict[str, float]) -> Self:
        """With a part's new zero. The identity then becomes a calibration like any other."""
        now_s, others = time.time(), {at: it for at, it in self.accepted.items() if at is not part}
        return replace(
            self,
            calibration=calibration,
            time_s=self.time_s or now_s,
            zeroed=zeroed,
            accepted=others | {part: now_s},
        )

    def renamed(self, config: CavityConfig, former: Collection[str]) -> Self:
        """As that cavity's own, if it was made under a `former` name. PVs may follow the name."""
        if (old := self.cavity_name) not in former:
            return self
        followed = {
            key: now
            for key, now in _settings(config).items()
            if key.startswith("sources.")
            and re.fullmatch(
                f"(?:{re.escape(old)}|{re.escape(config.name)})".join(
                    map(re.escape, now.split(config.name))
                ),
                str(self.settings.get(key)),
            )
        }
        previous = self.previous and self.previous.renamed(config, former)
        return replace(
            self, cavity_name=config.name, settings=self.settings | followed, previous=previous
        )

    @classmethod
    def made_now(cls, config: CavityConfig, calibration: Calibration) -> Self:
        """The record of a calibration that has just been made for a cavity."""
        return cls(calibration, config.name, time.time(), _settings(config))

    def differences(self, config: CavityConfig, ignore: tuple[str, ...] = ()) -> list[str]:
        """Each setting that is not what it was, in words, but those that start with `ignore`.

        Only its own zero depends on an auxiliary channel's, so those are left out.
        See `for_reference_of`.
        """
        changes = self._changes(config, ignore)
        return [changes[key] for key in changes if _channel_of(key) not in AUXILIARY]

    def for_reference_of(self, config: CavityConfig, ignore: tuple[str, ...] = ()) -> Self:
        """Without the reference's zero, if that was taken of another input than is configured."""
        changed = "reference" in map(_channel_of, self._changes(config, ignore))
        if not (changed and self.time_s and "reference" in config.inputs.by_channel):
            return self
        return replace(self, calibration=replace(self.calibration, reference=None))

    def with_reference_of(self, config: CavityConfig, source: Calibration) -> Self:
        """With the zero that `source` has of the configured reference, and otherwise as it is."""
        kept = {k: v for k, v in self.settings.items() if _channel_of(k) != "reference"}
        new = {k: v for k, v in _settings(config).items() if _channel_of(k) == "reference"}
        warnings = tuple(it for it in self.calibration.warnings if not NO_ZERO_YET.wrote(it))
        calibration = replace(self.calibration, reference=source.reference, warnings=warnings)
        return replace(self, calibration=calibration, settings=kept | new)

    def _changes(self, config: CavityConfig, ignore: tuple[str, ...]) -> dict[str, str]:
        then, now = self.settings, _settings(config)
        # Other names may hold the same signal. One name that is read in another form does not.
        reread = set() if "inputs" in ignore else _read_otherwise(then, config)
        return {
            key: f"{key} was {_shown(then.get(key))} and is now {_shown(now.get(key))}"
            for key in {**then, **now}
            if key in reread
            or not (key.startswith(_MEASURED + ignore) or _same(then.get(key), now.get(key)))
        }

    def without_mended_warning(self, config: CavityConfig) -> Self:
        """Without its warning about half_bandwidth_hz, once the configuration has heeded that."""
        made = self.calibration
        ratio = made.own_half_bandwidth_hz(config.cavity) / config.cavity.half_bandwidth_hz
        if abs(math.log(ratio)) > tuning.SAME_LOSS:
            return self
        kept = tuple(it for it in made.warnings if not OTHER_BANDWIDTH.wrote(it))
        return replace(self, calibration=replace(made, warnings=kept))

    def carried_to(self, config: CavityConfig) -> Self:
        """As it holds for the present value of each setting that follows a PV. Raises UserError."""
        now, followed = _settings(config), followed_settings(config)
        changes = {
            key: now[key]
            for key in followed
            if key in now and not _same(self.settings.get(key), now[key])
        }
        # The identity measures nothing, and so holds for any timing.
        if not (changes and self.time_s):
            return self
        channels = config.inputs.by_channel
        moved = [channels[name].delay_samples if name in channels else 0.0 for name in AWAITED]
        try:
            calibration = carried(self.calibration, self._made_for(config), config.cavity, moved)
        except CarryError as error:
            was = "; ".join(
                f"{key} was {_shown(self.settings.get(key))} and is now {_shown(value)}"
                for key, value in changes.items()
            )
            raise UserError(
                f"the calibration does not carry over to this timing: {error} ({was})"
            ) from None
        return replace(self, calibration=calibration, settings=self.settings | changes)

    def _made_for(self, config: CavityConfig) -> Cavity:
        times = [self.settings.get(full_key(key)) for key in (PERIOD, "rf_on", "flattop", "rf_off")]
        known = [time_s for time_s in times if isinstance(time_s, float) and math.isfinite(time_s)]
        try:
            period_s, rf_on, flattop, rf_off = known
            timing = Timing(rf_on, flattop, rf_off)
            check_order(timing)
            check_samples(self.calibration.half_bandwidth_hz, period_s, timing)
        except ValueError:
            raise CarryError(_DAMAGED_TIMING()) from None
        return replace(config.cavity, sample_period_s=period_s, timing_s=timing)


def _to_dict(record: CalibrationRecord) -> dict[str, Any]:
    return {
        "cavity": record.cavity_name,
        "time_s": record.time_s,
        "settings": record.settings,
        "calibration": record.calibration.to_dict(),
        **({"zeroed": record.zeroed} if record.zeroed else {}),
        **({"accepted": record.accepted} if record.accepted else {}),
    }


def _with_beam_zero(older: Calibration) -> Calibration:
    """Before version 5, the beam's phase was kept only against the RF reference."""
    beam, healthy = older.beam, older.noise
    if not (beam and healthy.usual_drive):
        return older
    field_phase = cmath.phase(healthy.usual_forward / healthy.usual_drive)
    zero = replace(beam, phase=math.remainder(beam.phase - field_phase, math.tau))
    return replace(older, beam_zeros=(zero,))


def parse_calibration(stored: dict[str, Any], version: int) -> Calibration:
    """The calibration inside a calibration file or a capture of that version."""
    if version == 1:
        return from_format_1(stored)
    if version >= 5:
        return Calibration.from_dict(stored)
    absent = _SINCE_VERSION_4 if version < 4 else frozenset()
    return _with_beam_zero(Calibration.from_dict(stored, absent | {"beam_zeros"}))


def _time(time_s: float) -> float:
    if not 0 <= time_s < _MAX_TIME_S:
        raise ValueError(f"its time is {time_s}")
    return float(time_s)


def _from_dict(body: dict[str, Any], version: int) -> CalibrationRecord:
    return CalibrationRecord(
        calibration=parse_calibration(body["calibration"], version),
        cavity_name=str(body["cavity"]),
        time_s=_time(body["time_s"]),
        settings={k: float(v) if type(v) is int else v for k, v in body["settings"].items()},
        previous=_from_dict(body["previous"], version) if body.get("previous") else None,
        zeroed={name: float(value) for name, value in body.get("zeroed", {}).items()},
        accepted={_PARTS[part]: _time(it) for part, it in body.get("accepted", {}).items()},
    )


_FORMAT = Format("calibration", 5, lambda document: _from_dict(document, document["version"]))


def pickup_source(config: CavityConfig) -> str:
    """Where a cavity's pickup is read from, as every version of a calibration file has it."""
    return str(_settings(config).get(_PICKUP, ""))


def stored_pickup_source(path: Path) -> str:
    """That of a file's calibration, even if the rest is damaged. Raises UnreadableError."""
    return (
        Format(_FORMAT.kind, _FORMAT.version, lambda it: str(it["settings"].get(_PICKUP, ""))).load(
            path
        )
        or ""
    )


def stored_calibration_path(state_dir: Path, cavity_name: str) -> Path:
    """Where the IOC keeps a cavity's calibration."""
    return state_dir / cavity_name / "calibration.json"


def save_calibration(path: Path, record: CalibrationRecord) -> None:
    """Write a record and the one before it, as one atomic step. Raises OSError."""
    previous = _to_dict(record.previous) if record.previous else None
    _FORMAT.save(path, {**_to_dict(record), "previous": previous})


def load_calibration(path: Path) -> CalibrationRecord | None:
    """The record in a file, or None if there is no such file. Raises UnreadableError."""
    return _FORMAT.load(path)


def load_named_calibration(
    path: Path, config: CavityConfig, ignore: tuple[str, ...] = ("sources",), *, carry: bool = True
) -> CalibrationRecord:
    """A file that the user named, which must exist and fit the settings.

    The names of the inputs may differ, since it may have been made from a recording. It is
    carried to the present value of what follows a PV, unless the caller sees to that.
    """
    record = load_calibration(path)
    if record is None:
        raise UserError(f"{path}: there is no such calibration file")
    if differences := record.differences(config, ignore + followed_settings(config)):
        raise UserError(f"{path} was made for other settings: {'; '.join(differences)}")
    record = record.without_mended_warning(config).for_reference_of(config, ignore)
    return record.carried_to(config) if carry else record
