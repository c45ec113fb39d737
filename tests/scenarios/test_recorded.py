"""What a station posts, logs and stores in each script, against `recorded/`.

After a change that is meant to show there, run this with LLRFDIAG_RECORD=1 and read the diff.
"""

import os
import re
from pathlib import Path

import pytest

from tests.scenarios.bench import START_NS
from tests.scenarios.scripts import SCRIPTS

# Those whose every post is a change that an operator would notice.
FOLLOWED = re.compile(
    r"(FAULT|STATE|ALARM|ALERT|LOSS_KIND|ARCS|QUENCHES|LOSSES|CAL|CAPTURE|LIMITS)\b(?!:PULSE)"
)


def rounded(text, folder):
    """Measured numbers keep their sign and their whole part, since the rest is noise."""
    text = re.sub(r"[-+]0\.\d+|\+/- [\d.]+|[-+]\d{3,}(?= Hz)", "#", text.replace(str(folder), "."))
    return re.sub(r"(?<![:\dT])([-+]?\d+\.\d+)(?![\dZ])", lambda it: f"{float(it[1]):z.0f}", text)


def account(bench):
    lines, last = ["# Posts: seconds, PV, severity, value"], {}
    for passed_ns, suffix, value, severity, *_ in bench.posts:
        if FOLLOWED.match(suffix):
            shown = f"{suffix} {severity} {rounded(str(value), bench.folder)[:110]}".rstrip()
            if last.setdefault(suffix, f"{suffix} 0") != shown:
                lines.append(f"{passed_ns / 1e9:5.1f} {shown}")
            last[suffix] = shown
    lines.append("# Log: seconds, kind, parts, text, capture")
    for event in bench.events():
        words = (event.kind, *event.faults, rounded(event.text, bench.folder), event.capture)
        lines.append(f"{(event.time_ns - START_NS) / 1e9:5.1f} {' '.join(words)}".rstrip())
    counts = (f"{suffix} {bench.get(suffix)}" for suffix in ("PULSES", "REJECTED", "MISSED"))
    files = sorted(str(path.relative_to(bench.folder)) for path in bench.folder.rglob("*"))
    return "\n".join([*lines, "# Counts", *counts, "# Files", *files, ""])


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_station_does_as_recorded(make, script):
    bench, path = script(make), Path(__file__).parent / "recorded" / f"{script.__name__}.txt"
    bench.stop()
    if os.environ.get("LLRFDIAG_RECORD"):
        path.write_text(account(bench))
    assert account(bench) == path.read_text()
