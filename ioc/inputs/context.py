"""The PVs under `context`, such as a temperature, which are only kept beside the trends."""

from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.scalars import reading_of
from llrfdiag.ioc.inputs.search import PvSearch


class ContextPv:
    """Made by `InputReceiver.add_context`. Its updates are not queued, and wake no station."""

    def __init__(self, network: Network, name: str) -> None:
        (self.link,) = links = network.links([name], lambda _: None, pulsed=False)
        self.link.with_unit = True
        self._search = PvSearch(links)

    def read(self, now_s: float) -> float | str:
        """Its latest value, or why it has none in words that follow its name. It also searches."""
        link = self.link
        if link.problem or not link.connected:
            reading: float | str = link.problem or "is not connected"
        else:
            reading = reading_of(link, update) if (update := link.latest) else "has sent no value"
        self._search.step(now_s)
        return reading
