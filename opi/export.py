"""All of the control room's files, and writing them without harm to what a folder holds."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from llrfdiag.errors import UserError
from llrfdiag.formats.atomic import replacing
from llrfdiag.opi.alarms import alarm_tree
from llrfdiag.opi.archiver import archive_requests, archive_scheme, archived_pvs
from llrfdiag.opi.channel_finder import channel_finder_files
from llrfdiag.opi.screens.calibrate import calibrate
from llrfdiag.opi.screens.events import events
from llrfdiag.opi.screens.expert import expert
from llrfdiag.opi.screens.history import data_browser, history
from llrfdiag.opi.screens.linac import along, linac
from llrfdiag.opi.screens.microphonics import microphonics
from llrfdiag.opi.screens.overview import overview
from llrfdiag.opi.screens.processes import processes
from llrfdiag.opi.screens.pulse import captured, pulse, waveforms
from llrfdiag.opi.screens.repair import repair
from llrfdiag.opi.screens.simulator import simulated_linac, simulator
from llrfdiag.opi.screens.station import station
from llrfdiag.opi.screens.trends import trends, week
from llrfdiag.opi.site import Site

# Where the demo and docker compose serve the IOC and the simulator.
LOOPBACK = ("127.0.0.1:5064", "127.0.0.1:5066")

_SETTINGS = """\
# Written by llrfdiag. Start Phoebus with -settings and this file.

# Phoebus ignores the EPICS_CA_* variables.
org.phoebus.pv/default=ca
org.phoebus.pv.ca/addr_list={addresses}
org.phoebus.pv.ca/auto_addr_list=false
# Otherwise each waveform is padded with zeros to its greatest length, and they are plotted.
org.phoebus.pv.ca/variable_length_array=true

# To see archived data, set both to pbraw://HOST:17668/retrieval|Archiver
org.csstudio.trends.databrowser3/urls=
org.csstudio.trends.databrowser3/archives=
org.csstudio.trends.databrowser3/use_default_archives=true
"""


def _check_braces(prefix: str) -> None:
    """Phoebus finds no end to a macro whose default opens a brace and does not close it."""
    depth = 0
    for character in prefix:
        depth = max(0, depth + (character == "{") - (character == "}"))
    if depth:
        raise UserError(f"Phoebus cannot expand the prefix {prefix!r}, which leaves a {{ open")


def phoebus_files(site: Site, addresses: Sequence[str] = LOOPBACK) -> dict[str, str]:
    """The files that Phoebus opens, by name. They work from any folder."""
    for address in addresses:
        found = re.fullmatch(r"[A-Za-z0-9_.-]+(?::([0-9]{1,5}))?", address)
        if not found or not 0 < int(found[1] or 5064) < 65536:
            raise UserError(f"an address is HOST or HOST:PORT, and not {address!r}")
    _check_braces(site.config.prefix)
    files = {
        "overview.bob": overview(site),
        "linac.bob": linac(site),
        "along.bob": along(site),
        "processes.bob": processes(site),
        "station.bob": station(site),
        "trends.bob": trends(site),
        "week.bob": week(site),
        "events.bob": events(site),
        "pulse.bob": pulse(site),
        "captured.bob": captured(site),
        "waveforms.bob": waveforms(site),
        "calibrate.bob": calibrate(site),
        "repair.bob": repair(site),
        "microphonics.bob": microphonics(site),
        "history.bob": history(site),
        "expert.bob": expert(site),
        "history.plt": data_browser(site),
        "settings.ini": _SETTINGS.format(addresses=" ".join(addresses)),
    }
    if site.simulated:
        files["simulator.bob"] = simulator(site)
        files["simulated_linac.bob"] = simulated_linac(site)
    return files


def server_files(site: Site, folder: Path, owner: str) -> dict[str, str]:
    """For the alarm server, the archiver and ChannelFinder. `folder` is that of the screens."""
    requests = archive_requests(archived_pvs(site), archive_scheme(site))
    return {
        "alarms.xml": alarm_tree(site, folder),
        "archiver.json": json.dumps(requests, indent=1) + "\n",
        **channel_finder_files(site, owner),
    }


def write(folder: Path, files: Mapping[str, str], force: bool = False) -> None:
    """Write the files. Without `force`, write none if one exists with other content."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file, and export needs a folder")
    contents = {folder / name: text.encode() for name, text in files.items()}
    try:
        differing = [
            path.name
            for path, data in contents.items()
            if path.exists() and path.read_bytes() != data
        ]
        if differing and not force:
            raise UserError(
                f"{folder} holds {', '.join(differing)} with other content, so nothing was "
                "written; --force replaces them"
            )
        for path, data in contents.items():
            with replacing(path) as stream:
                stream.write(data)
    except OSError as error:
        raise UserError(f"cannot write {error.filename or folder}: {error.strerror}") from None
