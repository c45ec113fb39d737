"""Stations and findings in words that fit a record."""

import textwrap
from collections.abc import Iterable, Sequence

# More stations than this are counted and not named.
_MOST_NAMED = 12
_LONGEST = 1000


def in_words(names: Sequence[str]) -> str:
    """As in "CAV01, CAV02 and CAV05"."""
    if len(names) > _MOST_NAMED:
        return f"{len(names)} stations from {names[0]} to {names[-1]}"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def joined(sentences: Iterable[str]) -> str:
    """One text, cut short where it would not fit."""
    text = " ".join(sentences)
    return text if len(text) < _LONGEST else textwrap.shorten(text, _LONGEST - 1)
