"""Which cavities of a configuration one process serves, and what its own PVs are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from llrfdiag.config import Config
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import LINAC


class Share(NamedTuple):
    """One process's part of a configuration."""

    cavities: tuple[str, ...]
    # Goes between the prefix and HEARTBEAT, VERSION and ALARM, so that no two processes clash.
    infix: str
    # If it serves the linac's PVs: every cavity of the configuration.
    linac: tuple[str, ...] = ()


def _share(names: Sequence[str], cavities: Sequence[str], infix: str) -> Share:
    return Share(tuple(cavities), infix, tuple(names) if len(cavities) == len(names) else ())


def whole(names: Sequence[str]) -> Share:
    """Every cavity."""
    return _share(names, names, "")


def linac_alone(names: Sequence[str]) -> Share:
    """No cavity, and only the linac's PVs."""
    head = LINAC
    # A cavity of that name has this infix for itself, with --only.
    while head in names:
        head += ":ALL"
    return Share((), f"{head}:IOC:", tuple(names))


def only(names: Sequence[str], chosen: Sequence[str]) -> Share:
    """The chosen cavities, with the IOC's own PVs under the first of them in the file."""
    cavities = tuple(name for name in names if name in chosen)
    return _share(names, cavities, f"{cavities[0]}:IOC:")


def shard(names: Sequence[str], index: int, count: int) -> Share:
    """Shard `index` of `count`, from 1."""
    if not 1 <= index <= count:
        raise UserError(f"there is no shard {index}/{count}: K runs from 1 to N")
    if count > len(names):
        raise UserError(f"{count} shards are more than the {len(names)} cavities configured")
    # Dealt in turn, so that a cavity added at the end moves no other away from its stored state.
    return _share(names, names[index - 1 :: count], f"SHARD{index}:")


class Choice(NamedTuple):
    """What the command line asks for: one of these, or else every cavity."""

    only: Sequence[str] = ()
    shard: tuple[int, int] | None = None
    linac: bool = False

    def share_of(self, config: Config) -> Share:
        """Raises UserError if the configuration has no such share."""
        names = list(config.cavities)
        if self.only:
            return only(names, [config.select(name).name for name in self.only])
        if self.shard:
            return shard(names, *self.shard)
        return linac_alone(names) if self.linac else whole(names)


def parse_shard(text: str) -> tuple[int, int]:
    """K and N from "K/N"."""
    found = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", text)
    if not found:
        raise UserError(f"--shard takes K/N, such as 1/2, and not {text!r}")
    return int(found[1]), int(found[2])
