"""Tells the thread that polls whether inputs need looking at."""


class Activity:
    """Any thread may `note` that an update came or a link changed.

    One that covers several others is their `whole`.
    """

    def __init__(self, whole: "Activity | None" = None) -> None:
        self.seen, self._whole = True, whole

    def note(self) -> None:
        """Call it after the change."""
        if not self.seen:
            self.seen = True
            if self._whole:
                self._whole.note()

    def take(self) -> bool:
        """Whether there was any since the last call."""
        if seen := self.seen:
            self.seen = False
        return seen
