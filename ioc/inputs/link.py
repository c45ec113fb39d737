"""One input PV, as it looks whichever protocol carries it."""

import abc
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from llrfdiag.config.inputs import is_static

log = logging.getLogger(__name__)


class Update(NamedTuple):
    """What a PV sent."""

    # The link's place among those that were made together.
    source: int
    # POSIX time.
    stamp_ns: int
    # Whether the severity is INVALID.
    invalid: bool
    samples: NDArray[Any]
    # Monotonic time.
    arrived_s: float
    # Whether it is the value that a PV delivers as it connects, which may be of any age.
    stored: bool


# The stamp, `invalid` and the samples of an update.
Contents = tuple[int, bool, NDArray[Any]]
# An update as it is queued. Decoding costs less for many at a time than on the thread that wakes
# for each. So this has the source, the data, what makes `Contents` of the data, their size in
# bytes, the arrival and `stored`.
Parcel = tuple[int, Any, Callable[[Any], Contents], int, float, bool]
# It is called on a thread of the protocol's library, so it should only queue the parcel.
Deliver = Callable[[Parcel], None]


def unpack(parcel: Parcel) -> Update:
    """The update in a parcel."""
    source, data, decode, _, arrived_s, stored = parcel
    return Update(source, *decode(data), arrived_s, stored)


def _as_it_is(contents: Contents) -> Contents:
    return contents


def ready(source: int, contents: Contents, arrived_s: float, stored: bool) -> Parcel:
    """A parcel that needs no decoding."""
    return source, contents, _as_it_is, contents[2].nbytes, arrived_s, stored


class Link(abc.ABC):
    """A subscription. The protocol's thread sets its attributes, and any thread may read them."""

    def __init__(self, name: str, pulsed: bool) -> None:
        self.name = name
        # Whether each update is of a new pulse. A change of severity alone is then no update.
        self.pulsed = pulsed
        # Whether it is posted only when it changes, so that silence is no fault.
        self.static = is_static(name)
        # It is called on any thread, after a change of `connected` and after a complaint.
        self.on_change: Callable[[], object] = lambda: None
        self._connected = False
        # Whether it has been connected since it was last opened.
        self.subscribed = False
        # The most samples that it can hold, or 0 if the source does not say.
        self.length = 0
        self.readable = True
        # Whether its number is the place of a state.
        self.enumerated = False
        # Whether a long text is wanted as its bytes, as Channel Access always gives it.
        self.textual = False
        # Whether `unit` is wanted, which then follows the source's. Set it before `open`.
        self.with_unit, self.unit = False, ""
        # Why a PV that was found is of no use, with the remedy, in words that follow its name.
        self.problem = ""
        # For `llrfdiag check`.
        self.updates = 0
        self._latest: Parcel | None = None
        self._logged = ""

    @property
    def connected(self) -> bool:
        """Whether the source answers."""
        return self._connected

    @connected.setter
    def connected(self, connected: bool) -> None:
        if connected != self._connected:
            self._connected = connected
            self.on_change()

    @property
    def latest(self) -> Update | None:
        """The last update that was delivered."""
        return self._latest and unpack(self._latest)

    @property
    def ambiguity(self) -> str:
        """Why it may not be the PV that was meant, in words that follow its name."""
        return ""

    @abc.abstractmethod
    def open(self) -> None:
        """Search from the start. Left alone, a library searches ever less often."""

    @abc.abstractmethod
    def close(self) -> None:
        """Nothing is delivered after this."""

    @abc.abstractmethod
    def follow_addresses(self) -> None:
        """Have later searches go to where the listed hosts are now. It never waits."""

    def complain(self, problem: str) -> None:
        """Set `problem`, and log it unless it was also the last one."""
        self.problem = problem
        self.on_change()
        if problem != self._logged:
            self._logged = problem
            log.warning("%s %s", self.name, problem)


class ProtocolClient(Protocol):
    """One protocol's means of reading PVs."""

    def links(
        self, names: Mapping[int, str], deliver: Deliver, matched: Sequence[str], id_mask: int
    ) -> dict[int, Link]:
        """A closed link for each name. Its key is the `source` of its updates.

        `matched` are the names, of either protocol, whose updates make a pulse together. They do
        so by a pulse ID in the bits `id_mask` of the nanoseconds, unless that is 0.
        """

    def units(self, names: Sequence[str]) -> list[str]:
        """Ask for each PV's units. They are "" where that fails."""
