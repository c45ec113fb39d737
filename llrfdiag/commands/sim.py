"""llrfdiag sim: the simulated cavity IOC."""

import argparse
import logging
from itertools import tee
from pathlib import Path

from llrfdiag.hwsim.arguments import within
from llrfdiag.hwsim.live.cavity import ServedCavity
from llrfdiag.hwsim.live.replay import Replay, endless_pulses
from llrfdiag.hwsim.live.service import cavity_names, serve
from llrfdiag.hwsim.lorentz import RIGID
from llrfdiag.hwsim.paper_control import PaperController, observer_gains, tolerated
from llrfdiag.hwsim.settings import (
    FLAWED,
    IDEAL,
    IMPERFECT,
    PAPER_CAVITY,
    SUPERCONDUCTING_CAVITY,
    SUPERCONDUCTING_MECHANICS,
)
from llrfdiag.hwsim.station import Station
from llrfdiag.ioc.bounds import MAX_CAVITIES
from llrfdiag.ioc.ca import run_until_signal
from llrfdiag.ioc.config import load_config
from llrfdiag.ioc.errors import UserError

__all__ = ["add_arguments", "main"]

log = logging.getLogger(__name__)

_STATION_OPTIONS = ("seed", "noise", "imperfect", "flawed", "superconducting", "controller")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--port", type=within(int, 1, 65535), default=5066, metavar="N", help="default: 5066")
    add("--cavities", type=within(int, 1, MAX_CAVITIES), default=1, metavar="N", help="default: 1")
    add(
        "--rate",
        type=within(float, 0.01, 1000),
        metavar="HZ",
        help="pulses a second; default: 120, or 10 if superconducting; "
        "for a replay, its configuration's rate or 10",
    )
    add = parser.add_argument_group("a simulated station").add_argument
    add("--seed", type=within(int, 0, 2**63), metavar="N", help="default: 0")
    add("--noise", type=within(float, 0, 0.1), metavar="RMS", help="of the field; default: 1e-4")
    add("--imperfect", action="store_true", default=None, help="switch on every imperfection")
    add(
        "--flawed",
        action="store_true",
        default=None,
        help="as --imperfect, and with flawed receivers and amplifier",
    )
    add(
        "--superconducting",
        action="store_true",
        default=None,
        help="a 1.3 GHz cavity with Lorentz detuning, in place of the paper's",
    )
    add(
        "--controller",
        choices=("pi", "proposed", "standard"),
        help="PI feedback (the default), or the paper's law around one of its two observers",
    )
    add = parser.add_argument_group("a replay").add_argument
    add("--replay", type=Path, metavar="FILE", help="serve this file's raw pulses, over and over")
    add("--config", type=Path, help="whose first cavity's inputs name the channels in that file")


def _simulated(args: argparse.Namespace) -> tuple[list[ServedCavity], float]:
    if args.config:
        raise UserError("--config tells how to read the file of --replay, which is missing")
    cavity, mechanics, samples, rate_hz = PAPER_CAVITY, RIGID, 1000, args.rate or 120.0
    if args.superconducting:
        cavity, mechanics = SUPERCONDUCTING_CAVITY, SUPERCONDUCTING_MECHANICS
        samples, rate_hz = 2000, args.rate or 10.0
    controller, hardware = None, FLAWED if args.flawed else IMPERFECT if args.imperfect else IDEAL
    if args.controller in ("proposed", "standard"):
        if args.superconducting:
            raise UserError(
                f"--controller {args.controller} has the weights for the paper's cavity; "
                "leave it out with --superconducting"
            )
        controller = PaperController(observer_gains(args.controller, PAPER_CAVITY))
        if hardware is not IDEAL:
            hardware = tolerated(hardware)
            log.info(
                "loop delay and receiver filter stay off: the paper's law oscillates with them"
            )

    def station(number: int) -> Station:
        return Station(
            cavity,
            samples=samples,
            mechanics=mechanics,
            repetition_hz=rate_hz,
            hardware=hardware,
            noise=1e-4 if args.noise is None else args.noise,
            controller=controller,
            seed=[args.seed or 0, number],
        )

    # This also compiles, before any client can be kept waiting.
    shape = station(0).next_pulse()[0].shape
    names = cavity_names(args.cavities)
    return [ServedCavity(name, station(n), shape) for n, name in enumerate(names)], rate_hz


def _replayed(args: argparse.Namespace) -> tuple[list[ServedCavity], float]:
    for option in _STATION_OPTIONS:
        if getattr(args, option) is not None:
            raise UserError(f"--{option} is for a simulated station and does nothing to a replay")
    config = next(iter(load_config(args.config).cavities.values())) if args.config else None
    rate_hz = args.rate or (config and config.repetition_hz) or 10.0
    first, *copies = tee(
        endless_pulses(args.replay, config.inputs if config else None), args.cavities + 1
    )
    shape = next(first).shape
    sources = zip(cavity_names(args.cavities), copies, strict=True)
    return [ServedCavity(name, Replay(copy, rate_hz), shape) for name, copy in sources], rate_hz


def main(args: argparse.Namespace) -> int:
    """Serve until SIGTERM or Ctrl-C."""
    cavities, rate_hz = _replayed(args) if args.replay else _simulated(args)
    run_until_signal(serve(cavities, args.port, rate_hz))
    return 0
