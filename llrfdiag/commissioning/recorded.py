"""Takes a sample from a pulse file."""

import itertools
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from llrfdiag.commissioning.sample import Sample, Signal, shows_rf
from llrfdiag.config.inputs import Source
from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES
from llrfdiag.estimator.channels import AUXILIARY, BY_NAME, CHANNELS, MEASURED
from llrfdiag.formats.pulses import holds_auxiliary, lacking, open_arrays
from llrfdiag.formats.readers.arrays import ContentError, PulseReader

# No pulse is shorter, with its fill and decay.
_FEWEST_SAMPLES = 40


def _names(reader: PulseReader, given: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    """A channel without names is the variable of its own name, as in the standard form."""
    channels = {
        name: given.get(name) or [name]
        for name, channel in BY_NAME.items()
        if name in given or not channel.optional or (channel.awaited and reader.has(name))
    }
    for channel, names in channels.items():
        if missing := [name for name in names if not reader.has(name)]:
            raise lacking(reader, missing, f"so name one that it has after --{channel}")
    return channels


def read_sample(path: Path, given: Mapping[str, Sequence[str]], column: int | None) -> Sample:
    """From the first pulse with RF on, as many as a calibration takes. Raises UserError."""
    with open_arrays(path) as reader:
        channels = {
            channel: [Source(name, column=column) for name in names]
            for channel, names in _names(reader, given).items()
        }
        for name in AUXILIARY:
            if name not in channels and holds_auxiliary(reader, name, channels["pickup"][0]):
                channels[name] = [Source(name, column=column)]
        channels = {name: channels[name] for name in CHANNELS if name in channels}
        reader.select([name for channel in MEASURED for name in channels[channel]])
        shape = reader.shape(channels["pickup"][0])
        if shape and shape[1] < _FEWEST_SAMPLES <= shape[0]:
            raise ContentError(
                f"{channels['pickup'][0]} is read as {shape[0]} pulses of {shape[1]} samples. "
                "If it is [samples, cavities], choose one with --column, from 0 to "
                f"{shape[1] - 1}. If it is [samples, pulses], transpose it"
            )
        forwards = enumerate(reader.pulses(channels["forward"]))
        first = next((index for index, arrays in forwards if any(map(shows_rf, arrays))), 0)

        def signal(name: str) -> Signal:
            # One at a time, since a static command has fewer rows than the rest.
            rows = itertools.islice(reader.pulses([name]), first + CALIBRATION_PULSES)
            return Signal(str(name), [row for (row,) in deque(rows, CALIBRATION_PULSES)])

        sample = Sample({channel: list(map(signal, names)) for channel, names in channels.items()})
        times = reader.integers("time_ns") or ()
        sample.times_ns = list(itertools.islice(times, first, first + CALIBRATION_PULSES))
        count = len(sample.channels["pickup"][0].arrays)
        for channel, signals in sample.channels.items():
            sample.keys[channel] = {} if column is None else {"column": column}
            for name, arrays, _ in signals:
                if BY_NAME[channel].commanded and len(arrays) == 1 < count:
                    arrays *= count
                    sample.keys[channel]["static"] = True
                if len(arrays) != count:
                    raise ContentError(f"{name} has another number of pulses than the pickup")
    return sample
