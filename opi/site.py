"""What the control room's files are written for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from llrfdiag.config import Config
from llrfdiag.ioc.pvs import simulator
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.linac import linac_infix
from llrfdiag.ioc.sharding import Share


@dataclass(frozen=True)
class Site:
    """A configuration, and the IOC processes that serve it."""

    config: Config
    processes: Sequence[Share]

    @property
    def simulated(self) -> bool:
        """Whether every input is the simulator's."""
        return all(
            cavity.inputs.sources
            and all(it.startswith(f"{simulator.PREFIX}{name}:") for it in cavity.inputs.sources)
            for name, cavity in self.config.cavities.items()
        )

    @property
    def cavities(self) -> list[str]:
        """The cavities of all the processes, in the configuration's order."""
        served = {name for process in self.processes for name in process.cavities}
        return [name for name in self.config.cavities if name in served]

    @property
    def linac_process(self) -> Share | None:
        """The process that serves the linac's PVs, if one is meant to run."""
        return next((process for process in self.processes if process.linac), None)

    @property
    def linac_infix(self) -> str:
        """What stands between the prefix and the suffix of a linac's PV."""
        return linac_infix(self.config.cavities)

    def has(self, cavity: str, channel: str) -> bool:
        """Whether that cavity's inputs include this channel. Every cavity has "", which is none."""
        return not channel or channel in self.config.cavities[cavity].inputs.by_channel

    def used(self, pvs: Iterable[Pv], *cavities: str) -> list[Pv]:
        """Those of the PVs that tell something of one of these cavities, by default of any."""
        names = cavities or self.cavities
        return [pv for pv in pvs if any(self.has(name, pv.channel) for name in names)]
