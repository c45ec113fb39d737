"""Writes the tables of docs/pvs.md: `python -m tests.station.reference`."""

import re
from pathlib import Path

from llrfdiag.config.access import Role
from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs.kinds import Kind

PAGE = Path(__file__).parents[2] / "docs" / "pvs.md"


def _row(pv):
    meaning = pv.description
    if pv.kind in (Kind.ENUM, Kind.SWITCH):
        meaning += ": " + ", ".join(f"`{state}`" for state in pv.states)
    record = pv.kind.value + (f" [{pv.length}]" if pv.length > 1 else "")
    limits = f"limits: `{Role.CALIBRATE}`" if pv.has_limits or pv.suffix == "QL" else ""
    writes = f"`{pv.role}`" if pv.role else limits
    archived = "yes" if pv.archived else ""
    return f"| `{pv.suffix}` | {meaning} | {pv.units} | {record} | {writes} | {archived} |\n"


def with_tables(text):
    head = "| PV | Meaning | Units | Record | Written by | Archived |\n|---|---|---|---|---|---|\n"
    for name, pvs in (("cavity", CAVITY_PVS), ("ioc", IOC_PVS)):
        table = head + "".join(map(_row, pvs.values()))
        text, count = re.subn(rf"(<!-- {name} PVs.*-->\n)(\|.*\n)*", rf"\g<1>{table}", text)
        assert count == 1
    return text


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text()))
