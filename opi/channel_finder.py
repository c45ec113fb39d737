"""The lists for ChannelFinder, the directory of a site's PVs."""

import json
from collections.abc import Iterable

from llrfdiag.ioc.names import served_pvs
from llrfdiag.opi.site import Site

# The group that may write channels, unless the site has configured others.
OWNER = "cf-channels"


def channel_finder_files(site: Site, owner: str = OWNER) -> dict[str, str]:
    """The bodies of two POST requests. The service takes no channel with an unknown property."""
    prefix, channels = site.config.prefix, []
    defined: dict[str, dict[str, str]] = {}
    for process in site.processes:
        for name, cavity, pv in served_pvs(prefix, process):
            values = {
                # The first three are named as RecSync names them for other IOCs.
                "iocName": (prefix + process.infix).rstrip(":") or "llrfdiag",
                "recordType": pv.kind.value.split()[0],
                "recordDesc": pv.description,
                "cavity": cavity,
                "signal": pv.suffix,
                "units": pv.units,
            }
            properties = [
                {**defined.setdefault(key, {"name": key, "owner": owner}), "value": value}
                for key, value in values.items()
                # One empty value would have the whole request refused.
                if value
            ]
            channels.append({"name": name, "owner": owner, "properties": properties, "tags": []})
    return {
        "channelfinder-properties.json": _one_a_line(defined.values()),
        "channelfinder.json": _one_a_line(channels),
    }


def _one_a_line(items: Iterable[object]) -> str:
    return "[\n" + ",\n".join(map(json.dumps, items)) + "\n]\n"
