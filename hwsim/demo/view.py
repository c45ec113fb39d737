"""What the demo shows: a live table on a terminal, and plain lines elsewhere."""

import contextlib
import re
import shlex
import shutil
import sys
import sysconfig
import textwrap
import time
from collections.abc import Callable, Iterator

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from llrfdiag.hwsim.demo.client import Row
from llrfdiag.ioc.pvs.status import Fault

Show = Callable[[list[Row], dict[str, str], str], None]

_COLUMNS = (("Detuning", "Hz", 0), ("Forward", "deg", 2), ("Receiver", "deg", 2))
_STYLES = ("", "bold yellow", "bold red", "bold magenta")
_PLAIN_PERIOD_S = 5.0
_WIDTH = 80
_SIZE = re.compile(r"[-+][\d.]+")
_LEGEND = """\
Each estimate is a mean over 1 s, above the true mean of the same pulses.
Sigma is the detuning's uncertainty, most of which comes from the calibration."""


def wrapped(text: str, indent: str = "") -> str:
    """Broken between words, to fit a small terminal."""
    lines = textwrap.fill(
        text, _WIDTH - len(indent), break_long_words=False, break_on_hyphens=False
    )
    return textwrap.indent(lines, indent)


def instructions(address_list: str) -> str:
    """How to connect and how to inject a fault, with the client tools that this host has."""
    get, put, path = "caget", "caput", ""
    if not shutil.which(put):
        get, put = "caproto-get --no-repeater", "caproto-put --no-repeater"
        if not shutil.which("caproto-put"):
            path = f'  export PATH={shlex.quote(sysconfig.get_path("scripts"))}:"$PATH"\n'
    return f"""\
Simulated cavities (SIM:) and their diagnostics (LLRF:), on loopback only.
Ctrl-C ends them. To connect and inject a fault, from another terminal:
  export EPICS_CA_AUTO_ADDR_LIST=NO
  export EPICS_CA_ADDR_LIST="{address_list}"
{path}\
  {put} SIM:CAV01:FAULT:REC_DRIFT 4
  {get} LLRF:CAV01:FAULT LLRF:CAV01:REC_DRIFT
  {put} SIM:CAV01:FAULT:CLEAR 1
{_LEGEND}"""


def _numbers(values: list[float | None]) -> list[str]:
    return [
        "-" if value is None else f"{value:+z.{digits}f}"
        for value, (_, _, digits) in zip(values, _COLUMNS, strict=True)
    ]


def _sigma(row: Row) -> str:
    return "-" if row.detuning_sigma_hz is None else f"{row.detuning_sigma_hz:.0f}"


def _table(rows: list[Row], linac: dict[str, str], caption: str) -> Group:
    table = Table(box=box.SIMPLE_HEAD, padding=0)
    table.add_column("Cavity")
    table.add_column("State\npulses", min_width=12)
    for title, units, _ in (_COLUMNS[0], ("Sigma", "Hz", 0), *_COLUMNS[1:]):
        table.add_column(f"{title}\n{units}", justify="right", no_wrap=True)
    table.add_column("Fault", min_width=24)
    notes = [Text(caption, "bold")] if caption else []
    notes += [Text.assemble((f"{title}: ", "bold"), text) for title, text in linac.items()]
    for row in rows:
        fault = Text(row.fault, _STYLES[row.severity])
        detuning, *drifts = _numbers(row.values)
        table.add_row(row.cavity, row.state, detuning, _sigma(row), *drifts, fault)
        first = "" if row.first_fault == Fault.NONE else f"first: {row.first_fault}"
        detuning, *drifts = _numbers(row.truths)
        table.add_row(" true", str(row.pulses), detuning, "", *drifts, first, style="dim")
        if row.fault != Fault.NONE:
            notes.append(Text(f"{row.cavity}: {row.text}"))
    return Group(table, *notes)


class _Lines:
    """Every cavity now and then, and a change at once."""

    def __init__(self) -> None:
        self._caption, self._due_s = "", 0.0
        self._shown: dict[str, tuple[str, ...]] = {}
        self._texts: dict[str, str] = {}

    def __call__(self, rows: list[Row], linac: dict[str, str], caption: str) -> None:
        if due := time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _PLAIN_PERIOD_S
        for row in rows:
            news = (row.state, row.fault, row.first_fault)
            changed = self._shown.get(row.cavity) != news
            self._shown[row.cavity] = news
            # The means of a change's own second are partly from before it, so they are left out.
            with_means = due and not changed and any(value is not None for value in row.values)
            if changed or with_means:
                first = "" if row.first_fault == Fault.NONE else f" (first: {row.first_fault})"
                line = f"{row.cavity} {row.state}, {row.pulses} pulses, fault: {row.fault}{first}"
                print(wrapped(line))
            if with_means:
                print(_means("estimate", row.values), _means("true", row.truths), sep="\n")
                print(f"  sigma    detuning {_sigma(row):>7} Hz")
            if changed and row.fault != Fault.NONE:
                print(wrapped(row.text, "  "))
        self._texts = {title: text for title, text in self._texts.items() if title in linac}
        for title, text in linac.items():
            # A drift's size changes every second, so a new size alone waits for the means.
            before = self._texts.get(title, "")
            if text != before and (due or _SIZE.sub("", text) != _SIZE.sub("", before)):
                self._texts[title] = text
                print(wrapped(f"{title}: {text}"))
        if caption != self._caption:
            self._caption = caption
            print(wrapped(caption))
        sys.stdout.flush()


def _means(kind: str, values: list[float | None]) -> str:
    numbers = zip(_numbers(values), _COLUMNS, strict=True)
    parts = (f"{title.lower()} {number:>7} {units}" for number, (title, units, _) in numbers)
    return f"  {kind:8} {', '.join(parts)}"


@contextlib.contextmanager
def display() -> Iterator[Show]:
    """A function that shows the rows, the linac's texts and a caption on standard output."""
    console = Console()
    if not console.is_terminal or console.is_dumb_terminal:
        yield _Lines()
        return
    with Live(console=console, auto_refresh=False) as live:
        yield lambda *shown: live.update(_table(*shown), refresh=True)
