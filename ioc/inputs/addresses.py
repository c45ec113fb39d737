"""A list of addresses to search at, with its host names looked up.

The libraries look up those names once for each context. A source that is a container may have no
address yet, or come back with another. So the names are looked up again while an input is missing,
and after a change a client opens its channels in a new context.
"""

import contextlib
import logging
import os
import re
import socket
import threading

log = logging.getLogger(__name__)

_HOST_AND_PORT = re.compile(r"([^:,@\[]+)(:[^:]*)?")


class AddressList:
    """That of an environment variable. `current` is the list for a new context."""

    def __init__(self, variable: str) -> None:
        self.entries = os.environ.get(variable, "").split()
        self._found: dict[str, str] = {}
        self._look_up()
        for entry in self.entries:
            if entry not in self._found:
                log.warning("%s: %s has no address yet", variable, entry)
        self._lookup = threading.Thread()
        self.current = " ".join(self._found.values())

    def moved(self) -> bool:
        """Take up the last look-up, start another, and say whether `current` has changed."""
        if self._lookup.is_alive():
            return False
        before, self.current = self.current, " ".join(self._found.values())
        if self.current != before:
            log.info("now searching for inputs at %s", self.current)
        if any(self._found.get(entry) != entry for entry in self.entries):
            self._lookup = threading.Thread(target=self._look_up, daemon=True)
            self._lookup.start()
        return self.current != before

    def _look_up(self) -> None:
        for entry in self.entries:
            if parts := _HOST_AND_PORT.fullmatch(entry):
                with contextlib.suppress(OSError, UnicodeError):
                    self._found[entry] = socket.gethostbyname(parts[1]) + (parts[2] or "")
            else:
                # PV Access also takes IPv6 addresses and multicast groups.
                self._found[entry] = entry
