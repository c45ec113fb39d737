"""What the control room's files are written for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from llrfdiag.config import Config
from llrfdiag.ioc.pvs import Pv
from llrfdiag.ioc.sharding import Share

__all__ = ["SimulatedPv", "Simulator", "Site"]


class SimulatedPv(Protocol):
    """What a screen needs to know of one of the simulator's PVs."""

    @property
    def suffix(self) -> str: ...
    @property
    def description(self) -> str: ...
    @property
    def states(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class Simulator:
    """The simulator's PVs, handed in because this layer does not import the simulator."""

    prefix: str
    truths: Sequence[SimulatedPv]
    # For each of `truths`, its mean over the pulses behind one of the IOC's PVs.
    matched: Sequence[SimulatedPv]
    faults: Sequence[SimulatedPv]
    ramp: SimulatedPv
    actions: Sequence[SimulatedPv]
    operation: Sequence[SimulatedPv]
    stops: Sequence[SimulatedPv]


@dataclass(frozen=True)
class Site:
    """A configuration, the IOC processes that serve it, and the simulator if that feeds it."""

    config: Config
    processes: Sequence[Share]
    simulator: Simulator | None = None

    @property
    def cavities(self) -> list[str]:
        """The cavities of all the processes, in the configuration's order."""
        served = {name for process in self.processes for name in process.cavities}
        return [name for name in self.config.cavities if name in served]

    def has(self, cavity: str, channel: str) -> bool:
        """Whether that cavity's inputs include this channel. Every cavity has "", which is none."""
        return not channel or channel in self.config.cavities[cavity].inputs.by_channel

    def used(self, pvs: Iterable[Pv], *cavities: str) -> list[Pv]:
        """Those of the PVs that tell something of one of these cavities, by default of any."""
        names = cavities or self.cavities
        return [pv for pv in pvs if any(self.has(name, pv.channel) for name in names)]
