"""The one place that chooses the protocol of an input."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from llrfdiag.config.inputs import is_static
from llrfdiag.config.names import Protocol, parse_name
from llrfdiag.extras import require_p4p
from llrfdiag.ioc.inputs.ca.client import CaClient
from llrfdiag.ioc.inputs.link import Deliver, Link, ProtocolClient


class Network:
    """Belongs to the thread that uses it. A protocol's library is loaded for its first PV."""

    def __init__(self) -> None:
        self._clients: dict[Protocol, ProtocolClient] = {}

    def links(
        self, names: Sequence[str], deliver: Deliver, *, pulsed: bool, id_mask: int = 0
    ) -> list[Link]:
        """A closed link for each name. They are to be opened together, and closed together.

        `pulsed` says that the updates will be matched into pulses, but for the static ones.
        `id_mask` is the bits of the nanoseconds that hold a pulse ID, if they are matched by one.
        """
        matched = [name for name in names if pulsed and not is_static(name)]
        links: dict[int, Link] = {}
        for client, own in self._by_client(names):
            links |= client.links(own, deliver, matched, id_mask)
        return [links[index] for index in range(len(names))]

    def units(self, names: Sequence[str]) -> list[str]:
        """Ask for each PV's units, and wait briefly. They are "" where that fails."""
        units: dict[int, str] = {}
        for client, own in self._by_client(names):
            units.update(zip(own, client.units(list(own.values())), strict=True))
        return [units[index] for index in range(len(names))]

    def _by_client(self, names: Sequence[str]) -> Iterator[tuple[ProtocolClient, dict[int, str]]]:
        groups: dict[Protocol, dict[int, str]] = defaultdict(dict)
        for index, name in enumerate(names):
            groups[parse_name(name).protocol][index] = name
        for protocol, own in groups.items():
            if protocol not in self._clients:
                self._clients[protocol] = _client(protocol, own[min(own)])
            yield self._clients[protocol], own


def _client(protocol: Protocol, first_name: str) -> ProtocolClient:
    if protocol == "ca":
        return CaClient()
    require_p4p(f"the input {first_name}")
    from llrfdiag.ioc.inputs.pva.client import PvaClient

    return PvaClient()
