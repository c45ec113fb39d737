"""Finds the form and the units of each channel, by trying every reading of its arrays.

The pickup is a fixed mix of forward and reflected, so the reading in which they add up best is
kept. A PV's unit and name tip a close choice, and do not outweigh the data. If the drive turns the
other way from all three measured channels, the drive is trusted, since it is the controller's own
number.
"""

import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.commissioning.sample import NO_PULSE, Sample, Signal, shows_rf
from llrfdiag.config import ChannelInput
from llrfdiag.config.inputs import FORMS
from llrfdiag.errors import UserError
from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.balance import (
    command_delay,
    find_delays,
    least_misses,
    misses_in_step,
    unit_rows,
)
from llrfdiag.estimator.channels import AUXILIARY, BY_NAME, MEASURED
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, ComplexArray, FloatArray
from llrfdiag.estimator.stages.screening.raw_if import raw_if
from llrfdiag.formats.decoding import DecodeError, decode_channel

# The words that stand for each key in a unit or a name.
_WORDS = {
    "i": "i re real",
    "q": "q im imag",
    "amplitude": "v kv mv amp ampl amplitude",
    "power": "w kw mw watt watts power pwr",
    "power_dbm": "db dbm dbw",
    "phase_deg": "deg degree degrees \N{DEGREE SIGN}",
    "phase_rad": "rad radian radians",
}
_MEANING = {
    "i": "I",
    "q": "Q",
    "amplitude": "amplitude",
    "power": "power",
    "power_dbm": "power in dBm",
    "phase_deg": "phase in degrees",
    "phase_rad": "phase in radians",
    "interleaved": "I and Q interleaved",
    "complex": "complex",
}
# A reading that is less likely beforehand has to leave less unexplained, by these factors: one
# that a unit contradicts or that is unlike the other channels', and one that is only less usual.
_UNLIKELY, _UNUSUAL = 1 / tuning.BETTER_READING, 1.25
# How many samples of each channel the readings are compared on. There are dozens of readings.
_COMPARED_SAMPLES = 20_000
# For so many of the best, the delays are found to the sample.
_ROUGH_CHOICES = 8
# A level in dBm stays within the first of these, and a pulse moves it by more than the second.
_LARGEST_DBM, _LEAST_DB = 1000, 6
# A decay begins where this share of the pickup's fall is left, and ends where it has gone.
_FALLING = 0.75
# A whole turn, in each unit of phase.
_TURNS = {"phase_deg": 360.0, "phase_rad": math.tau}


class _Candidate(NamedTuple):
    names: dict[str, str]
    waves: ComplexArray
    penalty: float
    mirrored: bool = False
    # The part of `penalty` that comes from what is known of this station, and not from habits.
    evidence: float = 1.0


class Forms(NamedTuple):
    """The keys of each channel under `inputs`, and what the data leave open about them."""

    keys: dict[str, dict[str, Any]]
    unsettled: list[str]
    # What may be wrong with every reading, or "". It matters if calibration fails.
    misreading: str
    # The share of the pickup that forward and reflected miss, in this reading.
    missed: float


def in_words(keys: Sequence[str]) -> str:
    """A form, such as "power and phase in radians"."""
    return " and ".join(_MEANING[key] for key in keys if key in _MEANING)


def _other_forms(channel: str, rivals: set[tuple[str, ...]], fits: str) -> str:
    """The open question of a channel's form, and how to settle it."""
    return (
        f"The form of {channel}: {' or '.join(map(in_words, sorted(rivals)))} would fit {fits}. "
        f"Check its units at the source, and state them, as in --form {channel}="
        f"{','.join(min(rivals))}."
    )


def _said(text: str) -> set[str]:
    words = set(re.findall("[a-z]+|\N{DEGREE SIGN}", text.lower()))
    return {key for key, own in _WORDS.items() if words.intersection(own.split())}


def _contradicts(unit: str, key: str) -> bool:
    # I and Q have any unit that an amplitude has.
    said = _said(unit)
    return bool(said) and said.isdisjoint({key, "amplitude"} if key in ("i", "q") else {key})


def _penalty(key: str, source: Signal, *, steady: bool) -> float:
    """For reading a source as `key`, by its unit, its name and the range of its values."""
    values = np.concatenate(source.arrays[:2]).astype(np.float64)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0, 0)
    if key in ("amplitude", "power") and low < -tuning.WEAK_FIELD * high:
        return np.inf
    # Only a phase that moves can have been unwrapped past a turn or so.
    if steady and max(-low, high) > 2 * _TURNS.get(key, np.inf):
        return np.inf
    moves = steady or high - low > _LEAST_DB
    if key == "power_dbm" and not (moves and max(-low, high) < _LARGEST_DBM):
        return np.inf
    penalty = _UNLIKELY if _contradicts(source.unit, key) else 1.0
    # A name says less: all of a site's may hold "PWR".
    return penalty * (1.0 if key in _said(source.name) else _UNUSUAL)


def _names(
    channel: str, sources: Sequence[Signal], stated: tuple[str, ...]
) -> Iterator[tuple[dict[str, str], float]]:
    """Each way to name the sources under the channel that has the stated keys, and its penalty."""
    if len(sources) == 1 and stated:
        yield {stated[0]: sources[0].name}, 1.0
        return
    if len(sources) == 1:
        (name, arrays, _), real = sources[0], not np.iscomplexobj(sources[0].arrays[0])
        wave = np.nan_to_num(arrays[0].astype(np.complex128), posinf=0, neginf=0)
        zigzags = np.abs(np.diff(wave)).sum() > np.abs(wave[2:] - wave[:-2]).sum()
        # MATLAB drops an imaginary part that is all zero, as a command's may well be.
        if real and not zigzags and not BY_NAME[channel].commanded:
            raise UserError(
                f"{name} is one real waveform, so {channel} has no phase. Give two names for "
                f"--{channel}: I and Q, or the amplitude or power and the phase"
            )
        yield {"interleaved" if real and zigzags else "complex": name}, 1.0
        return
    if complex_names := [each.name for each in sources if np.iscomplexobj(each.arrays[0])]:
        raise UserError(f"{complex_names[0]} is complex. Give it alone for --{channel}")
    for form, order in itertools.product(
        (each for each in FORMS if len(each) == 2 and set(stated) <= set(each)),
        (sources, sources[::-1]),
    ):
        penalty = math.prod(
            _penalty(key, source, steady=BY_NAME[channel].steady)
            for key, source in zip(form, order, strict=True)
        )
        penalty *= 1.0 if order is sources else _UNUSUAL
        # Compression makes any command look a little like a power, which few are.
        penalty *= _UNLIKELY if BY_NAME[channel].commanded and form[0].startswith("power") else 1.0
        if penalty < np.inf:
            yield {key: source.name for key, source in zip(form, order, strict=True)}, penalty


def _readings(channel: str, sample: Sample, samples: int | None) -> list[_Candidate]:
    """With the waves cut or filled with zeros to a length, if one is given."""
    sources, stated = sample.channels[channel], sample.stated.get(channel, ())
    by_name, found, refusal = {each.name: each.arrays for each in sources}, [], ""
    units = {each.name: each.unit for each in sources}
    for names, penalty in _names(channel, sources, stated):
        keys = ChannelInput.model_validate(names)
        usual = sample.usual.get(channel, keys)
        unusual = 1.0 if (usual.form, usual.sources) == (keys.form, keys.sources) else _UNLIKELY
        contradicted = sum(_contradicts(units[name], key) for key, name in names.items())
        try:
            each_pulse = zip(*map(by_name.get, keys.sources), strict=True)
            rows = [decode_channel(keys, arrays) for arrays in each_pulse]
        except DecodeError as error:
            refusal = refusal or f"{error}. Check the names given for --{channel}"
            continue
        length = samples or min(map(len, rows))
        waves = np.array([np.pad(row[:length], (0, max(0, length - len(row)))) for row in rows])
        waves = np.nan_to_num(waves, posinf=0, neginf=0)
        evidence = unusual * _UNLIKELY**contradicted
        found.append(_Candidate(names, waves, penalty * unusual, evidence=evidence))
    if not found:
        raise UserError(
            refusal
            or f"the values of {' and '.join(by_name)} are out of range for {in_words(stated)}. "
            f"Check --form {channel}={','.join(stated)}"
        )
    # Q and I in place of I and Q are only a mirror, which is judged by itself.
    both = [each for each in found if "i" in each.names]
    return [each for each in found if "i" not in each.names] + sorted(both, key=lambda r: r[2])[:1]


def _with_mirrors(readings: list[_Candidate], channel: str, sample: Sample) -> list[_Candidate]:
    """A monitor's readings, and then their mirror images against the pickup."""
    usually = {sample.usual[it].conjugate for it in ("pickup", channel) if it in sample.usual}
    factor = 1 / _UNUSUAL if len(usually) == 2 else _UNUSUAL
    return readings + [
        each._replace(waves=each.waves.conj(), penalty=each.penalty * factor, mirrored=True)
        for each in readings
    ]


def _unlike(one: _Candidate, other: _Candidate) -> float:
    """One system publishes its channels alike, though often the monitors alone as powers."""
    first, second = list(one.names), list(other.names)
    if len(first) != len(second) or first == second:
        return 1.0
    return _UNUSUAL if first[1:] == second[1:] else _UNLIKELY


def _unlike_forward(reading: _Candidate, forward: _Candidate) -> float:
    """For the pickup or the command, whose amplitude is as common beside powers as any form."""
    unlike = _unlike(reading, forward)
    return 1.0 if "amplitude" in reading.names and unlike < _UNLIKELY else unlike


def _habit(y: _Candidate, f: _Candidate, r: _Candidate) -> float:
    return max(_unlike_forward(y, f), _unlike(f, r))


def _around_the_decay(pickups: ComplexArray) -> slice:
    """The samples in which pickups [pulses, samples] fall for the last time, and as many before."""
    size = np.abs(pickups).mean(axis=0)
    fall = size - size[-1]
    if size[-1] >= _FALLING * size.max():
        return slice(0, 0)
    start, end = (
        int(np.flatnonzero(fall >= share * fall.max())[-1]) for share in (_FALLING, 1 - _FALLING)
    )
    length = max(end - start, tuning.FEWEST_SAMPLES)
    return slice(max(0, start - length), min(size.size, start + length))


def _stands_out(arrays: Sequence[NDArray[Any]]) -> NDArray[np.bool_]:
    """Which of one source's arrays are far less like the median one than most are."""
    samples = min(map(len, arrays))
    rows = np.array([each[:samples] for each in arrays], np.complex128).view(np.float64)
    rows = np.nan_to_num(rows).clip(-1e90, 1e90)
    distances = np.linalg.norm(rows - np.median(rows, axis=0), axis=1)
    return np.asarray(distances > tuning.SIGNIFICANCE * np.median(distances))


def _first_pulses(sample: Sample) -> dict[str, list[Signal]]:
    """Those with RF, less any arc, gap or glitch: one such pulse would outweigh all the rest."""
    forward = sample.channels["forward"]
    driven = [
        index
        for index in range(len(forward[0].arrays))
        if any(shows_rf(each.arrays[index]) for each in forward)
    ]
    if not driven:
        raise UserError(NO_PULSE)
    signals = itertools.chain(*sample.channels.values())
    odd = np.any([_stands_out([each.arrays[k] for k in driven]) for each in signals], axis=0)
    driven = list(itertools.compress(driven, ~odd)) or driven
    chosen = driven[: max(1, _COMPARED_SAMPLES // len(forward[0].arrays[driven[0]]))]
    return {
        channel: [each._replace(arrays=[each.arrays[k] for k in chosen]) for each in sources]
        for channel, sources in sample.channels.items()
    }


def _measured(
    options: list[list[_Candidate]],
) -> tuple[list[_Candidate], list[int], list[str], float]:
    """The best reading of the pickup, forward and reflected; delays; open questions; its miss."""
    waves = [[each.waves for each in readings] for readings in options]

    def weights(penalty: Callable[[_Candidate, _Candidate, _Candidate], float]) -> FloatArray:
        table = np.reshape(
            list(itertools.starmap(penalty, itertools.product(*options))), list(map(len, options))
        )
        # However much speaks against a reading, the data can outweigh it.
        return np.asarray(1 + np.log2(table / table.min()))

    penalties = weights(lambda y, f, r: y.penalty * f.penalty * r.penalty * _habit(y, f, r))
    evidence = weights(
        lambda y, f, r: y.evidence * f.evidence * r.evidence * max(1, _habit(y, f, r) / _UNUSUAL)
    )

    def ranked(missed: FloatArray) -> Iterator[tuple[int, ...]]:
        for flat in np.argsort(missed * penalties, axis=None)[:_ROUGH_CHOICES]:
            yield tuple(map(int, np.unravel_index(flat, missed.shape)))

    # Readings and delays each need the other, so a few rough choices come first.
    rough = (
        [row[k] for row, k in zip(waves, each, strict=True)] for each in ranked(least_misses(waves))
    )
    tables = {
        each: misses_in_step(waves, each)
        for each in {tuple(find_delays(np.array(w))) for w in rough}
    }
    delays = min(tables, key=lambda each: (tables[each] * penalties).min())
    missed = tables[delays]
    best = next(ranked(missed))
    # A habit may choose between readings that fit alike, but it does not settle the question.
    close = missed * evidence < _UNUSUAL * (missed * evidence)[best]
    close |= missed * penalties < _UNUSUAL * (missed * penalties)[best]
    # In a long record, the monitors' noise hides the little that a power misses in the decay.
    decay = _around_the_decay(waves[PICKUP][best[PICKUP]])
    if decay.stop - decay.start > 2 * np.ptp(delays):
        there = misses_in_step([[each[:, decay] for each in row] for row in waves], delays)
        close &= there < _UNLIKELY * there[close].min()
        best = next(ranked(np.where(close, missed, np.inf)))
    chosen = [readings[k] for readings, k in zip(options, best, strict=True)]

    unsettled = []
    for row, (readings, mine) in enumerate(zip(options, chosen, strict=True)):
        fitting = close.any(axis=tuple(axis for axis in range(DRIVE) if axis != row))
        forms = {tuple(each.names) for each in itertools.compress(readings, fitting)}
        if rivals := forms - {tuple(mine.names)}:
            unsettled.append(_other_forms(MEASURED[row], rivals, "about as well"))
            if row == PICKUP and len({"amplitude", "power"} & {it[0] for it in forms}) == 2:
                unsettled[-1] += " Between amplitude and power, the half-bandwidth changes twofold."
    # Each monitor's mirror image is half its list further on.
    (y, f, r), (_, forwards, reflecteds) = best, missed.shape
    other_f, other_r = (f + forwards // 2) % forwards, (r + reflecteds // 2) % reflecteds
    mirrors = missed[y, other_f, other_r], missed[y, other_f, r], missed[y, f, other_r]
    if ambiguous := [
        n for n, miss in zip(MEASURED, mirrors, strict=False) if miss < _UNLIKELY * missed[best]
    ]:
        unsettled.append(
            f"Whether {' or '.join(ambiguous)} is mirrored against the other channels: the phases "
            "hardly move in these pulses. Run `llrfdiag check` once with the cavity off tune."
        )
    return chosen, list(delays), unsettled, float(missed[best])


def _command(readings: list[_Candidate], forward: _Candidate) -> tuple[_Candidate, int, list[str]]:
    """The reading of the command that forward follows best, how late it is, and what is open."""

    def judged(reading: _Candidate) -> tuple[float, int]:
        late = command_delay(reading.waves, forward.waves)
        moved = np.roll(reading.waves, -late, axis=-1)
        wave, *commands = unit_rows([forward.waves, moved, moved.conj()])
        miss = np.sqrt(max(0.0, 1 - np.abs(np.conj(commands) @ wave).max() ** 2))
        # No amplifier follows its command more closely than this.
        penalty = reading.penalty * _unlike_forward(reading, forward)
        return (miss + tuning.POOR_RESIDUAL) * penalty, late

    scored = [(judged(each), each) for each in readings]
    (least, late), best = min(scored, key=lambda pair: pair[0])
    near = {tuple(each.names) for (score, _), each in scored if score < _UNUSUAL * least}
    rivals = near - {tuple(best.names)}
    return best, late, [_other_forms("drive", rivals, "about as well")] if rivals else []


def _anisotropy(reading: _Candidate) -> float:
    """The penalty of a tone whose noise is not as large in amplitude as across it.

    A receiver's is, and a misread tone's seldom. Noise across counts less: it may be phase noise.
    """
    waves, sizes = reading.waves, np.abs(reading.waves)
    on = np.minimum(sizes[:, 1:], sizes[:, :-1]) > sizes.max() / 2
    steps = (np.diff(waves) * np.exp(-1j * np.angle(waves[:, 1:])))[on]
    along, across = (float(np.abs(it).sum()) for it in (steps.real, steps.imag))
    return max(along / across, math.sqrt(across / along)) if along and across else 1.0


def _auxiliary(channel: str, sample: Sample, pickup: _Candidate) -> tuple[_Candidate, list[str]]:
    """The likeliest reading of a channel that nothing else bears out, and what is left open."""
    sources = sample.channels[channel]
    (name, arrays, _), samples = sources[0], pickup.waves.shape[1]
    if len(sources) == 1 and not np.iscomplexobj(arrays[0]) and len(arrays[0]) > 1.5 * samples:
        # Its I may be the same as its Q, and so only the length shows that they alternate.
        return _Candidate({"interleaved": name}, pickup.waves, 1.0), []
    scored = sorted(
        (
            # With so little else to go by, a unit counts for more than the pickup's form.
            (each.penalty**2 * _unlike(each, pickup) * _anisotropy(each), each)
            for each in _readings(channel, sample, None)
        ),
        key=lambda pair: pair[0],
    )
    least, best = scored[0]
    near = [tuple(it.names) for score, it in scored if score < _UNLIKELY**2 * least]
    # Only the phase is used, so it does not matter whether the size is an amplitude or a power.
    if rivals := {keys for keys in near if keys[-1] != near[0][-1]}:
        what = "a steady tone" if BY_NAME[channel].steady else "it"
        return best, [_other_forms(channel, rivals, f"{what} as well")]
    return best, []


def _misreading(chosen: Sequence[_Candidate], missed: float) -> str:
    if missed > 2 * tuning.HOPELESS_RESIDUAL:
        return (
            "The forms: in none do the channels add up. See that all three are alive and of one "
            "cavity, and that a phase is in degrees or radians, not in counts."
        )
    if all("i" in each.names and each.waves.real.min() > 0 for each in chosen):
        return (
            "The zero of I and Q: every channel's I stays above it. If they are unsigned counts, "
            "have the source take off the offset."
        )
    return ""


def _refuse_raw_if(sample: Sample) -> None:
    """One real array would otherwise be tried as interleaved I and Q."""
    for sources in map(sample.channels.__getitem__, MEASURED):
        name, arrays, _ = sources[0]
        if len(sources) == 1 and (why := next(filter(None, (raw_if(name, a) for a in arrays)), "")):
            raise UserError(why)


def _check_stated(sample: Sample) -> None:
    for channel, keys in sample.stated.items():
        option = f"--form {channel}={','.join(keys)}"
        if channel not in sample.channels:
            raise UserError(f"{option}: there is no {channel}. Name it after --{channel}")
        needed = 1 if keys in FORMS and len(keys) == 1 else 2
        if (given := len(sample.channels[channel])) != needed:
            names = "one name" if needed == 1 else "two names"
            raise UserError(f"{option} takes {names} after --{channel}, not {given}")


def _against_stated(sample: Sample, stated: Forms) -> list[str]:
    """Where the channels add up far better in another form than the one that was stated."""
    with contextlib.suppress(UserError):
        free = find_forms(dataclasses.replace(sample, stated={}))
        if _UNLIKELY * free.missed < stated.missed:
            return [
                f"The form of {channel}: it is read as --form says, but the channels add up far "
                f"better with {in_words(list(free.keys[channel]))}. Check it at the source."
                for channel, keys in sample.stated.items()
                if channel in MEASURED and not set(keys) <= set(free.keys[channel])
            ]
    return []


def find_forms(sample: Sample) -> Forms:
    """The measured channels are mirrored into step with the pickup, and the others are not."""
    _refuse_raw_if(sample)
    _check_stated(sample)
    channels = _first_pulses(sample)
    first = dataclasses.replace(sample, channels=channels)
    options = [_readings(name, first, None) for name in MEASURED]
    samples = min(readings[0].waves.shape[1] for readings in options)
    options = [[each._replace(waves=each.waves[:, :samples]) for each in row] for row in options]
    for row in (FORWARD, REFLECTED):
        options[row] = _with_mirrors(options[row], MEASURED[row], sample)
    chosen, delays, unsettled, missed = _measured(options)
    # Calibration finds small delays by itself, to a fraction of a sample.
    near = tuning.LONGEST_DELAY * 3 // 4
    if max(abs(delay - delays[FORWARD]) for delay in delays) <= near:
        delays = [0, 0, 0]
    if "drive" in channels:
        command, late, unsure = _command(_readings("drive", first, samples), chosen[FORWARD])
        chosen.append(command)
        unsettled += unsure
        delays.append(late + delays[FORWARD] if abs(late + delays[FORWARD]) > near else 0)
    for name in filter(channels.__contains__, AUXILIARY):
        reading, unsure = _auxiliary(name, first, chosen[PICKUP])
        chosen.append(reading)
        delays.append(0)
        unsettled += unsure
    keys = {
        name: reading.names
        | ({"conjugate": True} if reading.mirrored else {})
        | ({"delay_samples": -delay} if delay else {})
        | sample.keys.get(name, {})
        for name, reading, delay in zip(channels, chosen, delays, strict=True)
    }
    unsettled += [
        f"{source.name} gives its unit as {source.unit}, but fits better as {_MEANING[key]}. "
        "Check it at the source."
        for (channel, sources), reading in zip(channels.items(), chosen, strict=True)
        for source in sources
        for key, name in reading.names.items()
        if name == source.name and key in _WORDS and _contradicts(source.unit, key)
        if key not in sample.stated.get(channel, ())
    ]
    forms = Forms(keys, unsettled, _misreading(chosen[:DRIVE], missed), missed)
    if sample.stated and (against := _against_stated(sample, forms)):
        return forms._replace(unsettled=unsettled + against, misreading=" ".join(against))
    return forms
