"""The real Phoebus on a virtual X display."""

import contextlib
import math
import re
import time
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple
from urllib.parse import urlencode
from xml.etree import ElementTree

from tests.opi.sites import pvs_of
from tests.phoebus.java import HERE, Java
from tests.support import Process, free_port, wait_for
from tests.support.processes import address_list

PICTURES = HERE / "target"
_LOGGING = """\
handlers=java.util.logging.ConsoleHandler
.level=WARNING
java.util.logging.SimpleFormatter.format=LOG %4$s [%3$s] %5$s%6$s%n
"""
_ALARMS = ("MINOR", "MAJOR", "INVALID", "NO IOC", "RF OFF", "EARLIER")
# What Phoebus says with any display: on a first start, without its other applications, or on a
# busy machine. Every other warning is taken to be ours.
_NOT_OURS = (
    "Unsupported JavaFX configuration",
    "phoebus.folder.name.preference",
    "Cannot load state from",
    "Unknown application 'p",
    "/icons/filebrowser.png",
    "Skipping image update",
    # Races in its CA client: a screen closed before a reply, and a reply before a constructor ends.
    "User destroyed channel",
    "while channel is null",
    # Another: it reads from a connection that it has just closed, with that server's last channel.
    "impl.reactor.Reactor] \njava.nio.channels.CancelledKeyException",
    # A race in its Data Browser, which may paint a new axis before laying it out.
    '"this.region" is null\n\tat org.csstudio.javafx.rtplot.internal.YAxisImpl',
)


def _url(screen, macros):
    return f"{screen.as_uri()}?{urlencode({'app': 'display_runtime', **macros})}"


def lit(seen):
    """The severity of each lamp of a station that is in alarm, by the title that follows it."""
    lamps = {title: word for word, title in pairwise(seen["text"]) if word in _ALARMS}
    # A busy machine loses pulses, and this block rightly says so.
    if lamps.get("Waveform inputs") == "MINOR":
        del lamps["Waveform inputs"]
    return lamps


def says(seen, words):
    """Whether a text on the screen holds these words."""
    return any(words in text for text in seen["text"] + seen["log"])


def counts(seen):
    """The numbers in the overview's header, from the left."""
    before = {title: number for number, title in pairwise(seen["text"])}
    titles = ("major", "minor", "arc, quench or trip", "without data", "with RF off")
    return " ".join(before.get(it, "?") for it in titles)


def row(seen, *words):
    """Whether these texts follow one another, as those of one cell of the overview do."""
    texts = seen["text"]
    return any(tuple(texts[at : at + len(words)]) == words for at in range(len(texts)))


def fits(seen, screen):
    """Whether the whole screen is in view, even under the toolbars of Phoebus' main window."""
    root, (width, height) = ElementTree.parse(screen), map(int, seen["room"][0].split())
    return int(root.findtext("width")) <= width and int(root.findtext("height")) <= height - 100


class Trace(NamedTuple):
    points: float
    last: float
    middle: float
    time: str


class Phoebus:
    def __init__(self, java):
        self._java = java
        self._checked = 0

    def ask(self, *words):
        """Give DrivePhoebus a command, and return its answers as lists by kind."""
        lines, start = self._java.lines, len(self._java.lines)
        print(*words, sep="\t", file=self._java.child.stdin, flush=True)
        wait_for(lambda: "> done" in lines[start:], 120, lambda: "\n".join(lines[-40:]))
        answers = defaultdict(list)
        for line in lines[start:]:
            if line.startswith("> "):
                kind, _, detail = line[2:].partition("\t")
                answers[kind].append(detail)
        return answers

    def do(self, *words):
        assert not self.ask(*words)["error"]

    def see(self, condition, timeout=60):
        """Wait until what is on the screen meets the condition, and return it."""
        seen = {}

        def look():
            time.sleep(0.2)
            seen["last"] = self.ask("look")
            return condition(seen["last"])

        kinds = ("error", "title", "unconnected", "text")
        wait_for(look, timeout, lambda: {kind: seen["last"][kind] for kind in kinds})
        return seen["last"]

    def plots(self, condition, timeout=60):
        """Wait until the plotted arrays, by the names of their PVs, meet the condition."""
        traces = defaultdict(lambda: Trace(0, math.nan, math.nan, ""))

        def look():
            time.sleep(0.2)
            traces.clear()
            for name, *numbers, stamp in (it.split("\t") for it in self.ask("plots")["trace"]):
                traces[name] = Trace(*map(float, numbers), stamp)
            return condition(traces)

        wait_for(look, timeout, lambda: dict(traces))
        return traces

    def open(self, screen, timeout=60, **macros):
        """Open a screen, and wait for each PV in the file to connect."""
        self.do("open", _url(screen, macros))
        wanted = pvs_of(screen, **macros)
        return self.see(
            lambda seen: wanted <= set(seen["connected"]) and not seen["unconnected"], timeout
        )

    def warnings(self):
        """What Phoebus has complained of since the last call."""
        start, self._checked = self._checked, len(self._java.lines)
        lines = self._java.lines[start : self._checked]
        log = "\n".join(line for line in lines if not line.startswith("> "))
        # Each with its stack trace.
        complaints = re.split(r"^(?=LOG |Exception in thread)", log, flags=re.MULTILINE)[1:]
        return [each for each in complaints if not any(text in each for text in _NOT_OURS)]


@contextlib.contextmanager
def desktop(class_path, folder, screens, ports, first="overview.bob"):
    """Phoebus on the `first` screen in `screens`, with the settings there moved to these ports."""
    PICTURES.mkdir(exist_ok=True)
    settings = (screens / "settings.ini").read_text()
    settings, count = re.subn("(?<=/addr_list=).*", address_list(ports), settings)
    assert count == 1
    assert "/auto_addr_list=false" in settings
    settings += f"org.phoebus.pv.ca/repeater_port={free_port()}\n"
    # This watchdog warns whenever the machine is busy.
    settings += "org.phoebus.ui/ui_monitor_period=0\n"
    (folder / "settings.ini").write_text(settings)
    (folder / "logging.properties").write_text(_LOGGING)
    # What a 1080p monitor leaves beside a title bar and a desktop's panel.
    resource = _url(screens / first, {}) + "&target=window@1920x1000+0+0"
    arguments = ["-nosplash", "-logging", "logging.properties", "-settings", "settings.ini"]
    server = ["Xvfb", "-displayfd", "1", "-screen", "0", "1920x1080x24", "-nolisten", "tcp"]
    with Process(server) as xvfb:
        env = {"DISPLAY": ":" + wait_for(lambda: xvfb.stdout.strip(), what="Xvfb")}
        arguments += ["-resource", resource]
        try:
            with Java("DrivePhoebus.java", class_path, folder, arguments, ports, env) as java:
                phoebus = Phoebus(java)
                try:
                    # Phoebus cannot leave a screen that is still starting.
                    wanted = pvs_of(screens / first)
                    phoebus.see(lambda seen: seen["text"] and wanted <= set(seen["connected"]), 300)
                    yield phoebus
                finally:
                    log = (line for line in java.lines if not line.startswith("> "))
                    (folder / "phoebus.log").write_text("\n".join(log))
        finally:
            xvfb.stop()
