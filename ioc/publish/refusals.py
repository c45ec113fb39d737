"""LIMITS:TEXT, and the refused writes of limits that it warns of until they are put right."""

import contextlib
import time
from collections.abc import Callable

from pydantic import BaseModel, FiniteFloat, TypeAdapter, ValidationError

from llrfdiag.estimator.supervision.limit_edits import OutOfOrderError
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.records import AlarmStatus, Record, Severity

_FACT = "refused_limits"


class _Refusal(BaseModel):
    # The value's key, and the field in lower case.
    key: str
    field: str
    # What was written, if a change of the other limits can put it in force.
    limit: FiniteFloat | None
    text: str


_STORED = TypeAdapter(list[_Refusal])


class Refusals:
    """`keep_fact` stores in the history, so that a restart does not hide them."""

    def __init__(self, text: Record, bus: Bus, keep_fact: Callable[[str, object], object]) -> None:
        self._text, self._keep_fact = text, keep_fact
        # The newest first.
        self._standing: list[_Refusal] = []
        bus.subscribe(Stored, self._restore)

    def waiting(self, key: str) -> dict[str, float]:
        """By field, the writes to this value's limits that wait for the others to allow them."""
        own = (it for it in self._standing if it.key == key and it.field in Band._fields)
        return {it.field: it.limit for it in own if it.limit is not None}

    def add(self, key: str, suffix: str, field: str, error: ValueError) -> None:
        """A write to the record `suffix` was refused. It replaces any earlier one to that field."""
        text = f"{utc(time.time())}: {suffix}.{field} was not changed: {error}"
        limit = error.limit if isinstance(error, OutOfOrderError) else None
        new = _Refusal(key=key, field=field.lower(), limit=limit, text=text)
        self._keep([new, *(it for it in self._standing if (it.key, it.field) != (key, new.field))])
        self._post()

    def accepted(self, key: str, field: str, band: Band, news: str) -> None:
        """A write to one field has put this band in force, which `news` tells."""
        right = {field} | {it for it, n in self.waiting(key).items() if n == getattr(band, it)}
        # A refused deadband leaves no limit wrong, and so is told only until the next edit.
        limits = (it for it in self._standing if it.field in Band._fields)
        self._keep([it for it in limits if it.key != key or it.field not in right])
        self._post(f"{utc(time.time())}: {news}")

    def dismiss(self) -> None:
        """Forget them all. None of them can take effect after this."""
        if self._standing:
            self._keep([])
            self._post(f"{utc(time.time())}: The refused writes were dropped by a reset")

    def _restore(self, stored: Stored) -> None:
        # A history that opens late may find newer writes. A damaged fact is passed over.
        if not self._text.value:
            with contextlib.suppress(ValidationError):
                self._standing = _STORED.validate_python(stored.facts.get(_FACT, []))
            if self._standing:
                self._post()

    def _keep(self, standing: list[_Refusal]) -> None:
        if standing != self._standing:
            self._standing = standing
            self._keep_fact(_FACT, _STORED.dump_python(standing))

    def _post(self, *news: str) -> None:
        alarm = (Severity.MINOR, AlarmStatus.WRITE) if self._standing else (0, 0)
        self._text.post(". ".join((*(it.text for it in self._standing), *news)), *alarm)
