"""PV Access as a `ProtocolClient`."""

from collections.abc import Mapping, Sequence

from p4p import Value

from llrfdiag.config.names import parse_name
from llrfdiag.ioc.inputs.link import Deliver, Link
from llrfdiag.ioc.inputs.pva.context import PvaContext
from llrfdiag.ioc.inputs.pva.link import PvaLink, PvaSubscription
from llrfdiag.ioc.inputs.pva.structure import find_layout, request_for


class PvaClient:
    """Its names are `pva://` ones."""

    def __init__(self) -> None:
        self._context = PvaContext()

    def links(
        self, names: Mapping[int, str], deliver: Deliver, matched: Sequence[str], id_mask: int
    ) -> dict[int, Link]:
        """The fields of one PV share a subscription."""
        alone = len({parse_name(name)[:2] for name in matched}) == 1
        subscriptions: dict[str, PvaSubscription] = {}
        links: dict[int, Link] = {}
        for index, name in names.items():
            if (pv := parse_name(name).pv) not in subscriptions:
                subscriptions[pv] = PvaSubscription(self._context, pv, deliver, alone, id_mask)
            links[index] = PvaLink(subscriptions[pv], name, index, name in matched)
        return links

    def units(self, names: Sequence[str]) -> list[str]:
        """From the `display` beside each field that is a `value`."""
        parsed = list(map(parse_name, names))
        replies = self._context.get([(it.pv, request_for([it.path], ["display"])) for it in parsed])
        return [_units(reply, it.path) for reply, it in zip(replies, parsed, strict=True)]


def _units(value: Value | None, path: Sequence[str]) -> str:
    if value is None:
        return ""
    try:
        field = find_layout(value, path).units
    except ValueError:
        return ""
    return str(value[field]).strip() if field else ""
