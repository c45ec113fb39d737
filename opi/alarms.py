"""The tree that the Phoebus alarm server imports. It names cavity PVs only, so any split fits."""

from pathlib import Path
from urllib.parse import urlencode

from llrfdiag.estimator.faults.limits import Location
from llrfdiag.estimator.faults.text import INSPECT
from llrfdiag.ioc.pvs import ALARM_OF, FAULT_OF
from llrfdiag.opi.markup import Element, document, element
from llrfdiag.opi.site import Site

__all__ = ["alarm_tree"]

# An import replaces the whole tree of its name, so this must not be the site's main one.
_TREE = "llrfdiag"
# Suffix, description and guidance of the alarms that are about the diagnosis itself.
_UPKEEP = (
    (
        "ALARM:INPUT",
        "pulses are being lost",
        "MINOR: some pulses are lost, and the rest are diagnosed. MAJOR: none can be diagnosed, "
        "so nothing is known about this station. The expert screen says why. "
        "Inspect the IOC that serves the waveforms, and run llrfdiag check. If this PV is "
        "disconnected, the diagnostics IOC itself is down.",
    ),
    (
        "CAL:TEXT",
        "calibration needs attention",
        "A calibration was refused, or came with a warning. The expert screen gives the reason.",
    ),
    (
        "CAPTURE:TEXT",
        "capture not saved",
        "Pulses could not be saved. The expert screen gives the reason, such as a full disk.",
    ),
)


def alarm_tree(site: Site, folder: Path) -> str:
    """alarms.xml, linking to the screens in that folder."""
    root = element("config", {"name": _TREE})
    root.extend(_cavity(site, name, folder.resolve()) for name in site.cavities)
    return document(root)


def _cavity(site: Site, name: str, folder: Path) -> Element:
    prefix = site.config.prefix
    # Phoebus reads "P=" as a macro without a value. The screens' own default is this prefix.
    query = urlencode({"P": prefix, "C": name} if prefix else {"C": name})

    def alarm(suffix: str, about: str, guidance: str, screen: str, **more: object) -> Element:
        url = f"{(folder / f'{screen}.bob').as_uri()}?{query}"
        return element(
            "pv",
            {"name": f"{prefix}{name}:{suffix}"},
            description=f"{name}: {about}",
            enabled=True,
            **more,
            guidance={"title": "What to inspect", "details": guidance},
            display={"title": f"{name} {screen}", "details": url},
        )

    # Without data every location turns INVALID. The filter leaves that to the one input alarm,
    # and the delay gives the filter time to act. A minor input alarm leaves the diagnosis good.
    quiet = {"latching": True, "delay": 1, "filter": f"`{prefix}{name}:ALARM:INPUT` < 2"}
    forward_is_known = site.has_drive(name) or site.config.cavities[name].cavity.open_loop_s
    component = element("component", {"name": name})
    component.extend(
        alarm(suffix, f"{FAULT_OF[location]} fault", INSPECT[location], "station", **quiet)
        for location, suffix in ALARM_OF.items()
        if forward_is_known or location is not Location.FORWARD_CHAIN
    )
    component.extend(alarm(*about, "expert", latching=False) for about in _UPKEEP)
    return component
