"""llrfdiag archive: have an Archiver Appliance archive a configuration's PVs."""

import argparse
import math
import sys
import time
from collections import Counter

from llrfdiag.commands._site import add_site_arguments, site_from
from llrfdiag.errors import UserError
from llrfdiag.opi.archiver import SAMPLING_PERIOD_S, archive_scheme, archived_pvs
from llrfdiag.opi.management import Management
from llrfdiag.opi.submission import PvOutcome, Stage, Submission

# The appliance works on so many new PVs at a time, and takes about 90 s over them.
_AT_A_TIME, _WAIT_S = 1000, 180
_POLL_S, _PROGRESS_S = 2.0, 15.0
_REACH = "Check that the IOC runs, and that the appliance's {addresses} reaches it"
_REMEDIES = {
    Stage.NEW: (
        "A new PV takes the appliance about 90 s, and one that it cannot find stays at Initial "
        f"sampling. {_REACH}. The appliance keeps trying; run this again to see"
    ),
    Stage.DISCONNECTED: f"The appliance has lost its connection. {_REACH}",
    Stage.WRONG_PERIOD: (
        "The appliance has not taken the correction, and may drop samples. "
        f"Set MONITOR and {SAMPLING_PERIOD_S} s on its page for each PV"
    ),
    Stage.PAUSED: "Someone has paused them. Resume them on the appliance's page",
    Stage.FAILED: "The appliance's log has the cause",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_site_arguments(parser)
    parser.add_argument("url", metavar="URL", help="the appliance, such as http://HOST:17665/mgmt")
    parser.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help=f"the longest wait for the PVs to connect (default: {_WAIT_S} for each {_AT_A_TIME} "
        "PVs); 0 reports at once",
    )


def _counts(outcomes: list[PvOutcome]) -> str:
    counts = Counter(outcome.stage for outcome in outcomes)
    parts = [f"{counts[stage]} {stage}" for stage in Stage if counts[stage]]
    return f"{len(outcomes)} PVs: {', '.join(parts)}"


def _await(submission: Submission, wait_s: float) -> list[PvOutcome]:
    """The outcomes, once waiting can change none of them or the time is up."""
    started_s, said_s = time.monotonic(), -math.inf
    while True:
        outcomes = submission.advance()
        waited_s = time.monotonic() - started_s
        if waited_s >= wait_s or not any(outcome.stage.may_pass for outcome in outcomes):
            return outcomes
        if waited_s - said_s >= _PROGRESS_S:
            if said_s < 0 and any(outcome.stage is Stage.NEW for outcome in outcomes):
                print("A new PV takes about 90 s. Ctrl-C ends only the wait.", file=sys.stderr)
            print(f"{_counts(outcomes)}; waited {waited_s:.0f} of {wait_s:g} s", file=sys.stderr)
            said_s = waited_s
        time.sleep(min(_POLL_S, wait_s - waited_s))


def main(args: argparse.Namespace) -> int:
    if args.wait is not None and not 0 <= args.wait < math.inf:
        raise UserError(f"--wait takes a number of seconds, 0 or more, and not {args.wait:g}")
    site = site_from(args)
    names, scheme = archived_pvs(site), archive_scheme(site)
    wait_s = _WAIT_S * math.ceil(len(names) / _AT_A_TIME) if args.wait is None else args.wait
    outcomes = _await(Submission(Management(args.url), names, scheme), wait_s)
    width = max(len(outcome.pv) for outcome in outcomes)
    for outcome in outcomes:
        print(f"{outcome.pv:{width}}  {outcome.action:25}  {outcome.status}")
    sys.stdout.flush()
    print(_counts(outcomes), file=sys.stderr)
    addresses = "EPICS_CA_ADDR_LIST" if scheme == "ca://" else "EPICS_PVA_ADDR_LIST"
    for stage, words in _REMEDIES.items():
        remedy = words.format(addresses=addresses)
        if pvs := [outcome.pv for outcome in outcomes if outcome.stage is stage]:
            print(f"llrfdiag: {len(pvs)} {stage}, such as {pvs[0]}. {remedy}.", file=sys.stderr)
    return int(any(outcome.stage is not Stage.ARCHIVED for outcome in outcomes))
