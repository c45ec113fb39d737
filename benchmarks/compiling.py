"""How long the first commands after an installation take: `python -m benchmarks.compiling`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(checkout, folder, cache, command):
    """On the clock, for a command of this checkout that keeps its machine code in `cache`."""
    settings = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(folder / cache)}
    started_s = time.monotonic()
    subprocess.run(
        [sys.executable, "-m", "llrfdiag", *command.split()],
        cwd=folder,
        env=os.environ | settings,
        check=True,
        capture_output=True,
    )
    return time.monotonic() - started_s


def first_commands(checkout):
    init = "init pulses.h5 --sample-period 1us -o station.yaml --force"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds(checkout, folder, "simulator", "sim --record pulses.h5 --imperfect --noise 1e-3")
        commands = {"first init": init, "second init": init}
        commands["first analyze after them"] = "analyze station.yaml pulses.h5"
        return {what: seconds(checkout, folder, "cache", it) for what, it in commands.items()}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compiling", description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time this one")
    against = parser.parse_args().against
    ours = first_commands(Path(__file__).resolve().parents[1])
    theirs = first_commands(against.resolve()) if against else {}
    for what, taken_s in ours.items():
        other_s = theirs.get(what)
        ratio = f", which is {taken_s / other_s:.2f} of {other_s:.1f} s" if other_s else ""
        print(f"{what}: {taken_s:.1f} s{ratio}")


if __name__ == "__main__":
    main()
