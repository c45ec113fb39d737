"""Diagnoses pulses, with the same call live and offline."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.calibrated.record import Calibration, TrackedPhase
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.compilable import key_of
from llrfdiag.estimator.interleaving import warm_up_interleaving
from llrfdiag.estimator.jit import compiled_exactly
from llrfdiag.estimator.mirror import Mirror
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray, IntArray, Timing
from llrfdiag.estimator.phasor import wave_sum
from llrfdiag.estimator.pipeline import Stages
from llrfdiag.estimator.pulse import Pulse, PulseLike, Series, rows_of
from llrfdiag.estimator.reasons import FIXED_REASONS, Reason
from llrfdiag.estimator.report import Reporter
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.rows import KEYS, NOTES, ROW, SIGMAS, WIDTH, RowRange, known_means
from llrfdiag.estimator.stages.fits.beam_phase import tracked_phase
from llrfdiag.estimator.stages.reference import steadied_by_pickup
from llrfdiag.estimator.stages.screening.screener import Screener
from llrfdiag.estimator.traces import Basis, half_bandwidth_trace


@dataclasses.dataclass
class _Run:
    """The arrays of a call of `_analyze`. As one `Mirror`, they take far less time to pass."""

    # The `places` of the stages' mirror, and its `memory` before the last pulse that was tried.
    places: IntArray
    before: IntArray
    # A row for each pulse, as `ROW` reads it.
    table: FloatArray
    # A `Series`' waves [pulse, sample], filled up to as many as `CHANNELS`; or empty ones.
    waves: tuple[(ComplexArray,) * len(CHANNELS)]  # type: ignore[valid-type]


@compiled_exactly
def _analyze(
    stages: Any, words: IntArray, run: Any, given: ComplexArray, rows: IntArray, first: int
) -> int:
    """Fill each row of the `_Run`'s table from the `first`, for that pulse of its waves.

    Each is copied to an array [channel, sample] like `given`, which stays in the core's cache.
    Without waves, `given` is the one pulse. Returns the row at which it stopped: the table's
    length, or that of a pulse that is deferred, which changes nothing.

    `stages` is a `Mirror` of the `Stages`, with these `words`.
    """
    places, before, table, waves = run.places, run.before, run.table, run.waves
    samples = np.empty_like(given) if waves[0].size else given
    for pulse in range(first, len(table)):
        for channel in range(len(samples) if waves[0].size else 0):
            source, target = waves[channel][pulse], samples[channel]
            for k in range(target.size):
                target[k] = source[k]
        for channel, wave in enumerate(waves):
            address = np.int64(wave.ctypes.data) + (pulse + 1) * wave.strides[0]
            stages.observer.upcoming[channel] = address if pulse + 1 < len(wave) else 0
        for k in range(places.size):
            before[k] = words[places[k]]
        readings = stages.read(samples, rows, False)
        if words[0]:
            words[0] = 0
            for k in range(places.size):
                words[places[k]] = before[k]
            return pulse
        (estimates, notes), row = stages.reporter.report(readings), table[pulse]
        for column in range(len(estimates)):
            row[column], row[SIGMAS + column], reason = estimates[column]
            row[KEYS + column] = key_of(reason)
        for k in range(len(notes)):
            row[NOTES + k] = notes[k]
    return len(table)


@functools.lru_cache(maxsize=1024)
def _reasons(keys: bytes) -> tuple[Reason, ...]:
    return tuple(FIXED_REASONS[int(key)] for key in np.frombuffer(keys))


def _diagnosis(reporter: Reporter, numbers: bytes) -> Diagnosis:
    row = ROW.unpack(numbers)
    return reporter.diagnosis(row[:SIGMAS], row[SIGMAS:NOTES], _reasons(row[KEYS]), row[NOTES:KEYS])


class Diagnoses:
    """Those of consecutive pulses, as the rows of a `table`. Indexing makes one `Diagnosis`.

    A row starts with the values and then their sigmas. The table says nothing of a pulse that is in
    `apart`, which was not analysed with the others.
    """

    def __init__(self, reporter: Reporter, count: int) -> None:
        self._reporter, self.table = reporter, np.zeros((count, WIDTH))
        self.apart: dict[int, Diagnosis] = {}

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, pulse: int) -> Diagnosis:
        return self.apart.get(pulse) or _diagnosis(self._reporter, self.table[pulse].tobytes())


class Analyzer:
    """Diagnoses one cavity's pulses in their order, for one thread at a time.

    An ordinary pulse takes one compiled call. Without `compiled`, the interpreter runs the stages
    of every pulse. That is several times slower, and spares a few pulses the wait for the compiler.
    Unless it `searches`, the onset of a loss is left to `again`, and its reason says so.
    """

    def __init__(
        self,
        cavity: Cavity,
        calibration: Calibration,
        *,
        compiled: bool = True,
        searches: bool = True,
    ) -> None:
        self.calibration, self._stages = calibration, Stages(cavity, calibration)
        self._stages.onsets.searches, self._refused = searches, False
        self.cavity, self._reporter = self._stages.cavity, self._stages.reporter
        self._compiled, self._mirror = compiled, Mirror(self._stages)
        # The mirror's memory before the last pulse.
        self._before, self._row = self._mirror.memory(), np.zeros((1, WIDTH))
        self._single = self._run_of([np.empty((0, 0))], self._row)

    @property
    def tracked(self) -> TrackedPhase | None:
        """The beam's phase as it stands. As `Calibration.tracked`, it lets a replay start alike."""
        return self.tracked_in(self._mirror.memory().tobytes())

    def memory_before(self) -> bytes:
        """All that it remembered just before the last pulse, for `tracked_in` and `later`."""
        return self._before.tobytes()

    def tracked_in(self, memory: bytes) -> TrackedPhase | None:
        """What `tracked` was at the time of that `memory`."""
        self._mirror.load(np.frombuffer(memory, self._before.dtype))
        known = self._stages.beam.tracker.known()
        self._mirror.load(self._mirror.memory())
        return tracked_phase(known)

    def analyze(self, pulse: PulseLike, traces: bool = False) -> Diagnosis:
        """Diagnose the next pulse."""
        pulse = Pulse.of(pulse)
        if isinstance(found := self.measure(pulse, traces), Diagnosis):
            return found
        found = self.diagnosis(found.tobytes())
        return found._replace(traces=self.again(pulse).traces) if traces else found

    def diagnosis(self, row: bytes) -> Diagnosis:
        """From the bytes of a row that `measure` gave."""
        return _diagnosis(self._reporter, row)

    def measure(self, pulse: Pulse, traces: bool = False) -> FloatArray | Diagnosis:
        """As `analyze`, but an ordinary pulse gives only its row, which the next overwrites."""
        mirror = self._mirror
        # A refusal is most often followed by another, which needs no other stage.
        if self._refused and (refusal := self._stages.screener.refusal(pulse)):
            self._before[:] = mirror.memory()
            return refusal
        self._refused = False
        rows = rows_of(pulse.names)
        if self._compiled and _analyze(mirror, mirror.words, self._single, pulse.samples, rows, 0):
            row: FloatArray = self._row[0]
            return row
        self._before[:] = mirror.memory()
        mirror.load(self._before)
        try:
            found = self._interpret(pulse, traces)
        finally:
            # The mirror must not keep the address of a table that has been replaced.
            mirror.store()
        self._refused = found.status is not Status.OK
        return found

    def analyze_all(self, recorded: Sequence[Series], traces: bool = False) -> Diagnoses:
        """As `analyze` for each pulse, with one compiled call for a run of ordinary ones."""
        found = Diagnoses(self._reporter, sum(len(series.waves[0]) for series in recorded))
        first = 0
        for series in recorded:
            done, table = 0, found.table[first : first + len(series.waves[0])]
            run = self._runner(series, table)
            while done < len(table):
                if self._compiled and not (traces or self._refused):
                    done = run(done)
                if done < len(table):
                    found.apart[first + done] = self.analyze(series.pulse(done), traces)
                    done += 1
            first += done
        return found

    def _run_of(self, given: Sequence[NDArray[Any]], table: FloatArray) -> Mirror:
        waves = [np.require(wave, np.complex128, ("C", "A")) for wave in given]
        waves += waves[:1] * (len(CHANNELS) - len(waves))
        return Mirror(_Run(self._mirror.places, self._before, table, cast(Any, tuple(waves))))

    def _runner(self, series: Series, table: FloatArray) -> Callable[[int], int]:
        """From one pulse to the next that is deferred, as `_analyze`."""
        mirror, arrays = self._mirror, self._run_of(series.waves, table)
        samples = np.empty((len(series.names), series.waves[0].shape[1]), np.complex128)
        rows = rows_of(series.names)
        return functools.partial(_analyze, mirror, mirror.words, arrays, samples, rows)

    def again(self, pulse: PulseLike, traces: bool = True) -> Diagnosis:
        """A recent pulse's diagnosis with its onset. What is remembered stays as it is."""
        return self._again(Pulse.of(pulse), traces, self._before)

    def later(self, pulse: Pulse, memory: bytes, traces: bool = True) -> Callable[[], Diagnosis]:
        """As `again`, after any number of other pulses. `memory` is from just before this one."""
        before = np.frombuffer(memory, self._before.dtype)
        return functools.partial(self._again, pulse, traces, before)

    def _again(self, pulse: Pulse, traces: bool, before: IntArray) -> Diagnosis:
        stages, mirror, screener = self._stages, self._mirror, self._stages.screener
        mirror.load(before)
        stages.screener = Screener(self.cavity, self.calibration)
        searches, stages.onsets.searches = stages.onsets.searches, True
        try:
            return self._interpret(pulse, traces)
        finally:
            stages.screener, stages.onsets.searches = screener, searches
            mirror.load(mirror.memory())
            mirror.store()

    def _interpret(self, pulse: Pulse, traces: bool) -> Diagnosis:
        readings = self._stages.read(pulse.samples, rows_of(pulse.names), traces)
        if isinstance(readings, Diagnosis):
            return readings
        estimates, notes = self._reporter.report(readings)
        *numbers, reasons = zip(*estimates, strict=True)
        values, sigmas = (tuple(map(float, row)) for row in numbers)
        diagnosis = self._reporter.diagnosis(values, sigmas, reasons, notes, readings.onset.kind)
        if not traces:
            return diagnosis
        losses_hz = half_bandwidth_trace(self.cavity, self.calibration, readings)
        pull_hz = self._reporter.pull_hz(readings)
        basis = Basis(self.cavity, self.calibration, readings, pulse.get("reference"), pull_hz)
        return self._reporter.with_traces(diagnosis, readings, losses_hz, pulse.length, basis)


def warm_up(compiled: bool = True) -> None:
    """Load or compile what an `Analyzer` may need, so that no real pulse has to wait for it."""
    cavity = Cavity(8e3, 1.0, 1e-6, Timing(0, 100e-6, 300e-6, 150e-6, 300e-6))
    sample = np.arange(400)
    forward = np.where(sample < 300, 1 + 0j, 0)
    identity = Calibration.identity(cavity)
    kept = np.exp(-cavity.bandwidth)
    field = np.convolve(forward, (1 - kept) * kept**sample)[:400]
    healthy = np.array([field, forward, forward - field, forward])
    Analyzer(cavity, identity, compiled=False).analyze(healthy)
    if compiled:
        warm_up_interleaving()
    RowRange({}, {}, ()).holds(np.zeros(WIDTH))
    known_means(np.ndarray((1, 1), float, bytes(8)))
    # Only a station without a drive channel has its open loop summed.
    wave_sum(field)
    # Only a reference that moves with the other channels is taken out of them.
    steadied_by_pickup(healthy, np.zeros(400), cavity.windows)
    # The wrong bandwidth and a flawed receiver reach the code that a healthy pulse may not need.
    field = np.convolve(forward - 0.03 * (abs(sample - 200) < 25), 0.06 * 0.94**sample)[:400]
    flawed = dataclasses.replace(identity.receivers[0], offset=1e-9)
    calibration = dataclasses.replace(identity, receivers=(flawed, flawed, flawed), spurs=(0.3,))
    pulse = np.array([field, forward, forward - field, forward, np.ones(400)])
    for way in (False, compiled):
        Analyzer(cavity, calibration, compiled=way).analyze(pulse * np.c_[[1.1j, 1, 1, 1, 1]])
    Analyzer(cavity, identity, compiled=False).analyze(np.zeros_like(pulse))
    # And this one arcs: the drive steps up to hold the field, which then decays twice as fast.
    forward = forward * (1 + (sample >= 200))
    field = np.minimum(
        1 - np.exp(-cavity.bandwidth * sample), np.exp(2 * cavity.bandwidth * (300 - sample))
    )
    pulse = np.array([field, forward, forward - field])
    Analyzer(cavity, identity, compiled=False).analyze(pulse, traces=True)
    # Only a superconducting cavity has a swing.
    cold = dataclasses.replace(cavity, coupling_beta=1e3)
    pulse = np.array([field, forward, forward - cold.kappa * field])
    Analyzer(cold, Calibration.identity(cold), compiled=False).analyze(pulse)
