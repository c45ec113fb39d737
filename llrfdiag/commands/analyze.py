"""`llrfdiag analyze`: the IOC's analysis, on recorded pulses."""

import argparse
import contextlib
import json
import logging
from pathlib import Path

from llrfdiag.estimator.result import SIGMA_OF, Diagnosis
from llrfdiag.ioc.config import load_config
from llrfdiag.offline.calibrating import CannotCalibrate, choose_calibration
from llrfdiag.offline.job import open_job
from llrfdiag.offline.outputs import check_outputs
from llrfdiag.offline.result import result_of
from llrfdiag.offline.table import Table
from llrfdiag.offline.traces import TraceFile

__all__ = ["add_arguments", "main"]

_log = logging.getLogger(__name__)
_MAX_REMARKS = 20
# It needs no saying that there is no beam phase without beam, or no sigma without its value.
_UNSAID = {"beam_phase_deg", *SIGMA_OF.values()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    add("file", type=Path, metavar="FILE", help="pulses: a capture, HDF5, npz, .mat or text table")
    add("--cavity", metavar="NAME", help="whose settings to use, if there are several cavities")
    add("--calibration", type=Path, metavar="FILE", help="use this calibration before any other")
    add("--json", action="store_true", help="print one JSON object a line for each pulse")
    add("--traces", type=Path, metavar="OUT.npz", help="save the observer's traces")
    add("--plot", type=Path, metavar="OUT.png", help="draw the pulses (.png, .pdf or .svg)")


def _remark(index: int, diagnosis: Diagnosis, said: set[str]) -> None:
    """Say once why a value of a good pulse is unknown, and anything else worth knowing."""
    unknown = {name: why for name, why in diagnosis.unknown.items() if name not in _UNSAID}
    for reason in dict.fromkeys((*unknown.values(), diagnosis.remark)):
        if reason and reason not in said and len(said) < _MAX_REMARKS:
            said.add(reason)
            names = ", ".join(name for name, why in unknown.items() if why == reason)
            _log.info("pulse %d: %s%s", index, f"{names} unknown: " if names else "", reason)


def main(args: argparse.Namespace) -> int:
    check_outputs([args.traces, args.plot], [args.config, args.file, args.calibration])
    with contextlib.ExitStack() as stack:
        job = stack.enter_context(open_job(load_config(args.config), args.file, args.cavity))
        traces = plot = None
        if args.traces:
            traces = TraceFile(args.traces, job.config.cavity.sample_period_s)
            stack.callback(traces.close)
        if args.plot:
            # matplotlib takes longer to import than most analyses take.
            from llrfdiag.offline.plot import Plot

            plot = Plot(args.plot, job)
        table, said = Table(job.config.limits), set[str]()
        try:
            calibration = choose_calibration(job, args.calibration)
        except CannotCalibrate as failure:
            if plot:
                plot.save_raw(failure.pulse)
            raise
        diagnosed = job.diagnose(calibration, bool(traces or plot))
        for index, (recorded, diagnosis) in enumerate(diagnosed):
            _remark(index, diagnosis, said)
            if args.json:
                print(json.dumps(result_of(index, diagnosis, job.config).to_dict()))
            else:
                table.add(index, diagnosis)
            if traces:
                traces.add(diagnosis, recorded.pulse.shape[1])
            if plot:
                plot.add(index, recorded.pulse, diagnosis)
        if not args.json:
            table.finish()
        if traces:
            traces.save()
        if plot and calibration:
            plot.save()
        elif plot:
            plot.save_raw(next(iter(job.recording)).pulse)
    return 0
