"""The records through which clients change the simulator."""

from collections.abc import Callable

from llrfdiag.hwsim.live.matched import analog
from llrfdiag.ioc.pvs.simulator import SimPv
from llrfdiag.ioc.records import Binary, Button, Enum, Record


class Panel:
    """Makes records under one prefix, and keeps them in `records`."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.records: list[Record] = []

    def setting(
        self, pv: SimPv, value: float, apply: Callable[[float], object] = lambda _: None
    ) -> Record:
        """A writable value. Each write within its range goes to `apply`."""

        def checked(written: float) -> None:
            if not pv.low <= written <= pv.high:
                raise ValueError(f"it is not between {pv.low:g} and {pv.high:g}")
            apply(written)

        record: Record
        if pv.states:
            name, kind = self._prefix + pv.suffix, Enum if pv.states[2:] else Binary
            record = kind(name, pv.description, pv.states, value=int(value), on_write=apply)
        else:
            record = analog(self._prefix, pv, value=value, on_write=checked)
        self.records.append(record)
        return record

    def button(self, pv: SimPv, act: Callable[[], None]) -> None:
        """A record that acts once for each write of 1."""
        button = Button(self._prefix + pv.suffix, pv.description, pv.states)
        button.action = act
        self.records.append(button)
