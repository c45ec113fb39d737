"""A record that starts an action."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from llrfdiag.ioc.records import elements
from llrfdiag.ioc.records.alarm import AlarmStatus, Severity
from llrfdiag.ioc.records.fields import Field
from llrfdiag.ioc.records.record import Completion, failure
from llrfdiag.ioc.records.scalars import Binary


class Button(Binary):
    """Each write of 1 acts once. The button springs back when the action has ended.

    pyepics, and so ophyd, drops the status of a put. So an action that is refused or fails also
    leaves a WRITE alarm until the next write, as on an output record of EPICS base.
    """

    # ophyd's `set` writes, and then polls until it reads what it wrote. However short the action,
    # the button stays down for so long.
    hold_s = 1.0

    def __init__(self, name: str, description: str, states: Sequence[str]) -> None:
        super().__init__(name, description, states=states, value=0, on_write=self._press)
        # It refuses by ValueError, and returns a completion if it goes on after it has returned.
        self.action: Callable[[], Completion | None] = lambda: None
        self._running: set[Completion] = set()
        self._hold: asyncio.TimerHandle | None = None
        self._failed = False

    def fields(self) -> Mapping[str, Field]:
        return {**super().fields(), "PACT": (int(bool(self._running)), elements.CHAR, ())}

    def _press(self, value: int) -> Completion | None:
        if self._hold is not None:
            self._hold.cancel()
        self._hold, self._failed, done = None, False, None
        try:
            if value:
                self._hold = asyncio.get_running_loop().call_later(self.hold_s, self._release)
                done = self.action()
            if isinstance(done, asyncio.Future) and done not in self._running:
                self._running.add(done)
                done.add_done_callback(self._ended)
        except Exception:
            self._failed = True
            raise
        finally:
            self._show()
        return done

    def _release(self) -> None:
        self._hold = None
        self._show()

    def _ended(self, done: Completion) -> None:
        self._running.discard(done)
        self._failed = bool(failure(done))
        self._show()

    def _show(self) -> None:
        alarm = (Severity.INVALID, AlarmStatus.WRITE) if self._failed else (0, 0)
        self.post(int(self._hold is not None or bool(self._running)), *alarm)
