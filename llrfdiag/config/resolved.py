"""The configuration as the rest of the program sees it."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

from llrfdiag.config.access import AllowWrites
from llrfdiag.config.inputs import Inputs
from llrfdiag.config.linac import Linac, resolve_linac
from llrfdiag.config.names import Protocol, parse_name, with_name
from llrfdiag.config.schema import PULSE_ID_MASK, TOLERANCE_S, Captures, CavityKeys, TopKeys
from llrfdiag.config.timing import Followed, full_key, offline_time, timed, times_of
from llrfdiag.errors import UserError
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.supervision.limits import Band, symmetric_limits
from llrfdiag.extras import require_p4p


@dataclass(frozen=True)
class Match:
    """How waveforms are told to belong to one pulse."""

    by: Literal["timestamp", "pulse_id"] = "timestamp"
    tolerance_s: float = TOLERANCE_S
    mask: int = PULSE_ID_MASK


@dataclass(frozen=True)
class CavityConfig:
    """One cavity, with its defaults filled in and {name} replaced.

    A time that `follows` a PV is its default in `cavity`, or NaN, until `timed` gives it a value.
    """

    name: str
    cavity: Cavity
    repetition_hz: float | None
    calibration: Literal["auto", "identity"] | Path
    inputs: Inputs
    match: Match
    limits: dict[str, Band]
    confirm_pulses: int
    # By "sample_period_s", or by the entry of timing_s.
    follows: dict[str, Followed] = field(default_factory=dict)
    # The PVs that are kept beside the trends, by the user's name for each.
    context: dict[str, str] = field(default_factory=dict)
    # The name whose stored state it takes over, or "".
    renamed_from: str = ""

    @property
    def timing_pvs(self) -> list[str]:
        """The PVs that it follows."""
        return list(dict.fromkeys(rule.pv for rule in self.follows.values()))

    def timed(self, readings: Mapping[str, float | str]) -> Self:
        """With the timing that its PVs give. Raises ValueError if they give none.

        `readings` has each PV's value, or else why it has none.
        """
        values = {}
        for pv in self.timing_pvs:
            if isinstance(reading := readings[pv], str):
                raise ValueError(f"the timing is not known: {pv} {reading}")
            values[pv] = reading
        return replace(self, cavity=timed(self.cavity, self.follows, values)) if values else self

    def for_recordings(self) -> Self:
        """Itself, if its timing is known without reading a PV. Raises UserError."""
        if unknown := [key for key, time_s in times_of(self.cavity).items() if math.isnan(time_s)]:
            follow = ", ".join(f"{full_key(key)} follows {self.follows[key].pv}" for key in unknown)
            raise UserError(
                f"cavity {self.name}: {follow}, and only a capture records such values. Beside "
                "each pv, give the time that held for these pulses, as in default: 0.4 us"
            )
        return self


@dataclass(frozen=True)
class Config:
    """A checked configuration. `publish_hz` is None for every pulse."""

    prefix: str
    state_dir: Path
    publish_hz: float | None
    allow_writes: AllowWrites
    captures: Captures
    cavities: dict[str, CavityConfig]
    linac: Linac
    # Those on which the PVs are served.
    protocols: tuple[Protocol, ...] = ("ca",)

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
        """Refuse a configuration that cannot run as an IOC here."""
        if "pva" in self.protocols:
            require_p4p("pva under protocols")
        if (trip_pv := self.linac.trip_pv) and parse_name(trip_pv).protocol == "pva":
            require_p4p(f"the trip PV {trip_pv}")
        for name, cavity in self.cavities.items():
            if not cavity.inputs.sources:
                raise UserError(f"cavity {name} has no inputs, so there are no PVs to read")
            for row, channel in cavity.inputs.by_channel.items():
                if channel.complex:
                    raise UserError(
                        f"cavity {name}: inputs.{row}.complex names a variable in a file; "
                        "a PV needs i and q, an amplitude or power with a phase, or interleaved"
                    )
            for source in (*cavity.inputs.sources, *cavity.timing_pvs, *cavity.context.values()):
                if parse_name(source).protocol == "pva":
                    require_p4p(f"the input {source}")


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
        sample_period_s=offline_time(keys.sample_period_s),
        timing_s=keys.timing_s.offline,
        frequency_hz=keys.frequency_hz,
        open_loop_s=keys.open_loop_s,
        circulator=keys.circulator,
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
        follows={
            key: rule.model_copy(update={"pv": with_name(rule.pv, name)})
            for key, rule in keys.followed.items()
        },
        context={key: with_name(pv, name) for key, pv in keys.context.items() if pv},
        renamed_from=with_name(keys.renamed_from or "", name),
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
        linac=resolve_linac(keys.linac, tuple(keys.cavities)),
        protocols=keys.protocols,
    )
