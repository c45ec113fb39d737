"""The configuration as the rest of the program sees it."""

import difflib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from llrfdiag.estimator.faults.limits import Band, symmetric_limits
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.ioc.config.inputs import Inputs, with_name
from llrfdiag.ioc.config.schema import Captures, CavityKeys, TopKeys
from llrfdiag.ioc.errors import UserError

__all__ = ["CavityConfig", "Config", "Match", "resolve"]


@dataclass(frozen=True)
class Match:
    """How waveforms are told to belong to one pulse."""

    by: Literal["timestamp", "pulse_id"] = "timestamp"
    tolerance_s: float = 2e-3
    mask: int = 0x1FFFF


@dataclass(frozen=True)
class CavityConfig:
    """One cavity, with its defaults filled in and {name} replaced."""

    name: str
    cavity: Cavity
    repetition_hz: float | None
    calibration: Literal["auto", "identity"] | Path
    inputs: Inputs
    match: Match
    limits: dict[str, Band]
    confirm_pulses: int


@dataclass(frozen=True)
class Config:
    """A checked configuration. `publish_hz` is None for every pulse."""

    prefix: str
    state_dir: Path
    publish_hz: float | None
    allow_writes: bool | tuple[str, ...]
    captures: Captures
    cavities: dict[str, CavityConfig]

    def select(self, name: str | None = None) -> CavityConfig:
        """The cavity of that name, or the only one."""
        if name is None and len(self.cavities) == 1:
            return next(iter(self.cavities.values()))
        for cavity in self.cavities.values():
            if name is not None and cavity.name.lower() == name.lower():
                return cavity
        names = list(self.cavities)
        listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        if name is None:
            raise UserError(f"there are {len(names)} cavities ({listed}); name one with --cavity")
        nearest = difflib.get_close_matches(name, names, 1)
        hint = f"did you mean {nearest[0]}?" if nearest else f"there are {listed}"
        raise UserError(f"no cavity {name!r} in the configuration; {hint}")

    def require_inputs(self) -> None:
        """Refuse a configuration that cannot be read over Channel Access."""
        for name, cavity in self.cavities.items():
            if not cavity.inputs.sources:
                raise UserError(f"cavity {name} has no inputs, so there are no PVs to read")
            for row, channel in cavity.inputs.by_channel.items():
                if channel.complex:
                    raise UserError(
                        f"cavity {name}: inputs.{row}.complex names a variable in a file; "
                        "a PV needs i and q, amplitude and phase_deg, or interleaved"
                    )


def _path(text: str, folder: Path) -> Path:
    try:
        return folder / Path(text).expanduser()
    except RuntimeError:
        raise UserError(f"{text}: there is no such home folder") from None


def _match(keys: CavityKeys) -> Match:
    tolerance_s = keys.match.tolerance_s
    if tolerance_s is None:
        tolerance_s = min(Match.tolerance_s, 0.25 / (keys.repetition_hz or 1.0))
    return Match(keys.match.by, tolerance_s, keys.match.mask or Match.mask)


def _calibration(text: str, name: str, folder: Path) -> Literal["auto", "identity"] | Path:
    if text.lower() == "auto":
        return "auto"
    return "identity" if text.lower() == "identity" else _path(with_name(text, name), folder)


def _cavity(name: str, keys: CavityKeys, folder: Path) -> CavityConfig:
    cavity = Cavity(
        half_bandwidth_hz=keys.bandwidth_hz,
        coupling_beta=keys.coupling_beta,
        sample_period_s=keys.sample_period_s,
        timing_s=Timing(**dict(keys.timing_s)),
        frequency_hz=keys.frequency_hz,
        open_loop_s=keys.open_loop_s,
    )
    return CavityConfig(
        name=name,
        cavity=cavity,
        repetition_hz=keys.repetition_hz,
        calibration=_calibration(keys.calibration, name, folder),
        inputs=keys.inputs.named(name),
        match=_match(keys),
        limits=symmetric_limits(cavity.half_bandwidth_hz, **dict(keys.limits)),
        confirm_pulses=keys.confirm_pulses,
    )


def resolve(keys: TopKeys, folder: Path) -> Config:
    """Fill in what follows from the keys. Paths are relative to `folder`."""
    return Config(
        prefix=keys.prefix,
        state_dir=_path(keys.state_dir, folder),
        publish_hz=keys.publish_hz,
        allow_writes=keys.allow_writes,
        captures=keys.captures,
        cavities={name: _cavity(name, each, folder) for name, each in keys.cavities.items()},
    )
