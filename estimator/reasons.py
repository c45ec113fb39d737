"""Why a pulse is refused or a value is unknown: a code, on which the words and the remedy hang.

A stage declares its codes beside the test that gives them. Programs compare codes, never words.
"""

import re
import string
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Code:
    """One kind of reason. `words` and `remedy` are templates for `str.format`."""

    name: str
    words: str
    # What to do about it, for a text that has room for that.
    remedy: str = ""
    # The remedy follows the words wherever they are shown, and no other remedy is then added.
    inline: bool = False

    def __call__(self, channel: str = "", **details: Any) -> "Reason":
        """The reason in one case. `channel` is the input that is at fault, if one is.

        A detail that is itself a reason passes on its codes, channels and remedies.
        """
        words, remedy = (it.format(channel=channel, **details) for it in (self.words, self.remedy))
        own = Reason(words, (self,), (channel,), (remedy,) if remedy else ())
        parts = [own, *(it for it in details.values() if isinstance(it, Reason))]
        reason = _combined(f"{words}. {remedy}" if self.inline else words, parts)
        return reason if details else FIXED_REASONS.setdefault(reason.key, reason)

    def wrote(self, text: str) -> bool:
        """Whether a text from a file, which keeps no codes, begins with this code's words."""
        literals = (literal for literal, *_ in string.Formatter().parse(self.words))
        return bool(re.match(".+".join(map(re.escape, literals)), text))


class Reason(str):
    """The words of one or more codes. It is empty, and so false, if there is none."""

    codes: tuple[Code, ...]
    # For each code, the input that is at fault, or "".
    channels: tuple[str, ...]
    remedies: tuple[str, ...]

    def __new__(
        cls,
        words: str = "",
        codes: tuple[Code, ...] = (),
        channels: tuple[str, ...] = (),
        remedies: tuple[str, ...] = (),
    ) -> "Reason":
        reason = super().__new__(cls, words)
        reason.codes, reason.channels, reason.remedies = codes, channels, remedies
        return reason

    @classmethod
    def of(cls, text: str) -> "Reason":
        """The text itself if it is a reason, and otherwise its words without a code."""
        return text if isinstance(text, cls) else cls(text)

    @staticmethod
    def joined(reasons: Iterable["Reason"]) -> "Reason":
        """Several that hold at once."""
        given = [reason for reason in reasons if reason]
        return _combined("; ".join(given), given)

    @property
    def channel(self) -> str:
        """The first input that is at fault, or ""."""
        return next(filter(None, self.channels), "")

    @property
    def key(self) -> int:
        """A number that stands for it in every process, and is 0 for none."""
        return zlib.crc32("".join([self, *(code.name for code in self.codes)]).encode())

    def with_remedy(self) -> str:
        """The words, and then what to do."""
        said = any(code.inline for code in self.codes)
        return ". ".join([self, *(() if said else self.remedies)])


def _combined(words: str, parts: list[Reason]) -> Reason:
    return Reason(
        words,
        tuple(code for part in parts for code in part.codes),
        tuple(channel for part in parts for channel in part.channels),
        tuple(dict.fromkeys(remedy for part in parts for remedy in part.remedies)),
    )


NO_REASON = Reason()
# Those without details, by their key.
FIXED_REASONS = {NO_REASON.key: NO_REASON}


class Refusal(ValueError):
    """An error whose message is a reason."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason
