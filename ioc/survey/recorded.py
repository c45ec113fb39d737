"""Takes a sample from a pulse file."""

import itertools
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES
from llrfdiag.estimator.model import CHANNELS, DRIVE
from llrfdiag.ioc.files.pulses import _lacking, open_arrays
from llrfdiag.ioc.files.readers.arrays import ContentError, Reader
from llrfdiag.ioc.survey.sample import Sample, Source, shows_rf

__all__ = ["read_sample"]


def _names(reader: Reader, given: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    """A channel without names is the variable of its own name, as in the standard form."""
    channels = {
        channel: given.get(channel) or [channel]
        for channel in CHANNELS
        if channel in CHANNELS[:DRIVE] or channel in given or reader.has(channel)
    }
    for channel, names in channels.items():
        if missing := [name for name in names if not reader.has(name)]:
            raise _lacking(reader, missing, f"so name one that it has after --{channel}")
    return channels


def read_sample(path: Path, given: Mapping[str, Sequence[str]]) -> Sample:
    """From the first pulse with RF on, as many as a calibration takes. Raises UserError."""
    with open_arrays(path) as reader:
        channels = _names(reader, given)
        forwards = enumerate(reader.pulses(channels["forward"]))
        first = next((index for index, arrays in forwards if any(map(shows_rf, arrays))), 0)

        def source(name: str) -> Source:
            # One at a time, since a static command has fewer rows than the rest.
            rows = itertools.islice(reader.pulses([name]), first + CALIBRATION_PULSES)
            return Source(name, list(deque((row for (row,) in rows), CALIBRATION_PULSES)))

        sample = Sample({channel: list(map(source, names)) for channel, names in channels.items()})
        times = reader.integers("time_ns") or ()
        sample.times_ns = list(itertools.islice(times, first, first + CALIBRATION_PULSES))
        count = len(sample.channels["pickup"][0].arrays)
        for channel, sources in sample.channels.items():
            for name, arrays, _ in sources:
                if channel == "drive" and len(arrays) == 1 < count:
                    arrays *= count
                    sample.keys[channel] = {"static": True}
                if len(arrays) != count:
                    raise ContentError(
                        f"{name} and {channels['pickup'][0]} differ in their number of pulses"
                    )
    return sample
