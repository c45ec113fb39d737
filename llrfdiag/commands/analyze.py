"""`llrfdiag analyze`: the IOC's analysis, on recorded or archived pulses."""

import argparse
import contextlib
import json
import logging
import math
import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from llrfdiag.commands._arguments import add_choice_arguments
from llrfdiag.config import Config, load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.formats.postmortems import PostMortem
from llrfdiag.formats.pulses import PulseSource, read_postmortem
from llrfdiag.offline import table
from llrfdiag.offline.archive.span import ArchiveSpan, source_of
from llrfdiag.offline.calibrating import CannotCalibrate, choose_calibration
from llrfdiag.offline.event_rows import COLUMNS, print_events, replayed_row
from llrfdiag.offline.job import Job, open_job
from llrfdiag.offline.lacking import lacking_values
from llrfdiag.offline.outputs import check_outputs, warn_of_misleading_name
from llrfdiag.offline.postmortem import printing
from llrfdiag.offline.postmortem.analysis import Analysis, analyse
from llrfdiag.offline.progress import Progress
from llrfdiag.offline.replay import EventReplay
from llrfdiag.offline.result import by_reason, result_of
from llrfdiag.offline.spreadsheet import print_csv
from llrfdiag.offline.summary import Moment, Summary
from llrfdiag.offline.times import dated
from llrfdiag.offline.traces import TraceFile

if TYPE_CHECKING:
    from llrfdiag.offline.plot import Plot


_log = logging.getLogger(__name__)
_MAX_REMARKS = 20
# It needs no saying that there is no beam phase without beam, or no onset without a loss.
_UNSAID = {"beam_phase_deg", "beam_phase_drift_deg", "best_detuning_hz", "loss_onset_s"}
_USAGE = """\
%(prog)s CONFIG FILE [options]
       %(prog)s CAPTURE [options]
       %(prog)s POSTMORTEM [options]
       %(prog)s CONFIG URL --from TIME [--to TIME] [options]"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = _USAGE
    add = parser.add_argument
    add(
        "config",
        metavar="CONFIG",
        help="the YAML configuration; a capture or post-mortem needs none",
    )
    pulses = "pulses: a capture, HDF5, npz, .mat or text table, or an Archiver Appliance's URL"
    # With nargs="?", no option could stand between the two.
    add("file", metavar="FILE", help=pulses).required = False
    add_choice_arguments(parser)
    add("--calibration", type=Path, metavar="FILE", help="use this calibration before any other")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print one JSON object a line for each pulse")
    form("--csv", action="store_true", help="print a table with the JSON keys as its header")
    only = parser.add_mutually_exclusive_group().add_argument
    only("--summary", action="store_true", help="print only a summary; with --json, as one object")
    only("--events", action="store_true", help="print only what the IOC would have logged")
    add("--traces", type=Path, metavar="OUT.npz", help="save the observer's traces")
    add("--plot", type=Path, metavar="OUT.png", help="draw the pulses (.png, .pdf or .svg)")


def _remark(index: int, diagnosis: Diagnosis, said: set[str], lacking: Collection[str]) -> None:
    """Say once why a value of a good pulse is unknown or undecided, and any other remark."""
    reasons = {
        name: why
        for name, why in diagnosis.unknown.items()
        if name not in _UNSAID and name not in lacking
    }
    names_of = by_reason(reasons)
    for reason in dict.fromkeys((*names_of, diagnosis.remark)):
        if reason and reason not in said and len(said) < _MAX_REMARKS:
            said.add(reason)
            names = names_of.get(reason, [])
            state = "unknown" if diagnosis.undecided.keys().isdisjoint(names) else "undecided"
            _log.info(
                "pulse %d: %s%s", index, f"{', '.join(names)} {state}: " if names else "", reason
            )


def _checked(args: argparse.Namespace) -> tuple[Config | None, PulseSource | ArchiveSpan]:
    if args.csv and args.summary:
        raise UserError("a summary is not one table; give --summary alone or with --json")
    config, pulses = (None, args.config) if args.file is None else (Path(args.config), args.file)
    check_outputs([args.traces, args.plot], [config, Path(pulses), args.calibration])
    if args.traces:
        warn_of_misleading_name(args.traces, ".npz")
    source = source_of(pulses, args.start, args.end)
    return load_config(config) if config else None, source


def _calibration(job: Job, named: Path | None, plot: "Plot | None") -> Calibration | None:
    try:
        return choose_calibration(job, named)
    except CannotCalibrate as failure:
        if plot:
            plot.save_raw(failure.pulse)
            raise
        raise UserError(f"{failure}\nAdd --plot OUT.png to see the raw waveforms.") from None


def _print_result(args: argparse.Namespace, job: Job, moment: Moment, diagnosis: Diagnosis) -> None:
    result = result_of(moment.pulse, moment.time_ns, diagnosis, job.config)
    if args.csv:
        print_csv(result)
    else:
        print(json.dumps(result.to_dict()))


def _print_events(
    args: argparse.Namespace, job: Job, summary: Summary, replay: EventReplay
) -> None:
    rows = [replayed_row(*found) for found in replay.finish()]
    print_events(rows, args, (*COLUMNS, "pulse"), 0)
    sys.stdout.flush()
    pulses, bad = summary.counts.total(), summary.counts["not diagnosed"]
    _log.info("events: %d; pulses: %d, of which %d were not diagnosed", len(rows), pulses, bad)
    job.warn_of_left_out()


def _print_end(
    args: argparse.Namespace, job: Job, summary: Summary, lacking: Collection[str]
) -> None:
    if args.summary and args.json:
        print(json.dumps(summary.to_dict(job.left_out)))
    elif args.summary:
        table.print_summary(summary, job.left_out, lacking)
    elif not (args.json or args.csv):
        table.print_totals(summary, job.left_out)
    else:
        sys.stdout.flush()
        job.warn_of_left_out()


def _print_linac_events(args: argparse.Namespace, analysis: Analysis) -> None:
    rows = [
        replayed_row(Moment(pulse, it.time_ns), it)
        | ({"cavities": list(it.cavities)} if it is analysis.story.event else {})
        for pulse, it in analysis.events
    ]
    print_events(rows, args, (*COLUMNS, "pulse"), max(len(row["cavity"]) for row in rows))


def _tell(args: argparse.Namespace, path: Path, content: PostMortem) -> None:
    """What happened across the stations of a post-mortem."""
    for flag, given in (("--traces", args.traces), ("--calibration", args.calibration)):
        if given:
            raise UserError(f"{flag} is for one station of a post-mortem; add --cavity NAME")
    if args.file:
        _log.info("a post-mortem: its own stations, settings and limits apply")
    if args.plot:
        from llrfdiag.offline.figures import figure_format

        figure_format(args.plot)
    analysis = analyse(path, content)
    if args.events:
        _print_linac_events(args, analysis)
    elif args.json:
        print(json.dumps(printing.to_dict(analysis)))
    elif args.csv:
        printing.print_sequence_csv(analysis)
    else:
        printing.print_story(analysis, table=not args.summary)
    if args.plot:
        from llrfdiag.offline.postmortem.plot import save_plot

        save_plot(args.plot, analysis)
    if analysis.damaged:
        raise UserError("\n".join(f"{name}: {error}" for name, error in analysis.damaged.items()))


def _postmortem(source: PulseSource | ArchiveSpan) -> tuple[Path, PostMortem] | None:
    # `open_job` says why a file cannot be read, and what may be given in its place.
    with contextlib.suppress(UserError):
        if isinstance(source, str | Path) and (content := read_postmortem(Path(source))):
            return Path(source), content
    return None


def main(args: argparse.Namespace) -> int:
    config, source = _checked(args)
    if args.cavity is None and (found := _postmortem(source)):
        _tell(args, *found)
        return 0
    with contextlib.ExitStack() as stack:
        job = stack.enter_context(open_job(config, source, args.cavity))
        traces = plot = None
        if args.traces:
            traces = TraceFile(args.traces, job.config.cavity.sample_period_s)
            stack.callback(traces.close)
        if args.plot:
            # matplotlib takes longer to import than most analyses take.
            from llrfdiag.offline.plot import Plot

            plot = Plot(args.plot, job)
        calibration = _calibration(job, args.calibration, plot)
        summary, said = Summary(job.config), set[str]()
        lacking = lacking_values(job, calibration)
        replay = EventReplay(job.config, job.recording.channels) if args.events else None
        each_pulse = not (args.summary or args.events)
        tabled = each_pulse and not (args.json or args.csv)
        rows = table.Table(job.config.limits, lacking) if tabled else None
        # Rows that scroll past on a screen are progress enough.
        progress = None if each_pulse and sys.stdout.isatty() else Progress(job)
        # Rows of JSON or CSV need no summary.
        summarised, before = bool(plot or rows or not each_pulse), None
        for index, each in enumerate(job.diagnose(calibration, traces=bool(traces or plot))):
            moment, diagnosis = Moment(index, dated(each.time_ns)), each.diagnosis
            unknown = bytes(map(math.isnan, diagnosis.values))
            if (remarkable := (unknown, diagnosis.reasons, diagnosis.remark)) != before:
                _remark(index, diagnosis, said, lacking)
            before = remarkable
            if summarised:
                summary.add(moment, diagnosis)
            if rows:
                rows.add(moment, diagnosis)
            elif each_pulse:
                _print_result(args, job, moment, diagnosis)
            elif replay:
                replay.add(moment.time_ns, diagnosis)
            if traces:
                traces.add(diagnosis, each.pulse().length)
            if plot:
                plot.add(moment, each.pulse(), diagnosis)
            if progress:
                progress.step(index + 1, moment.time_ns)
        if replay:
            _print_events(args, job, summary, replay)
        else:
            _print_end(args, job, summary, lacking)
        if traces:
            traces.save()
        if plot:
            plot.save(calibration is not None, summary.microphonics.spectrum, lacking)
    return 0
