"""Posting the latest loss that began within a pulse. It stays on show until the next."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from llrfdiag.estimator.result import Diagnosis
from llrfdiag.ioc.publish.status import utc
from llrfdiag.ioc.pvs.losses import LOSS_KINDS
from llrfdiag.ioc.pvs.records import Records

__all__ = ["LatestLoss", "onset_in_words"]

_WORDS = {"arc": "an arc", "quench": "a quench"}
# An archiver that gets over ten samples a second drops the oldest, and the first tell the most.
_ARCHIVED_A_SECOND = 8


def onset_in_words(onset_s: float, sigma_s: float) -> str:
    """As in "612 +/- 3 us"."""
    decimals = 1 if sigma_s < 1e-6 else 0
    doubt = f" +/- {max(1e6 * sigma_s, 0.1):.{decimals}f}" if math.isfinite(sigma_s) else ""
    return f"{1e6 * onset_s:.{decimals}f}{doubt} us"


class _Onset(NamedTuple):
    time_ns: int
    onset_s: float
    sigma_s: float
    kind: str


class LatestLoss:
    """Each loss is posted at once, with its pulse's timestamp. `keep` stores it for a restart."""

    def __init__(self, records: Records, keep: Callable[[dict[str, Any]], object]) -> None:
        self._records, self._keep = records, keep
        self._unsaved: _Onset | None = None
        self._this_second = 0
        for suffix in ("LOSS_ONSET", "LOSS_ONSET:SIGMA"):
            # Two losses may begin at the very same sample.
            records[suffix].mdel = records[suffix].adel = -1.0
        records["LOSS_KIND"].post(0)
        records["LOSS_ONSET:TEXT"].post("No loss has been seen to begin within a pulse.")

    def restore(self, stored: dict[str, Any]) -> None:
        """Show what `keep` was given before the restart."""
        self._post(_Onset(*(stored[name] for name in _Onset._fields)))

    def take(self, pulse: Diagnosis, time_ns: int) -> None:
        """Take a pulse that has an onset."""
        self._this_second += 1
        self._unsaved = _Onset(
            time_ns, pulse.loss_onset_s, pulse.loss_onset_sigma_s, pulse.loss_kind
        )
        self._post(self._unsaved)

    def close_second(self) -> None:
        """Have the latest loss stored, if it is new."""
        if self._unsaved:
            self._keep(self._unsaved._asdict())
        self._unsaved, self._this_second = None, 0

    def _post(self, loss: _Onset) -> None:
        time_ns, onset_s, sigma_s, kind = loss
        what = _WORDS.get(kind, "an arc or a quench")
        text = (
            f"{utc(time_ns / 1e9)}: {what}, from {onset_in_words(onset_s, sigma_s)} in the pulse."
        )
        # The onset goes last, so that a client that sees it change finds the rest there.
        values = {
            "LOSS_ONSET:TEXT": text,
            "LOSS_KIND": LOSS_KINDS.index(kind.title() if kind in _WORDS else "Unknown"),
            "LOSS_ONSET:SIGMA": 1e6 * sigma_s,
            "LOSS_ONSET": 1e6 * onset_s,
        }
        log = self._this_second <= _ARCHIVED_A_SECOND
        for suffix, value in values.items():
            self._records[suffix].post_verbatim(value, time_ns, log=log)
