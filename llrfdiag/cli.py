"""The command line: picks a command and turns a user's mistake into a plain message."""

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from llrfdiag.compiling import use_second_core
from llrfdiag.errors import UserError

COMMANDS = {
    "demo": "run the simulator and the IOC on loopback, with a live table",
    "init": "write a configuration from a recording or from live PVs",
    "run": "run the diagnostics IOC",
    "sim": "run the simulated cavity IOC",
    "check": "validate a configuration and report what arrives on each input",
    "events": "print the event log",
    "report": "write the maintenance list and the trends as one HTML page",
    "trends": "print each hour's values, and each part's total drift",
    "analyze": "diagnose recorded pulses",
    "calibrate": "make a calibration from recorded pulses",
    "export": "write screens, alarm tree, and lists for the archiver and ChannelFinder",
    "archive": "submit the PVs to an Archiver Appliance",
    "study": "run the paper's Monte Carlo study",
}
_ANALYSING = ("init", "run", "check", "analyze", "calibrate")


def _parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="llrfdiag", description="Tell which part of an RF station is drifting."
    )
    parser.add_argument("--version", action="version", version=version("llrfdiag"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        # Only the chosen command is imported, so none pays for another's libraries.
        if arguments and arguments[0] == name:
            module = importlib.import_module(f"llrfdiag.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(handler=module.main)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = sys.argv[1:] if argv is None else argv
    # Our matrices are tiny, and idle BLAS threads would spin on the cores that pulses need.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("llrfdiag").setLevel(logging.INFO)
    try:
        args = _parser(arguments).parse_args(arguments)
        if args.command in _ANALYSING:
            use_second_core()
        status: int = args.handler(args)
        sys.stdout.flush()
    except UserError as error:
        print(f"llrfdiag: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as with `| head`; keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
