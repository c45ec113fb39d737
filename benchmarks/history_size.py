"""The size of a full history without its events: `python -m benchmarks.history_size`."""

import tempfile
from pathlib import Path

import numpy as np

from llrfdiag.config.columns import TIMES
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.periods import HOUR_NS, MINUTE_NS
from llrfdiag.ioc.history.tables import KEPT_HOURS
from llrfdiag.ioc.history.week import NAMES, WEEK
from llrfdiag.ioc.history.writing import write_history

_START_NS = 500_000 * HOUR_NS


def _fill(path: Path, context: int) -> None:
    """Three years, so that the first is trimmed. No number is whole, which would take less room."""
    noise = np.random.default_rng(0).random
    zeroed = LogEntry(_START_NS, _START_NS, "calibration", (), "", "", 0, dict.fromkeys(NAMES, 0.1))
    start_ns, month = _START_NS, KEPT_HOURS // 24
    for count, step_ns in [*[(month, HOUR_NS)] * 36, (WEEK, MINUTE_NS)]:
        write_history(
            path,
            start_ns,
            {key: noise(count) for key in NAMES},
            step_ns=step_ns,
            sigmas={key: noise(count) for key in NAMES},
            seconds={name: noise(count) for name in TIMES},
            context={f"sensor {it}": ("degC", noise(count)) for it in range(context)},
            events=[zeroed],
        )
        start_ns += count * step_ns


if __name__ == "__main__":
    for context in (0, 1):
        with tempfile.TemporaryDirectory() as folder:
            _fill(path := Path(folder, "history.sqlite"), context)
            print(f"{context} context PVs: {path.stat().st_size / 1e6:.1f} MB")
