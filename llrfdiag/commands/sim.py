"""llrfdiag sim: the simulated cavity IOC, or a recording of its pulses."""

import argparse
import logging
from collections.abc import Callable
from itertools import tee
from pathlib import Path

from llrfdiag.bounds import MAX_CAVITIES
from llrfdiag.commands._arguments import within
from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.hwsim.linac import SimulatedLinac
from llrfdiag.hwsim.live.cavity import ServedCavity
from llrfdiag.hwsim.live.linac import ServedLinac
from llrfdiag.hwsim.live.replay import Replay, endless_pulses
from llrfdiag.hwsim.live.service import serve
from llrfdiag.hwsim.lorentz import RIGID
from llrfdiag.hwsim.paper_control import PaperController, observer_gains, tolerated
from llrfdiag.hwsim.recording import MAX_PULSES, Plan, parse_faults, record
from llrfdiag.hwsim.settings import (
    FLAWED,
    IDEAL,
    IMPERFECT,
    PAPER_CAVITY,
    SUPERCONDUCTING_CAVITY,
    SUPERCONDUCTING_MECHANICS,
)
from llrfdiag.hwsim.station import SimulatedStation, cavity_names
from llrfdiag.ioc.transports.ca.signals import run_until_signal

log = logging.getLogger(__name__)

_STATION_OPTIONS = ("seed", "noise", "imperfect", "flawed", "superconducting", "controller")
_RECORDING_OPTIONS = ("pulses", "fault", "fault_at", "fault_ramp", "reference", "force")
_SERVING_OPTIONS = ("port", "cavities", "linac", "compare", "replay")

# Each cavity by its name, the linac unless it is a replay, and the rate of the pulses.
_Served = tuple[dict[str, ServedCavity], ServedLinac | None, float]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add(
        "--port",
        type=within(int, 1, 65535),
        metavar="N",
        help="a port of its own; default: share 5066",
    )
    add(
        "--cavities",
        type=within(int, 1, MAX_CAVITIES),
        metavar="N",
        help="how many to simulate; default: 1",
    )
    add(
        "--linac",
        type=Path,
        metavar="CONFIG",
        help="take the cavities' names and their groups from this configuration",
    )
    add(
        "--rate",
        type=within(float, 0.01, 1000),
        metavar="HZ",
        help="pulses a second; default: 120, or 10 if superconducting; "
        "for a replay, its configuration's rate or 10",
    )
    add = parser.add_argument_group("a simulated station").add_argument
    add("--seed", type=within(int, 0, 2**63), metavar="N", help="the random seed; default: 0")
    add(
        "--noise",
        type=within(float, 0, 0.1),
        metavar="RMS",
        help="noise as a share of the field; default: 1e-4",
    )
    add("--imperfect", action="store_true", help="switch on every imperfection")
    add(
        "--flawed",
        action="store_true",
        help="as --imperfect, and with flawed receivers and amplifier",
    )
    add(
        "--superconducting",
        action="store_true",
        help="a 1.3 GHz cavity with Lorentz detuning, in place of the paper's",
    )
    add(
        "--controller",
        choices=("pi", "proposed", "standard"),
        help="PI feedback (the default), or the paper's law around one of its two observers",
    )
    add(
        "--compare",
        metavar="PREFIX",
        help="follow the diagnostics IOC of this prefix, such as LLRF:, "
        "and serve the truth of the pulses behind each of its means",
    )
    add = parser.add_argument_group("a recording, in place of serving PVs").add_argument
    add("--record", type=Path, metavar="FILE", help="write raw pulses to this .h5 or .npz file")
    add(
        "--pulses",
        type=within(int, 1, MAX_PULSES),
        metavar="N",
        help="how many to record; default: 400",
    )
    add(
        "--fault",
        action="append",
        metavar="NAME=VALUE",
        help="a fault, named as its PV: REC_DRIFT=4, DETUNING=-3000, QUENCH...; may be repeated",
    )
    add(
        "--fault-at",
        type=within(int, 0, MAX_PULSES),
        metavar="N",
        help="the pulse, from 0, at which the faults begin; default: half-way",
    )
    add(
        "--fault-ramp",
        type=within(float, 0, 86400),
        metavar="S",
        help="seconds over which they grow; default: 0, a step",
    )
    add(
        "--reference",
        action="store_true",
        help="record the reference channel too; as PVs it is always served",
    )
    add("--force", action="store_true", help="replace FILE if it exists")
    add = parser.add_argument_group("a replay").add_argument
    add("--replay", type=Path, metavar="FILE", help="serve this file's raw pulses, over and over")
    add("--config", type=Path, help="its first cavity's inputs name the channels of --replay")


def _refuse(args: argparse.Namespace, options: tuple[str, ...], reason: str) -> None:
    for option in options:
        if (value := getattr(args, option)) is not None and value is not False:
            raise UserError(f"--{option.replace('_', '-')} {reason}")


def _stations(args: argparse.Namespace) -> tuple[Callable[[int], SimulatedStation], float]:
    """What makes the station of each cavity's number, and the rate of its pulses."""
    if args.config:
        raise UserError("--config tells how to read the file of --replay, which is missing")
    cavity, mechanics, samples, rate_hz = PAPER_CAVITY, RIGID, 1000, args.rate or 120.0
    if args.superconducting:
        cavity, mechanics = SUPERCONDUCTING_CAVITY, SUPERCONDUCTING_MECHANICS
        samples, rate_hz = 2000, args.rate or 10.0
    if rate_hz > (most_hz := int(1 / cavity.timing_s.rf_off)):
        raise UserError(f"--rate {rate_hz:g} makes the pulses overlap; give {most_hz} at most")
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

    def station(number: int) -> SimulatedStation:
        return SimulatedStation(
            cavity,
            samples=samples,
            mechanics=mechanics,
            repetition_hz=rate_hz,
            hardware=hardware,
            noise=1e-4 if args.noise is None else args.noise,
            controller=controller,
            reference=bool(args.reference or not args.record),
            seed=[args.seed or 0, number],
        )

    return station, rate_hz


def _layout(args: argparse.Namespace) -> Layout:
    if not args.linac:
        return Layout(tuple(cavity_names(args.cavities or 1)))
    _refuse(args, ("cavities",), "does not go with --linac, whose configuration names them")
    return load_config(args.linac).linac.layout


def _simulated(args: argparse.Namespace) -> _Served:
    layout, (station, rate_hz) = _layout(args), _stations(args)
    # This also compiles, before any client can be kept waiting.
    example = station(0).next_pulse()[0]
    stations = {name: station(number) for number, name in enumerate(layout.cavities)}
    cavities = {name: ServedCavity(name, it, example) for name, it in stations.items()}
    return cavities, ServedLinac(SimulatedLinac(stations, layout.groups), cavities), rate_hz


def _replayed(args: argparse.Namespace) -> _Served:
    _refuse(
        args,
        (*_STATION_OPTIONS, "compare", "linac"),
        "is for a simulated station and does nothing to a replay",
    )
    names = cavity_names(args.cavities or 1)
    config = next(iter(load_config(args.config).cavities.values())) if args.config else None
    rate_hz = args.rate or (config and config.repetition_hz) or 10.0
    first, *copies = tee(
        endless_pulses(args.replay, config.inputs if config else None), len(names) + 1
    )
    example = next(first)
    sources = zip(names, copies, strict=True)
    cavities = {name: ServedCavity(name, Replay(it, rate_hz), example) for name, it in sources}
    return cavities, None, rate_hz


def _record(args: argparse.Namespace) -> None:
    _refuse(args, _SERVING_OPTIONS, "is for serving PVs; --record writes one simulated cavity")
    if not args.fault:
        _refuse(args, ("fault_at", "fault_ramp"), "needs a --fault, such as --fault REC_DRIFT=4")
    pulses = args.pulses or 400
    first = pulses // 2 if args.fault_at is None else args.fault_at
    if first >= pulses:
        raise UserError(
            f"--fault-at {first} is past the last pulse, {pulses - 1}; lower it or raise --pulses"
        )
    if args.record.is_file() and not args.force:
        raise UserError(f"{args.record} exists; give another name, or --force to replace it")
    faults, events = parse_faults(args.fault or ())
    if "reference_cable_drift_deg" in faults and not args.reference:
        raise UserError("--fault REF_CABLE turns only the reference, so it needs --reference")
    plan = Plan(pulses, faults, first, args.fault_ramp or 0.0, events)
    make_station, rate_hz = _stations(args)
    station = make_station(0)
    record(args.record, station, plan)
    period_us = station.cavity.sample_period_s * 1e6
    print(
        f"Wrote {args.record}: {pulses} raw pulses at {rate_hz:g} Hz, "
        f"each {station.samples} samples of {period_us:g} us."
    )
    if args.fault:
        growth = f", growing over {plan.ramp_s:g} s" if plan.ramp_s else ""
        print(f"From pulse {first}{growth}: {', '.join(args.fault)}")


def main(args: argparse.Namespace) -> int:
    """Write a recording, or else serve until SIGTERM or Ctrl-C."""
    if args.record:
        _record(args)
        return 0
    _refuse(args, _RECORDING_OPTIONS, "needs --record FILE")
    cavities, linac, rate_hz = _replayed(args) if args.replay else _simulated(args)
    run_until_signal(serve(cavities, linac, args.port, rate_hz, args.compare))
    return 0
