"""The report of simulated months: whether it finds what was planted, and what it takes."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from llrfdiag.config import load_config
from llrfdiag.hwsim.month import Month, ProblemKind, write_month
from llrfdiag.offline.times import iso
from llrfdiag.report.period import DAY_S, Period
from llrfdiag.report.ranking import make_report

# 2026-06-01T00:00Z. Each seed's month ends five hours later than the one before.
END_NS, LATER_NS = 1_780_272_000 * 10**9, 5 * 3600 * 10**9


def score(month: Month, days: int) -> str:
    end_s = month.end_ns / 1e9
    report = make_report(load_config(month.config), Period(end_s - days * DAY_S, end_s))
    planted = {it.cavity for it in month.problems}
    heading = planted & {it.title for it in report.items[: len(planted)]}
    others = [
        f"{it.title}: {it.findings[0].size}" for it in report.items if it.title not in planted
    ]
    text = f"{len(heading)} of {len(planted)} head the list, others {others}"
    for it in month.problems:
        ahead = report.stations[it.cavity].values[it.key].outlook
        if it.kind is ProblemKind.APPROACHING and ahead:
            found = f"{ahead.in_s / DAY_S:.1f} +/- {ahead.sigma_s / DAY_S:.1f}"
            text += f"; {found} days to the limit, truly {it.days_to_limit:.1f}"
    return text


def cost(month: Month, days: int) -> str:
    """Of the command in a process of its own, from its start."""
    page, since = month.config.with_name("report.html"), month.end_ns - days * DAY_S * 10**9
    command = [sys.executable, "-m", "llrfdiag", "report", str(month.config), "-o", str(page)]
    command += ["--since", iso(since), "--until", iso(month.end_ns)]
    began = time.monotonic()
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
    assert status == 0
    return (
        f"{time.monotonic() - began:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of CPU,"
        f" {usage.ru_maxrss / 1e3:.0f} MB of memory, a page of {page.stat().st_size / 1e6:.2f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="months with problems, and without")
    parser.add_argument("--days", type=int, default=30, help="of the history that is timed")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, since a child's peak of memory begins at its parent's.
        with ProcessPoolExecutor(1) as pool:
            # An IOC keeps a week of minutes.
            month = pool.submit(write_month, Path(folder), END_NS, days=args.days, minute_days=7)
        for days in (7, args.days):
            print(f"{days} days: {cost(month.result(), days)}", flush=True)
    for seed in range(args.seeds):
        for planted in (True, False):
            with tempfile.TemporaryDirectory() as folder:
                end_ns = END_NS + seed * LATER_NS
                written = write_month(Path(folder), end_ns, seed=seed, planted=planted)
                for days in (7, 30):
                    print(f"seed {seed}, {days} days: {score(written, days)}", flush=True)


if __name__ == "__main__":
    main()
