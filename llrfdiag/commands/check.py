"""`llrfdiag check`: what arrives on each input, and what looks wrong."""

import argparse
import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from llrfdiag.commands._arguments import check_duration
from llrfdiag.config import CavityConfig, load_config
from llrfdiag.errors import UserError

if TYPE_CHECKING:
    from llrfdiag.commissioning import Report
    from llrfdiag.estimator.calibrated.record import Calibration


_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    add("--cavity", metavar="NAME", help="listen to this cavity alone (default: to all)")
    add(
        "--duration",
        type=float,
        metavar="S",
        help="listen for this long (default: 20 pulses or 5 s, and longer on a slow machine)",
    )


def _print(found: "Report") -> None:
    print(f"\n{found.cavity}")
    width = max(len(name) for name, _ in found.inputs)
    for name, arrives in found.inputs:
        print(f"  {name:{width}}  {arrives}")
    for label, lines in (("", found.facts), ("note: ", found.notes), ("PROBLEM: ", found.problems)):
        for line in lines:
            print(f"  {label}{line}")


def _calibration_in_force(cavity: CavityConfig, state_dir: Path) -> "Calibration | None":
    """None if `run` would make one. Raises UserError for what would leave it without any."""
    from llrfdiag.estimator.calibrated.record import Calibration
    from llrfdiag.formats import calibrations

    if cavity.calibration == "identity":
        return Calibration.identity(cavity.cavity)
    if isinstance(cavity.calibration, Path):
        return calibrations.load_named_calibration(cavity.calibration, cavity).calibration
    path = calibrations.stored_calibration_path(state_dir, cavity.name)
    stored = calibrations.load_calibration(path)
    stored = stored and stored.carried_to(cavity)
    if stored and (differences := stored.differences(cavity)):
        raise UserError(f"{path} was made for other settings: {'; '.join(differences)}")
    return stored.for_reference_of(cavity).calibration if stored else None


def main(args: argparse.Namespace) -> int:
    check_duration(args.duration)
    config = load_config(args.config)
    if args.cavity is not None:
        cavity = config.select(args.cavity)
        config = dataclasses.replace(config, cavities={cavity.name: cavity})
    config.require_inputs()
    print(f"{args.config} is valid.", flush=True)
    # Imported here so that a mistake in the file does not wait for numba.
    from llrfdiag.commissioning import listen, report
    from llrfdiag.ioc.inputs.live_timing import with_live_timing

    config = with_live_timing(config)
    _log.info("listening to the inputs")
    troubled = []
    for heard in listen(config.cavities.values(), args.duration):
        try:
            found = report(heard, _calibration_in_force(heard.config, config.state_dir))
        except UserError as error:
            found = report(heard, None)
            remedy = "Restore the settings, or remove the file and let the IOC calibrate anew"
            if isinstance(heard.config.calibration, Path):
                remedy = "Name a calibration made for these settings, or write `calibration: auto`"
            found.problems.append(f"the IOC would have no calibration: {error}. {remedy}")
        _print(found)
        if found.problems:
            troubled.append(found.cavity)
    print(f"\nProblems in {', '.join(troubled)}." if troubled else "\nNo problem found.")
    return 1 if troubled else 0
