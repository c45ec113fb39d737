"""What the demo shows: a live table on a terminal, and plain lines elsewhere."""

import contextlib
import shutil
import sysconfig
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from llrfdiag.hwsim.demo.client import Row
from llrfdiag.ioc.pvs import Fault

__all__ = ["display", "instructions"]

Show = Callable[[list[Row], str], None]

_COLUMNS = (("Detuning", "Hz", 0), ("Forward", "deg", 2), ("Receiver", "deg", 2))
_STYLES = ("", "bold yellow", "bold red", "bold magenta")
_PLAIN_PERIOD_S = 2.0


def instructions(address_list: str) -> str:
    """How to connect and how to inject a fault, with the client tools that this host has."""
    get, put = "caget", "caput"
    if not shutil.which(put):
        folder = "" if shutil.which("caproto-put") else sysconfig.get_path("scripts")
        get, put = (f"{Path(folder, f'caproto-{verb}')} --no-repeater" for verb in ("get", "put"))
    return f"""\
Simulated cavities (SIM:) and their diagnostics (LLRF:), on loopback only. Ctrl-C ends them.
To connect and inject a fault, from another terminal:
  export EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="{address_list}"
  {put} SIM:CAV01:FAULT:REC_DRIFT 4
  {get} LLRF:CAV01:FAULT LLRF:CAV01:REC_DRIFT
  {put} SIM:CAV01:FAULT:CLEAR 1
"""


def _numbers(values: list[float | None]) -> list[str]:
    return [
        "-" if value is None else f"{value:+z.{digits}f}"
        for value, (_, _, digits) in zip(values, _COLUMNS, strict=True)
    ]


def _table(rows: list[Row], caption: str) -> Group:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("Cavity")
    table.add_column("State\npulses", min_width=12)
    for title, units, _ in _COLUMNS:
        table.add_column(f"{title}\n{units}", justify="right", min_width=8)
    table.add_column("Fault", min_width=24)
    notes = [Text(caption, "bold")] if caption else []
    for row in rows:
        fault = Text(row.fault, _STYLES[row.severity])
        table.add_row(row.cavity, row.state, *_numbers(row.values), fault)
        first = "" if row.first_fault == Fault.NONE else f"first: {row.first_fault}"
        table.add_row(" true", str(row.pulses), *_numbers(row.truths), first, style="dim")
        if row.fault != Fault.NONE:
            notes.append(Text(f"{row.cavity}: {row.text}"))
    return Group(table, *notes)


class _Lines:
    """Every cavity now and then, and a change at once."""

    def __init__(self) -> None:
        self._caption, self._due_s = "", 0.0
        self._shown: dict[str, tuple[str, ...]] = {}

    def __call__(self, rows: list[Row], caption: str) -> None:
        if due := time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _PLAIN_PERIOD_S
        for row in rows:
            news = (row.state, row.fault, row.first_fault)
            changed = self._shown.get(row.cavity) != news
            self._shown[row.cavity] = news
            if changed or (due and row.pulses):
                values = ", ".join(
                    f"{title.lower()} {number} {units}"
                    for number, (title, units, _) in zip(
                        _numbers(row.values), _COLUMNS, strict=True
                    )
                )
                first = "" if row.first_fault == Fault.NONE else f" (first: {row.first_fault})"
                line = f"{row.cavity} {row.state}, {row.pulses} pulses, {values}"
                print(f"{line}, fault: {row.fault}{first}", flush=True)
            if changed and row.fault != Fault.NONE:
                print(f"  {row.text}", flush=True)
        if caption != self._caption:
            self._caption = caption
            print(caption, flush=True)


@contextlib.contextmanager
def display() -> Iterator[Show]:
    """A function that shows the rows, with a caption, on standard output."""
    console = Console()
    if not console.is_terminal or console.is_dumb_terminal:
        yield _Lines()
        return
    with Live(console=console, auto_refresh=False) as live:
        yield lambda rows, caption: live.update(_table(rows, caption), refresh=True)
