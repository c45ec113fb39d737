"""Writes the tables of docs/reference/ from the code: `make reference`.

A table stands between `<!-- generated: NAME -->` and `<!-- end -->`. The rest of a page is prose.
"""

import argparse
import importlib
import re
import textwrap
import typing
from pathlib import Path

import yaml

from llrfdiag.cli import COMMANDS
from llrfdiag.config.access import Role
from llrfdiag.config.inputs import ChannelInput, Inputs
from llrfdiag.config.linac import LinacKeys
from llrfdiag.config.schema import Captures, CavityKeys, TopKeys
from llrfdiag.config.timing import Followed
from llrfdiag.ioc import pvs
from llrfdiag.ioc.pvs import simulator
from llrfdiag.ioc.pvs.kinds import Kind
from llrfdiag.ioc.pvs.linac import LINAC_PVS

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
_WIDTH = 130
_SAID_AT_THE_TOP = ("the YAML configuration", "the IOC's configuration")
_BLOCK = re.compile(r"<!-- generated: (.*?) -->\n.*?<!-- end -->", re.DOTALL)


def _table(head, rows):
    lines = [f"| {' | '.join(cell.replace('|', '&#124;') for cell in row)} |" for row in rows]
    return "\n".join([f"| {' | '.join(head)} |", "|---" * len(head) + "|", *lines])


def _with_states(description, states):
    return description + (": " + ", ".join(f"`{state}`" for state in states) if states else "")


def _pv_table(records):
    def row(pv):
        states = pv.states if pv.kind in (Kind.ENUM, Kind.SWITCH) else ()
        record = pv.kind.value + (f" [{pv.length}]" if pv.length > 1 else "")
        limits = f"limits: `{Role.CALIBRATE}`" if pv.has_limits or pv.suffix == "QL" else ""
        writes = f"`{pv.role}`" if pv.role else limits
        meaning = _with_states(pv.description, states)
        return f"`{pv.suffix}`", meaning, pv.units, record, writes, "yes" * pv.archived

    return _table(("PV", "Meaning", "Units", "Record", "Written by", "Archived"), map(row, records))


def _simulator_table(records):
    def row(pv):
        takes = f"{pv.low:.10g} to {pv.high:.10g}" if pv.low < pv.high else ""
        name = pv.suffix + "NAME" * pv.suffix.endswith(":")
        return f"`{name}`", _with_states(pv.description, pv.states), pv.units, takes

    return _table(("PV", "Meaning", "Units", "Range"), map(row, records))


def pv_tables():
    s = simulator
    station = (*s.FAULTS, s.RAMP, *s.ACTIONS, s.TRIP, *s.TRIP_SETTINGS, *s.STOPS, *s.OPERATION)
    trips = (s.CASCADE, s.FOLLOWERS, s.FOLLOWERS_LATE, s.FOLLOWERS_CAUSE, s.FOLLOWERS_DELAY)
    drifts = (s.SHIFT, s.BEAM_STEP, s.PHASE_ADVANCE, s.GALLERY, s.GALLERY_HEAT, s.GALLERY_DRIFT)
    return {
        "values": _pv_table(pvs.MEASURED_PVS),
        "status": _pv_table((*pvs.STATUS_PVS, *pvs.SERVICE_PVS, *pvs.COUNTER_PVS)),
        "losses": _pv_table(pvs.LOSS_PVS),
        "history": _pv_table(pvs.HISTORY_PVS),
        "spectrum": _pv_table(pvs.SPECTRUM_PVS),
        "pulse": _pv_table(pvs.PULSE_PVS),
        "to the linac": _pv_table(pvs.TO_LINAC_PVS),
        "linac": _pv_table(LINAC_PVS.values()),
        "process": _pv_table(pvs.IOC_PVS.values()),
        "simulated station": _simulator_table((*station, s.PULSES, *s.TRUTHS, *s.PULSE_TRUTHS)),
        "simulated linac": _simulator_table(
            (*trips, s.LINAC_TRIP, *drifts, s.LINAC_RAMP, s.LINAC_CLEAR)
        ),
    }


def _default(field):
    """As it would be written in the file."""
    if field.is_required():
        return "required"
    text = (field.json_schema_extra or {}).get("default", "")
    if not field.default_factory and field.default not in (None, ()):
        text = yaml.safe_dump([field.default], default_flow_style=True).strip()[1:-1]
    return text and f"`{text.removesuffix('.0')}`"


def _key_table(section):
    def row(key, field):
        assert field.description, f"{section.__name__}.{key} has no description under it"
        return f"`{key}`", _default(field), " ".join(field.description.split())

    return _table(("Key", "Default", "Meaning"), (row(*it) for it in section.model_fields.items()))


def key_tables():
    cavity = {key: field.annotation for key, field in CavityKeys.model_fields.items()}
    sections = {
        "top": TopKeys,
        "cavity": CavityKeys,
        **{key: cavity[key] for key in ("timing_s", "match", "limits")},
        "followed": Followed,
        "inputs": Inputs,
        "channel": ChannelInput,
        "captures": Captures,
        "linac": LinacKeys,
        "group": typing.get_args(LinacKeys.model_fields["groups"].annotation)[1],
    }
    return {name: _key_table(section) for name, section in sections.items()}


def _argument(action):
    """As it is typed. The layout of argparse's own help differs between releases of Python."""
    value = action.metavar or ("/".join(action.choices) if action.choices else action.dest.upper())
    value = {0: "", "+": f"{value}...", "?": f"[{value}]"}.get(action.nargs, value)
    return " ".join([*action.option_strings[:1], value]).strip()


def _command(name):
    parser = argparse.ArgumentParser(f"llrfdiag {name}", add_help=False)
    importlib.import_module(f"llrfdiag.commands.{name}").add_arguments(parser)
    shown = [it for it in parser._actions if it.help != argparse.SUPPRESS]
    shown.sort(key=lambda it: bool(it.option_strings))
    needed = [_argument(it) for it in shown if it.required or not it.option_strings]
    usage = parser.usage or " ".join([parser.prog, *needed, "[options]"])
    usage = "\n".join(map(str.strip, (usage % {"prog": parser.prog}).splitlines()))

    def item(action):
        assert action.help, f"{name} {action.dest} has no help"
        text = re.sub(r"--[a-z-]+|\S+://\S+|\{\w+\}", r"`\g<0>`", action.help % vars(action))
        names = ", ".join(f"`{it}`" for it in (_argument(action), *action.option_strings[1:]))
        return textwrap.fill(
            f"- {names}: {text}.", _WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )

    summary = COMMANDS[name][0].upper() + COMMANDS[name][1:]
    items = "\n".join(item(it) for it in shown if it.help not in _SAID_AT_THE_TOP)
    return f"## {name}\n\n{summary}.\n\n```text\n{usage}\n```\n\n{items}"


def command_tables():
    return {"commands": "\n\n".join(map(_command, COMMANDS))}


TABLES = {"pvs.md": pv_tables, "configuration.md": key_tables, "commands.md": command_tables}


def current(page):
    """The page's text, with its tables as the code has them now."""
    text, tables = (FOLDER / page).read_text(), TABLES[page]()
    assert sorted(_BLOCK.findall(text)) == sorted(tables), f"{page} needs each table once"
    return _BLOCK.sub(
        lambda found: f"<!-- generated: {found[1]} -->\n\n{tables[found[1]]}\n\n<!-- end -->", text
    )


if __name__ == "__main__":
    for page in TABLES:
        (FOLDER / page).write_text(current(page))
