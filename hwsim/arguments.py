"""Bounded numbers on the command lines of the simulator, the demo and the study."""

import argparse
from collections.abc import Callable

__all__ = ["within"]


def within(kind: type[int] | type[float], low: float, high: float) -> Callable[[str], float]:
    """An argparse type that refuses anything but a number from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            if low <= (number := kind(text)) <= high:
                return number
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} from {low} to {high}")

    return parse
