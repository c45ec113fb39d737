"""`llrfdiag init`: a configuration from recordings or from live PVs."""

import argparse
import logging
import os
import re
import shlex
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from llrfdiag.bounds import MAX_CAVITIES
from llrfdiag.commands._arguments import check_duration
from llrfdiag.config import Inputs, load_config
from llrfdiag.config.inputs import FORMS, SOURCE_KEYS
from llrfdiag.config.loading import misnamed
from llrfdiag.config.names import bare_name, parse_name, with_name
from llrfdiag.config.values import seconds
from llrfdiag.errors import UserError, writing
from llrfdiag.estimator.channels import BY_NAME, CHANNELS, MEASURED
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.formats.atomic import replacing
from llrfdiag.offline.outputs import check_outputs, warn_of_misleading_name

_log = logging.getLogger(__name__)
_BULLET = textwrap.TextWrapper(79, "  - ", "    ", break_on_hyphens=False)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, nargs="?", metavar="FILE", help="recorded pulses (default: live PVs)")
    add(
        "--sample-period",
        required=True,
        metavar="S",
        help="the time between samples, such as 0.4us",
    )
    add("-o", "--output", type=Path, required=True, metavar="CONFIG", help="the file to write")
    add("--plot", type=Path, metavar="OUT.png", help="draw a pulse with its windows")
    add(
        "--name",
        nargs="+",
        action="extend",
        help="the cavities' names (default: CAV01); each replaces {name} in the other arguments",
    )
    for name, channel in BY_NAME.items():
        what = channel.description + " (optional)" * channel.optional
        add(f"--{name}", nargs="+", metavar="NAME", help=f"one or two PVs or variables: {what}")
    add(
        "--form",
        action="append",
        default=[],
        metavar="CHANNEL=FORM",
        help="state a channel's form, such as pickup=amplitude or forward=power,phase_rad",
    )
    add(
        "--column",
        type=int,
        metavar="N",
        help="which column, from 0, of arrays of samples by cavities",
    )
    add("--duration", type=float, metavar="S", help="listen to each cavity for up to this long")
    add("--append", action="store_true", help="add the cavities to CONFIG, and keep what it has")
    add("--force", action="store_true", help="overwrite OUT.png, and CONFIG unless appending")


@dataclass
class _Station:
    """What came of one name."""

    name: str
    file: Path | None
    plot: Path | None
    # Sentences under their titles.
    said: dict[str, list[str]] = field(default_factory=dict)
    # All its keys. There are none if not even its timing was found.
    keys: dict[str, Any] = field(default_factory=dict)
    problem: str = ""
    drawn: bool = False


def _has_name(text: object) -> bool:
    return with_name(str(text), "") != str(text)


def _path(given: Path | None, name: str) -> Path | None:
    return Path(with_name(str(given), name)) if given else None


def _cavity_names(args: argparse.Namespace) -> list[str]:
    names: list[str] = args.name or ["CAV01"]
    pickup_has_name = any(map(_has_name, args.pickup or ()))
    # In `--name NAME FILE`, the parser takes the file for a second name.
    last = names[-1]
    is_file = (os.path.isfile(last) or _has_name(last)) and (misnamed(last) or not pickup_has_name)
    if len(names) > 1 and is_file and not args.file:
        args.file = Path(names.pop())
    for name in names:
        if rule := misnamed(name):
            raise UserError(f"--name: {rule}. {name!r} is not one")
        if [it.lower() for it in names].count(name.lower()) > 1:
            raise UserError(f"--name: {name} is given twice")
    if len(names) > MAX_CAVITIES:
        raise UserError(f"--name: {len(names)} is past the limit of {MAX_CAVITIES}")
    if len(names) > 1 and not (pickup_has_name or _has_name(args.file)):
        raise UserError(
            "every cavity would have the same pickup. Put {name} where their PVs or files differ, "
            "as in --pickup 'RF:{name}:A' 'RF:{name}:P'"
        )
    if len(names) > 1 and args.plot and not _has_name(args.plot):
        raise UserError("--plot needs {name} in it, to draw each cavity in a file of its own")
    return names


def _arrays(args: argparse.Namespace, cavity: str) -> dict[str, list[str]]:
    """The names that are given for each channel of a cavity."""
    names = {
        channel: [with_name(it, cavity) for it in given]
        for channel in CHANNELS
        if (given := getattr(args, channel))
    }
    every = [name for each in names.values() for name in each]
    for channel, each in names.items():
        if len(each) > 2:
            raise UserError(
                f"--{channel} takes one name or two, not {len(each)}. A FILE goes before the names"
            )
    for name in every:
        parse_name(name)
    if twice := [name for name in every if every.count(name) > 1]:
        raise UserError(f"{twice[0]} is given twice; each channel has its own waveforms")
    if not args.file and (missing := [each for each in MEASURED if each not in names]):
        raise UserError(f"give a FILE first, or the PVs after --{', --'.join(missing)}")
    if args.column is not None and (args.column < 0 or not args.file):
        raise UserError("--column is a number from 0, and goes with a FILE")
    return names


def _check_new_pickups(args: argparse.Namespace, names: list[str]) -> None:
    """A cavity with the PVs of one in the file would show that one's faults as its own."""
    owners = {
        bare_name(pv): other.name
        for other in load_config(args.output).cavities.values()
        if (pickup := other.inputs.by_channel.get("pickup"))
        for pv in pickup.sources
    }
    for name in names:
        for pv in _arrays(args, name)["pickup"]:
            if owner := owners.get(bare_name(pv)):
                raise UserError(
                    f"{pv} is the pickup of {owner} in {args.output}. Give the PVs of {name}"
                )


def _stated_forms(options: list[str]) -> dict[str, tuple[str, ...]]:
    """The keys of each channel's form that --form gives, which may be only one of two."""
    stated: dict[str, tuple[str, ...]] = {}
    for option in options:
        channel, _, form = option.lower().partition("=")
        if channel not in CHANNELS:
            raise UserError(
                f"--form {option}: expected CHANNEL=FORM, with one of {', '.join(CHANNELS)}"
            )
        given = set(re.findall(r"\w+", "i,q" if form == "iq" else form))
        keys = given.union(stated.get(channel, ()))
        if not (given and any(keys <= set(each) for each in FORMS)):
            raise UserError(
                f"--form {option}: a form is amplitude, power or power_dbm; phase_deg or "
                "phase_rad; one of each, as in power,phase_rad; i,q; interleaved; or complex"
            )
        stated[channel] = tuple(key for key in SOURCE_KEYS if key in keys)
    return stated


def _examine(args: argparse.Namespace, station: _Station, defaults: Mapping[str, Any]) -> None:
    """Look at a station's pulses. Raises UserError if there are none to look at."""
    # Imported here so that a mistake in the command does not wait for numba.
    from llrfdiag.commissioning.discovery import discover
    from llrfdiag.commissioning.sharing import cavity_keys, usual_channels, usual_circulator

    name, period_s, arrays = station.name, args.sample_period, _arrays(args, station.name)
    if station.file:
        from llrfdiag.commissioning.recorded import read_sample

        sample = read_sample(station.file, arrays, args.column)
    else:
        from llrfdiag.commissioning.tapping import tap

        _log.info("listening to the PVs of %s", name)
        sample = tap(arrays, args.duration)
    read = {channel: [it.name for it in each] for channel, each in sample.channels.items()}
    sample.stated, sample.usual = args.form, usual_channels(defaults, name, read)
    found = discover(sample, period_s, usual_circulator(defaults))
    if station.file and found.cavity:
        from llrfdiag.formats.pulses import open_pulses

        # The file's own time column may contradict the sample period.
        with open_pulses(station.file, Inputs.model_validate(found.inputs)) as recording:
            recording.check_against(found.cavity)
    if station.plot:
        from llrfdiag.offline.raw_plot import save_raw_plot

        # Where no timing was found, the windows are empty.
        cavity = found.cavity or Cavity(1 / period_s, None, period_s, Timing(0, 0, 0))
        save_raw_plot(station.plot, found.pulse, cavity, f"{name}, as init reads it")
        station.drawn = True
    station.problem = found.problem
    station.said = {
        "Found": found.found,
        "Could not tell": found.unsettled,
        "Warnings": found.warnings,
    }
    if found.cavity:
        templates = {with_name(it, name): it for row in arrays for it in getattr(args, row)}
        station.keys = cavity_keys(found, sample.match, templates)


def _print(stations: list[_Station]) -> None:
    """A sentence that holds for most of the stations is said once, under all their names."""
    good = [it for it in stations if not it.problem]
    sections: dict[tuple[str, ...], dict[str, list[str]]] = {(it.name,): {} for it in stations}
    for station in stations:
        for title, sentences in (station.said | {"PROBLEM": [station.problem]}).items():
            for text in filter(None, sentences):
                names = tuple(it.name for it in good if text in it.said.get(title, ()))
                if station.problem or 2 * len(names) <= len(good):
                    names = (station.name,)
                if station.name == names[0]:
                    sections.setdefault(names, {}).setdefault(title, []).append(text)
    for names in sorted(filter(sections.get, sections), key=len, reverse=True):
        if len(stations) > 1:
            print(textwrap.fill(f"== {', '.join(names)}", 79), end="\n\n")
        for title, sentences in sections[names].items():
            print(title, *map(_BULLET.fill, sentences), sep="\n", end="\n\n")
    for station in stations:
        if station.drawn:
            print(f"Drew {station.plot}.")


def _write(path: Path, defaults: dict[str, Any] | None, own: dict[str, dict[str, Any]]) -> None:
    from llrfdiag.commissioning.writing import configuration_text

    with writing(path), replacing(path) as stream:
        stream.write(configuration_text(defaults, own).encode())


def _print_next(args: argparse.Namespace, station: _Station, *, among_others: bool) -> None:
    step = ["analyze", args.output, station.file] if station.file else ["run", args.output]
    if among_others:
        step = [*step, "--cavity", station.name] if station.file else ["check", args.output]
    print(f"Next:\n  llrfdiag {shlex.join(map(str, step))}")


def _one(args: argparse.Namespace, station: _Station) -> int:
    """A file of one cavity, which is written even with a problem, as a start for the user."""
    from llrfdiag.commissioning.sharing import own_keys, shared

    _examine(args, station, {})
    _print([station])
    if not station.keys:
        print("No configuration was written.")
        return 1
    defaults, keys = None, station.keys
    # Names that stand for any cavity are there for others to follow.
    if any(map(_has_name, args.pickup or ())) and not station.problem:
        defaults = shared([keys])
        keys = own_keys(defaults, station.name, keys)
    _write(args.output, defaults, {station.name: keys})
    if station.problem:
        print(f"Wrote {args.output}, but the problem may have corrupted its keys.")
        print("Mend the problem, and run init again with --force.")
        return 1
    print(f"Wrote {args.output}.", end=" ")
    _print_next(args, station, among_others=False)
    return 0


def _many(args: argparse.Namespace, stations: list[_Station], before: dict[str, Any] | None) -> int:
    """Those without a problem go into a new file, or after the cavities that it had `before`."""
    from llrfdiag.commissioning.appending import append
    from llrfdiag.commissioning.sharing import appended_keys, own_keys, shared

    defaults = (before or {}).get("defaults") or {}
    for station in stations:
        try:
            _examine(args, station, defaults)
        except UserError as error:
            station.problem = str(error)
    good = [it for it in stations if not it.problem]
    defaults = defaults if before else shared([it.keys for it in good])
    own = {}
    for station in good:
        try:
            if before:
                own[station.name], notes = appended_keys(defaults, station.name, station.keys)
                station.said["Defaults"] = notes
            else:
                own[station.name] = own_keys(defaults, station.name, station.keys)
        except UserError as error:
            station.problem = f"its keys are not valid beside the defaults: {error}"
    _print(stations)
    if not own:
        print(f"{args.output} is unchanged." if before else "No configuration was written.")
    elif before:
        append(args.output, own)
        print(f"Added {', '.join(own)} to {args.output}.")
    else:
        _write(args.output, defaults, own)
        print(f"Wrote {args.output}, with {len(own)} of {len(stations)} cavities.")
    if failed := [it.name for it in stations if it.problem]:
        print(textwrap.fill(f"Left out: {', '.join(failed)}.", 79))
        print("Mend each problem, and run init again with --append.")
        return 1
    _print_next(args, stations[0], among_others=True)
    return 0


def main(args: argparse.Namespace) -> int:
    try:
        args.sample_period = seconds(args.sample_period)
    except ValueError as error:
        raise UserError(f"--sample-period: {error}") from None
    check_duration(args.duration)
    args.form, names = _stated_forms(args.form), _cavity_names(args)
    for name in names:
        _arrays(args, name)
    before = None
    if args.append and args.output.is_file():
        from llrfdiag.commissioning.appending import read_keys

        before = read_keys(args.output)
        known = {name.lower() for name in before["cavities"]}
        there = f"{args.output} has {', '.join(it for it in names if it.lower() in known)} already"
        if not (new := [it for it in names if it.lower() not in known]):
            raise UserError(f"{there}. Give another --name, or take it out of the file first")
        if new != names:
            print(f"{there}, which is left as it is.\n")
        names = new
        if not args.file:
            _check_new_pickups(args, names)
    stations = [_Station(it, _path(args.file, it), _path(args.plot, it)) for it in names]
    plots = [it.plot for it in stations if it.plot]
    check_outputs([args.output, *plots], [it.file for it in stations])
    if args.output.is_file() and not (args.force or args.append):
        raise UserError(
            f"{args.output} exists. Give another name, --append to add to it, "
            "or --force to overwrite it"
        )
    for plot in plots:
        from llrfdiag.offline.figures import figure_format

        if plot.is_file() and not args.force:
            raise UserError(f"{plot} exists. Give another name, or --force to overwrite it")
        figure_format(plot)
    warn_of_misleading_name(args.output, ".yaml")
    if len(stations) > 1 or args.append:
        return _many(args, stations, before)
    return _one(args, stations[0])
