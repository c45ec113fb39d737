"""Timestamps for records, from a source whose clock may be wrong."""

__all__ = ["Clock"]

_SECOND_NS = 1_000_000_000
# The Archiver Appliance drops samples that are further than this from its own clock.
_ARCHIVER_WINDOW_NS = 1800 * _SECOND_NS


class Clock:
    """Follows the pulses' timestamps for as long as they advance and are not far in the future."""

    def __init__(self) -> None:
        self._last_ns = 0
        self._offset_ns = 0
        self.complaint = ""

    def of_pulse(self, pulse_ns: int, wall_ns: int) -> int:
        """The stamp for a pulse's values."""
        ahead_ns = pulse_ns - wall_ns
        self.complaint = ""
        # A record's time never runs back, so one stamp from the future would spoil all later ones.
        if ahead_ns > _ARCHIVER_WINDOW_NS or pulse_ns < self._last_ns - _SECOND_NS:
            self.complaint = "The source's clock jumped, so values carry this host's time"
            pulse_ns, ahead_ns = wall_ns, 0
        elif ahead_ns < -_ARCHIVER_WINDOW_NS:
            self.complaint = "The source's clock is over 30 minutes behind; archivers drop that"
        self._last_ns = max(pulse_ns, self._last_ns)
        self._offset_ns = ahead_ns
        return pulse_ns

    def between_pulses(self, wall_ns: int) -> int:
        """The stamp for a value that turns INVALID: the time now on the source's clock."""
        return wall_ns + self._offset_ns

    def of_alarm(self, wall_ns: int) -> int:
        """The stamp for an alarm that the last pulse changed; alarms also change without pulses."""
        return self._last_ns if abs(self._last_ns - wall_ns) < _SECOND_NS else wall_ns
