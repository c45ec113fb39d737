"""Recorded pulses, streamed from any kind of pulse file."""

import contextlib
import difflib
import functools
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

from llrfdiag.config import ChannelInput, Inputs
from llrfdiag.config.inputs import Source, column_of
from llrfdiag.errors import UserError
from llrfdiag.estimator.channels import AUXILIARY, AWAITED, BY_NAME, MEASURED
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse, Series
from llrfdiag.estimator.stages.screening.raw_if import raw_if
from llrfdiag.formats.captures import CaptureInfo, parse_capture_info
from llrfdiag.formats.decoding import SPARE_SAMPLES, DecodeError, Decoder
from llrfdiag.formats.postmortems import PostMortem, is_postmortem, open_station, parse_postmortem
from llrfdiag.formats.readers.arrays import Array, ContentError, MemoryReader, PulseReader
from llrfdiag.formats.readers.opening import open_reader
from llrfdiag.formats.readers.times import TimeStep

_log = logging.getLogger(__name__)

PulseSource = str | PathLike[str] | Mapping[str, ArrayLike]


class RecordedPulse(NamedTuple):
    """A pulse that is ready for analysis, and its time since 1970 if the file has one."""

    pulse: Pulse
    time_ns: int | None


class RecordedSeries(NamedTuple):
    """Consecutive `RecordedPulse`s of one length, and the time of each."""

    pulses: Series
    times_ns: list[int | None]

    @staticmethod
    def of(recorded: RecordedPulse) -> "RecordedSeries":
        """One pulse alone."""
        return RecordedSeries(Series.of(recorded.pulse), [recorded.time_ns])

    def each(self) -> Iterator[RecordedPulse]:
        """Each has its own copy of the samples."""
        return (RecordedPulse(self.pulses.pulse(k), it) for k, it in enumerate(self.times_ns))


@contextlib.contextmanager
def _blaming(label: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except ContentError as error:
        raise UserError(f"{label}{f':{error.line}' if error.line else ''}: {error}") from None
    except DecodeError as error:
        raise UserError(f"{label}: {error}") from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise UserError(f"{label}: cannot be read: {error.strerror}") from None
    except Exception as error:
        # On a damaged file zipfile, zlib, h5py and scipy raise errors of a dozen unrelated kinds.
        raise UserError(f"{label}: damaged or cut short: {error}") from error


def lacking(reader: PulseReader, missing: Sequence[str], advice: str) -> ContentError:
    """The error for names that a file does not hold, with what it does."""
    names = reader.names()
    spelling = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(missing[0].lower(), spelling, 1)
    guess = f" (did you mean {spelling[nearest[0]]!r}?)" if nearest else ""
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "") or "nothing"
    others = "".join(f", {name!r}" for name in missing[1:])
    return ContentError(f"has no {missing[0]!r}{guess}{others}, {advice}. It holds {listed}")


def _is_real_signal(array: Array, row: str) -> bool:
    """Whether an array that should be complex lacks more than an imaginary part of zero."""
    # MATLAB drops an imaginary part that is all zero, as a command's may well be.
    if array.dtype.kind == "c" or BY_NAME[row].commanded:
        return False
    signal = array[abs(array) > 0]
    # So may a steady tone's, if it has no noise.
    return bool(signal.size) and not (BY_NAME[row].steady and signal.min() == signal.max())


def holds_auxiliary(reader: PulseReader, name: str, pickup: str) -> bool:
    """Whether the variable `name`, which nobody has named, is that channel of `pickup`'s pulses.

    A file may as well have a setpoint or a citation of that name, which is left out with a warning.
    """
    own = Source(name, column=column_of(pickup))
    try:
        if not reader.has(own):
            return False
        for field, wave in itertools.islice(reader.pulses([pickup, own]), 1):
            if field.dtype.kind == "c" and _is_real_signal(wave, name):
                raise ContentError(f"{name} is not complex; name its two parts under inputs")
    except ContentError as error:
        # If the pickup is to blame, this says so.
        next(iter(reader.pulses([pickup])), None)
        _log.warning("going on without the %s: %s", name, error)
        return False
    return True


def _standard_inputs(reader: PulseReader, inputs: Inputs) -> Inputs:
    if missing := [name for name in MEASURED if not reader.has(name)]:
        if inputs.sources and len(missing) == len(MEASURED):
            advice = "which inputs names, nor pickup, forward and reflected"
            raise lacking(reader, inputs.sources[:1], advice)
        raise lacking(reader, missing, "which the standard form has; name others under inputs")
    static = {name for name, channel in inputs.by_channel.items() if channel.static}
    names = [name for name in AWAITED if reader.has(name)]
    names += [name for name in AUXILIARY if holds_auxiliary(reader, name, "pickup")]
    return Inputs.model_validate({n: ChannelInput(complex=n, static=n in static) for n in names})


class Recording:
    """An open pulse file, which can be gone through more than once.

    `uses_inputs` tells whether the names in `inputs` were found, and so their scale, conjugation
    and delay applied. Otherwise the file is in the standard form, which is taken as it is.
    """

    def __init__(
        self, label: str, reader: PulseReader, inputs: Inputs, capture: CaptureInfo | None
    ):
        self.label = label
        self.capture = capture
        self._reader = reader
        # A capture holds the pulses as they were analysed, so no key of inputs applies to it.
        inputs = Inputs() if capture else inputs
        missing = [name for name in inputs.sources if not reader.has(name)]
        self.uses_inputs = len(missing) < len(inputs.sources)
        if self.uses_inputs and missing:
            raise lacking(reader, missing, "which inputs names")
        self._inputs = inputs if self.uses_inputs else _standard_inputs(reader, inputs)
        reader.select(self._inputs.sources)
        self._decode = Decoder(self._inputs)
        self.channels = tuple(self._inputs.by_channel)

    @functools.cached_property
    def _shape(self) -> tuple[int, int] | None:
        with _blaming(self.label):
            return self._reader.shape(self._inputs.sources[0])

    @functools.cached_property
    def time_step(self) -> TimeStep | None:
        """What the file's own time column or variable shows, if it has one. Raises UserError."""
        if (first := next(iter(self), None)) is None:
            return None
        samples = first.pulse.length
        lengths = range(samples - SPARE_SAMPLES, samples + SPARE_SAMPLES + 1)
        with _blaming(self.label):
            return self._reader.time_step(self._shape and self._shape[0], lengths)

    def check_against(self, cavity: Cavity) -> None:
        """Raise UserError if the arrays' shape or the time column contradicts the settings."""
        if self._shape and self._shape[1] <= cavity.windows.flattop < self._shape[0]:
            rows, columns = self._shape
            raise UserError(
                f"{self.label}: {self._inputs.sources[0]} is read as {rows} pulses of {columns} "
                f"samples, but timing_s needs {cavity.windows.off}. If it is [samples, cavities], "
                f"give each channel under inputs the key column, from 0 to {columns - 1}. "
                "If it is [samples, pulses], transpose it to [pulses, samples]"
            )
        found, period_s = self.time_step, cavity.sample_period_s
        if found is None or found.agrees(period_s):
            return
        step = f"{found.step:.6g} {found.unit}" if found.unit else f"{found.step:.6g}"
        text = (
            f"{self.label}: {found.name!r} advances by {step} a sample, but the sample period is "
            f"{period_s:.6g} s. Correct sample_period_s, or rename {found.name!r} if it is not "
            "the samples' time"
        )
        if not found.may_count:
            raise UserError(text)
        _log.warning("%s. If it counts a clock's ticks, all is well", text)

    def _check_kinds(self, arrays: Sequence[Array]) -> list[tuple[int, str]]:
        """Returns the place and channel of each real array that stands for a complex one."""
        channels = self._inputs.by_channel.items()
        rows: list[str | None] = [None] if self._inputs.packed else []
        rows += [row if c.complex else None for row, c in channels for _ in c.form]
        for name, row, array in zip(self._inputs.sources, rows, arrays, strict=True):
            if array.dtype.kind == "c" and row is None:
                raise ContentError(
                    f"{name} is complex; name it under inputs as {{complex: {name}}}"
                )
        return [(k, row) for k, row in enumerate(rows) if row and arrays[k].dtype.kind != "c"]

    def _check_real(self, place: int, array: Array, row: str) -> None:
        if _is_real_signal(array, row):
            name = self._inputs.sources[place]
            raise ContentError(
                raw_if(name, array) or f"{name} is not complex; name its two parts under inputs"
            )

    def _check_demodulated(self, arrays: Sequence[Array]) -> None:
        """Raw IF samples that are read as interleaved would make a record of half the length."""
        interleaved = {each.interleaved for each in self._inputs.by_channel.values()}
        for name, array in zip(self._inputs.sources, arrays, strict=True):
            if name in interleaved and (why := raw_if(name, array)):
                raise ContentError(why)

    def _for_each_pulse(self, name: str, present: bool = True) -> Iterator[int | None]:
        values = self._reader.integers(name) if present else None
        yield from itertools.repeat(None) if values is None else values
        raise ContentError(f"{name} has fewer values than there are pulses")

    def __iter__(self) -> Iterator[RecordedPulse]:
        return (recorded for series in self.series() for recorded in series.each())

    def series(self) -> Iterator[RecordedSeries]:
        """The same pulses, several at a time. An error comes after all the pulses before it."""
        dtypes = list[object]()
        with _blaming(self.label):
            times = self._for_each_pulse("time_ns")
            lengths = self._for_each_pulse("samples", self.capture is not None)
            for index, blocks in enumerate(self._reader.blocks(self._inputs.sources)):
                before, dtypes = dtypes, [block.dtype for block in blocks]
                if dtypes != before:
                    real = self._check_kinds(blocks)
                elif not (real or self.capture) and (series := self._decode.series(blocks)):
                    yield from _timed(series, times)
                    continue
                for arrays in zip(*blocks, strict=True):
                    for place, row in real:
                        self._check_real(place, arrays[place], row)
                    if not index:
                        self._check_demodulated(arrays)
                    length = next(lengths)
                    pulse = self._decode([array[:length] for array in arrays])
                    yield RecordedSeries.of(RecordedPulse(pulse, next(times)))


def _timed(series: Series, times: Iterator[int | None]) -> Iterator[RecordedSeries]:
    """If `times` raises, the pulses that have one come first."""
    times_ns: list[int | None] = []
    try:
        times_ns.extend(itertools.islice(times, len(series.waves[0])))
    finally:
        if times_ns:
            waves = [wave[: len(times_ns)] for wave in series.waves]
            yield RecordedSeries(Series(waves, series.names), times_ns)


def _open(
    source: PulseSource, stack: contextlib.ExitStack, station: str | None = None
) -> tuple[PulseReader, CaptureInfo | None]:
    if isinstance(source, Mapping):
        return MemoryReader(source), None
    path = Path(source)
    reader, text = open_reader(path, stack)
    if text and is_postmortem(text):
        reader, text = open_station(path, parse_postmortem(text, path), station, stack)
    return reader, None if text is None else parse_capture_info(text, path)


def _label(source: PulseSource) -> str:
    return "the arrays" if isinstance(source, Mapping) else str(source)


def read_postmortem(path: Path) -> PostMortem | None:
    """What a post-mortem says of itself, or None for other pulses. Raises UserError."""
    with contextlib.ExitStack() as stack, _blaming(str(path)):
        text = open_reader(path, stack)[1]
        return parse_postmortem(text, path) if text and is_postmortem(text) else None


def read_capture_info(source: PulseSource, station: str | None = None) -> CaptureInfo | None:
    """What a capture says of itself, or None for other pulses. Raises UserError."""
    with contextlib.ExitStack() as stack, _blaming(_label(source)):
        return _open(source, stack, station)[1]


@contextlib.contextmanager
def open_pulses(
    source: PulseSource, inputs: Inputs | None = None, station: str | None = None
) -> Iterator[Recording]:
    """Open a file, or arrays by name as a file would hold them. Raises UserError.

    Of a post-mortem, it opens that `station` as a capture.
    """
    with contextlib.ExitStack() as stack:
        with _blaming(_label(source)):
            reader, capture = _open(source, stack, station)
            recording = Recording(_label(source), reader, inputs or Inputs(), capture)
        yield recording


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[PulseReader]:
    """A pulse file's arrays as they are, for when their form is not known. Raises UserError."""
    with contextlib.ExitStack() as stack, _blaming(str(path)):
        yield _open(path, stack)[0]
