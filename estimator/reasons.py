"""Why a pulse is refused or a value is unknown: a code, on which the words and the remedy hang.

A stage declares its codes beside the test that gives them. Programs compare codes, never words.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

__all__ = ["NO_REASON", "Code", "Reason"]


@dataclass(frozen=True)
class Code:
    """One kind of reason. `words` and `remedy` are templates for `str.format`."""

    name: str
    words: str
    # What to do about it, for a text that has room for that.
    remedy: str = ""

    def __call__(self, channel: str = "", **details: Any) -> "Reason":
        """The reason in one case. `channel` is the input that is at fault, if one is."""
        words, remedy = (it.format(channel=channel, **details) for it in (self.words, self.remedy))
        return Reason(words, (self,), (remedy,) if remedy else (), channel)


class Reason(str):
    """The words of one or more codes. It is empty, and so false, if there is none."""

    codes: tuple[Code, ...]
    remedies: tuple[str, ...]
    channel: str

    def __new__(
        cls,
        words: str = "",
        codes: tuple[Code, ...] = (),
        remedies: tuple[str, ...] = (),
        channel: str = "",
    ) -> "Reason":
        reason = super().__new__(cls, words)
        reason.codes, reason.remedies, reason.channel = codes, remedies, channel
        return reason

    @classmethod
    def joined(cls, reasons: Iterable["Reason"]) -> "Reason":
        """Several that hold at once."""
        given = [reason for reason in reasons if reason]
        codes = tuple(code for reason in given for code in reason.codes)
        remedies = dict.fromkeys(remedy for reason in given for remedy in reason.remedies)
        return cls("; ".join(given), codes, tuple(remedies), given[0].channel if given else "")

    def with_remedy(self) -> str:
        """The words, and then what to do."""
        return ". ".join([self, *self.remedies])


NO_REASON = Reason()
