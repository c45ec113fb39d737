"""The tree that the Phoebus alarm server imports.

The server takes a lost connection for an alarm that outranks MAJOR. With the `ALERT` PVs as its
leaves, a dead IOC would raise every one of them, and each would then hide a real fault. A filter is
no cure, since it drops what was latched. So each `ALERT` PV is read through a formula that raises
nothing while the IOC is away, and only `HEARTBEAT` is watched as it is. docs/how-to/control-room.md
has the operator's view.
"""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode
from xml.etree.ElementTree import Element

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.supervision.limits import can_alarm
from llrfdiag.ioc.pvs.status import INSPECT_INPUT
from llrfdiag.ioc.sharding import Share
from llrfdiag.opi.markup import document, element
from llrfdiag.opi.site import Site

# An import replaces the whole tree of its name, so this must not be the site's main one.
_TREE = "llrfdiag"
# No cavity's name has a space, so neither of these is one.
_PROCESSES, _LINAC = "Diagnostics IOC", "Whole linac"
# The PVs of one IOC do not all connect at the same moment.
_CONNECTING_S = 60


class _Alarm(NamedTuple):
    """What an operator hears of an alarm, and is told to do."""

    # Its line in the tree.
    title: str
    # What the annunciator says, after the severity and the cavity's name.
    spoken: str
    guidance: str
    screen: str


_SPOKEN = {Location.LOADED_Q: "arc, quench or change of loaded Q"}
_INPUT = _Alarm(
    "Waveform inputs",
    "a waveform input is lost or unusable",
    "MINOR: some pulses are lost or the reference is missing, and the rest is diagnosed. MAJOR: no "
    "pulse can be diagnosed, so nothing new is known about this station. The expert screen says "
    f"why. {INSPECT_INPUT}",
    "expert",
)
_STORAGE = _Alarm(
    "Storage",
    "diagnostics cannot save a file",
    "The diagnosis goes on, but something could not be saved. The expert screen and the IOC's log "
    "give the reason. Inspect the disk that holds state_dir: it may be full or read-only.",
    "expert",
)
_COMMON = _Alarm(
    "Common cause",
    "several RF stations have moved together",
    "The linac's screen names the stations, and the group that they belong to. Inspect what they "
    "share before any one station: the reference line, the cooling, the modulator or the rack. "
    "Their own alarms may be raised too, or they may all be within their limits.",
    "linac",
)
_CONNECTION = _Alarm(
    "Connection",
    "alarms cannot be read",
    "The diagnostics IOC runs, but the alarm server does not find these ALERT PVs, so none "
    "of their alarms can annunciate. If a cavity was renamed or removed, export the alarm tree "
    "again and import it. If the IOC is older than the tree, upgrade it.",
    "overview",
)
_LINAC_IS_DOWN = _Alarm(
    _PROCESSES,
    "RF diagnostics IOC of the linac is down",
    "The process that runs with --linac has stopped, or the alarm server cannot reach it. Until it "
    "is back, no common cause can annunciate and no post-mortem is saved. Each station's own "
    "alarms still work. Read the process's log, and start it again.",
    "linac",
)


def alarm_tree(site: Site, folder: Path) -> str:
    """alarms.xml, linking to the screens in that folder."""
    tree = _Tree(site, folder.resolve())
    processes = _component(_PROCESSES, *map(tree.process, site.processes))
    parts = [processes, *tree.linac(), *map(tree.cavity, site.cavities)]
    return document(element("config", {"name": _TREE}, *parts))


class _Tree(NamedTuple):
    site: Site
    folder: Path

    def process(self, process: Share) -> Element:
        """The one alarm of a dead IOC."""
        if not process.cavities:
            return self._leaf(self._heartbeat(process), _LINAC_IS_DOWN)
        which = f" of {process.cavities[0]}" if process.infix else ""
        guidance = (
            "The IOC has stopped, or the alarm server cannot reach it. Until it is back, no new "
            f"fault of these cavities can annunciate: {', '.join(process.cavities)}. Their alarms "
            "stay as they were. The RF itself is not affected. Read the IOC's log, and start it "
            "again."
        )
        alarm = _Alarm(_PROCESSES, f"RF diagnostics IOC{which} is down", guidance, "overview")
        return self._leaf(self._heartbeat(process), alarm)

    def linac(self) -> list[Element]:
        """The linac's alarms. A configuration without the key `linac` has none."""
        if not (self.site.config.linac.declared and (process := self.site.linac_process)):
            return []
        pv = f"{self.site.config.prefix}{self.site.linac_infix}ALERT:COMMON"
        unread = _CONNECTION._replace(spoken="alarms of the linac cannot be read")
        return [_component(_LINAC, self._alert(pv, _COMMON), self._connection(pv, process, unread))]

    def cavity(self, name: str) -> Element:
        """A cavity's alarms, each in a component that gives it a readable name."""
        config, head = self.site.config.cavities[name], f"{self.site.config.prefix}{name}:"
        limited = {it.part for it in ALARMED if can_alarm(it.key, config.limits[it.key])}
        parts = [at for at in Location if at in limited and self.site.has(name, at.channel)]
        if not (self.site.has(name, "drive") or config.cavity.open_loop_s):
            parts.remove(Location.FORWARD_CHAIN)
        alarms = {f"ALERT:{at.pv}": _fault(at) for at in parts}
        alarms |= {"ALERT:INPUT": _INPUT, "ALERT:STORAGE": _STORAGE}
        alerts = (self._alert(head + suffix, alarm, name) for suffix, alarm in alarms.items())
        process = next(each for each in self.site.processes if name in each.cavities)
        connection = self._connection(f"{head}ALERT:INPUT", process, _CONNECTION, name)
        return _component(name, *alerts, connection)

    def _alert(self, pv: str, alarm: _Alarm, cavity: str = "") -> Element:
        """Follows the PV while it is connected, and otherwise holds the alarm where it is.

        Reading OK meanwhile would clear an acknowledged alarm, which would annunciate again when
        the IOC is back. So the component copies its alarm's state into a variable of the server,
        and the formula repeats that severity.
        """
        state = _variable(pv)
        # A state is 0 for OK, 1 and 2 for an acknowledged MINOR and MAJOR, and else 5 and 6.
        held = f'abs(`{state}`-4)==2 ? majorAlarm(1,"No IOC") : minorAlarm(`{state}`>0,"No IOC")'
        leaf = self._leaf(f"={_connected(pv)} ? `{pv}` : {held}", alarm, cavity)
        copy = element(
            "automated_action", title="Hold without the IOC", details=f"sevrpv:{state}", delay=0
        )
        return _component(alarm.title, copy, leaf)

    def _connection(self, pv: str, process: Share, alarm: _Alarm, cavity: str = "") -> Element:
        """Without this, an alert that its process does not serve would look healthy for good."""
        served = _connected(pv)
        formula = f'=majorAlarm(!({served}) & {_connected(self._heartbeat(process))},"Not found")'
        leaf = self._leaf(formula, alarm, cavity, delay=_CONNECTING_S)
        return _component(alarm.title, leaf)

    def _heartbeat(self, process: Share) -> str:
        return f"{self.site.config.prefix}{process.infix}HEARTBEAT"

    def _leaf(self, name: str, alarm: _Alarm, cavity: str = "", **more: object) -> Element:
        # Phoebus reads "P=" as a macro without a value. The screens' own default is this prefix.
        macros = {"P": self.site.config.prefix, "C": cavity}
        query = urlencode({macro: value for macro, value in macros.items() if value})
        url = (self.folder / f"{alarm.screen}.bob").as_uri() + (f"?{query}" if query else "")
        return element(
            "pv",
            {"name": name},
            description=f"{cavity}: {alarm.spoken}" if cavity else alarm.spoken,
            enabled=True,
            latching=True,
            annunciating=True,
            **more,
            guidance={"title": "What to inspect", "details": alarm.guidance},
            display={"title": f"Open the {alarm.screen} screen", "details": url},
        )


def _fault(location: Location) -> _Alarm:
    spoken = _SPOKEN.get(location, f"{location.label.lower()} fault")
    return _Alarm(location.label, spoken, location.inspect, "station")


def _component(name: str, *children: Element) -> Element:
    return element("component", {"name": name}, *children)


def _connected(pv: str) -> str:
    """A condition on a PV that is never negative. In a formula, a disconnected PV is NaN."""
    return f"`{pv}`>=0"


def _variable(pv: str) -> str:
    """A variable of the alarm server, of this PV's own.

    Phoebus cuts such a name short at the first character that it does not allow. Those are written
    as a dot and their code, and no prefix or cavity's name has a dot.
    """
    return "loc://held:" + re.sub(r"[^-\w:]", lambda found: f".{ord(found[0]):02X}", pv)
