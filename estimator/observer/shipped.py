"""`equations.step` with the shipped gains, over every sample of a pulse, arranged for speed.

Each step waits for the one before. So the pulse is cut into eight stretches, which take their steps
side by side. A stretch must start in the state in which the one before it ends, and the observer
soon forgets its state. So all start from a guess, and then again from where their predecessors
ended, until that no longer changes. That takes two to four rounds. After eight, all are exact.
"""

import math

import numpy as np

from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.jit import Settings, compiled_in_order, inlined, settings
from llrfdiag.estimator.lanes import (
    LANES,
    Lanes,
    any_of,
    counting,
    delayed,
    joined,
    prefetch,
    put,
    row,
    set_row,
    take_every,
    where,
)
from llrfdiag.estimator.linking import CACHE_LINE
from llrfdiag.estimator.model import ComplexArray, FloatArray, IntArray
from llrfdiag.estimator.observer.equations import Gains
from llrfdiag.estimator.phasor import angles, power, turns

# A table holds these rows for each step. What is complex takes two.
_RECEIVER, _DETUNING, _MEASURED, _DRIVE, _PER_FIELD, _ROWS = 0, 1, 2, 4, 6, 8
# States that differ by less are the same but for rounding. The field is about 1.
_SAME_STATE = 1e-12
_WAVES = len(CHANNELS)


def observer_settings(gains: Gains, lead: float, gate_on: int) -> Settings:
    """For `observe`. Forward is moved earlier by `lead` samples. The beam begins at `gate_on`."""
    numbers = {name: it for name, it in gains._asdict().items() if isinstance(it, float)}
    hold = {f"hold{order}": term for order, term in enumerate(gains.hold)}
    return settings(**numbers, **hold, lead=float(lead), gate_on=gate_on)


@inlined
def _phasors(table: FloatArray, j: int) -> Lanes:
    return joined(row(table, j), row(table, j + 1))


@inlined
def _set_phasors(table: FloatArray, j: int, z: Lanes) -> None:
    set_row(table, j, z.real)
    set_row(table, j + 1, z.imag)


@inlined
def _receiver_starts(
    given: Settings, pickup: ComplexArray, port: ComplexArray, steps: int, table: FloatArray
) -> tuple[Lanes, Lanes, Lanes]:
    """The receiver's drift and the alignment as each stretch starts, and which have no field.

    Both follow the pickup's phase against the port, which goes to `table`: NaN in a weak field.
    They are linear, so a stretch adds what it makes from rest to a share of what it was given.
    """
    floor, to_receiver, to_alignment = given[0].floor, given[0].receiver, given[0].alignment
    receiver = alignment = passed = 0.0
    receiver_kept = alignment_kept = 1.0
    for k in range(steps):
        y, x = take_every(pickup, k + 1, steps), take_every(port, k + 1, steps)
        has_field = (power(x) > floor) & (power(y) > floor)
        phase = angles(y * x.conjugate(), has_field)
        set_row(table, k * _ROWS + _RECEIVER, where(has_field, phase, math.nan))
        _set_phasors(table, k * _ROWS + _MEASURED, y)
        _set_phasors(table, k * _ROWS + _PER_FIELD, x)
        fast, slow = where(has_field, to_receiver, 0.0), where(has_field, to_alignment, 0.0)
        receiver = where(has_field, receiver + fast * (phase - receiver), receiver)
        alignment += slow * (receiver - alignment)
        receiver_kept -= fast * receiver_kept
        alignment_kept -= slow * alignment_kept
        passed += slow * (receiver_kept - passed)
    first = second = 0.0
    for _ in range(LANES - 1):
        second = delayed(alignment + alignment_kept * second + passed * first, 0.0, 1)
        first = delayed(receiver + receiver_kept * first, 0.0, 1)
    return first, second, receiver_kept == 1


@inlined
def _in_order(table: FloatArray, place: int, steps: int, trace: FloatArray) -> None:
    """Fill `trace` [samples - 1] from one of the rows that `table` has for each step."""
    # Backwards, so that what overshoots a stretch is overwritten.
    for k in range((steps - 1) // LANES * LANES, -1, -LANES):
        for lane in range(LANES):
            found = take_every(table, (k * _ROWS + place) * LANES + lane, _ROWS * LANES)
            put(trace, lane * steps + k, found)


@compiled_in_order
def observe(
    given: Settings,
    pickup: ComplexArray,
    port: ComplexArray,
    forward: ComplexArray,
    coupling: float,
    extra_loss: float,
    gated: complex,
    gate_off: int,
    beam: complex,
    beam_end: int,
    traces: FloatArray,
    states: ComplexArray,
    upcoming: IntArray,
) -> None:
    """Fill the detuning and the receiver's drift into `Observed.traces`, and `states` if any.

    The waves [samples] are in units of the field. The model is driven by

        coupling forward - extra_loss field - gated (from the gate's opening to `gate_off`)

    Up to sample `beam_end` an unknown load is along the phasor `beam`, and then along the field.
    `upcoming` is as in `Observer`, and changes no result.
    """
    g, steps = given[0], (pickup.size + LANES - 2) // LANES
    w, gain = g.bandwidth, g.field + g.reflected
    table = np.empty(steps * _ROWS * LANES)

    # What the steps need of the measurements alone.
    receiver, alignment, idle = _receiver_starts(given, pickup, port, steps, table)
    y, f = take_every(pickup, 0, steps), take_every(forward, 0, steps)
    field, to_pickup, to_port = y, g.field, g.reflected
    to_receiver, to_alignment, gate_on = g.receiver, g.alignment, g.gate_on
    early, late, lost = w * coupling * (1 - g.lead), w * coupling * g.lead, w * extra_loss / 2
    for k in range(steps):
        j, before = k * _ROWS, f * early - y * lost
        y, f = _phasors(table, j + _MEASURED), take_every(forward, k + 1, steps)
        x, phase = _phasors(table, j + _PER_FIELD), row(table, j + _RECEIVER)
        drive, has_field = before + f * late - y * lost, phase == phase
        if gated:
            sample = counting(k, steps)
            drive -= where((sample >= gate_on) & (sample < gate_off), gated * w, 0.0)
        receiver = where(has_field, receiver + to_receiver * (phase - receiver), receiver)
        alignment = where(has_field, alignment + to_alignment * (receiver - alignment), alignment)
        set_row(table, j + _RECEIVER, where(has_field, receiver, math.nan))
        _set_phasors(table, j + _DRIVE, drive)
        _set_phasors(table, j + _PER_FIELD, where(has_field, x.conjugate() / power(x), 0.0))
        _set_phasors(table, j + _MEASURED, y * turns(-alignment) * to_pickup + x * to_port)

    # Below, the hold factor is times the gain, and the load is times w.
    c0, c1, c2, c3 = gain * g.hold0, gain * g.hold1, gain * g.hold2, gain * g.hold3
    to_detuning, to_load, per_gain = g.detuning, w * g.disturbance, 1 / gain
    kept = np.empty(4 * steps * LANES if states.size else 0)
    pull, detuning, load = 0j, 0.0, 0.0
    for rounds in range(LANES):
        first_field, first_pull, first_detuning, first_load = field, pull, detuning, load
        for k in range(steps):
            # Two rounds have as many steps as a wave has lines of the cache.
            if upcoming[0]:
                for wave in range(_WAVES):
                    prefetch(upcoming[wave] + CACHE_LINE * (rounds * steps + k))
            j = k * _ROWS
            measured, per_field = _phasors(table, j + _MEASURED), _phasors(table, j + _PER_FIELD)
            along, has_field = beam * per_field, power(per_field) > 0
            # A field that has turned far from the flattop's meets no beam.
            beamed = (along.real > 0.5) & (counting(k, steps) < beam_end)
            share = 1 / where(beamed, along.real, 1.0)
            across = per_field * joined(-where(beamed, share * along.imag, 0.0), -1.0) * to_detuning
            loading = per_field * (share * to_load)

            # Each step waits for the last one's `change`, so what depends on that is added last.
            square = detuning * detuning
            hold = joined(c0 - c2 * square, detuning * (c1 - c3 * square))
            slope = _phasors(table, j + _DRIVE) - field * w - pull
            slope = slope + joined(-field.imag, field.real) * detuning
            change = measured - field * gain - slope * hold.real
            change = change - joined(-slope.imag, slope.real) * hold.imag
            # The prediction plus the change, which is measured - gain prediction.
            field = measured * per_gain + change * (1 - per_gain)
            detuning = detuning + across.real * change.real - across.imag * change.imag
            load = load - loading.real * change.real + loading.imag * change.imag
            load = where(has_field, load, 0.0)
            pull = where(beamed, beam, field) * load
            set_row(table, j + _DETUNING, where(has_field, detuning, math.nan))
            if kept.size:
                _set_phasors(kept, 4 * k, field)
                _set_phasors(kept, 4 * k + 2, pull * (-1 / w))
        # A stretch without field hands on the detuning that it gets.
        for _ in range(LANES * any_of(idle)):
            detuning = where(idle, delayed(detuning, 0.0, 1), detuning)
        field, pull = delayed(field, pickup[0], 1), delayed(pull, 0.0, 1)
        detuning, load = delayed(detuning, 0.0, 1), delayed(load, 0.0, 1)
        moved = power(field - first_field) + power(pull - first_pull)
        moved += power(joined(detuning - first_detuning, load - first_load))
        if not any_of(~(moved < _SAME_STATE**2)):
            break

    traces[0, 0] = traces[2, 0] = np.nan
    _in_order(table, _DETUNING, steps, traces[0, 1:])
    _in_order(table, _RECEIVER, steps, traces[2, 1:])
    for k in range(states.shape[1] - 1):
        for state in range(2):
            place = (k % steps * 4 + 2 * state) * LANES + k // steps
            states[state, k + 1] = complex(kept[place], kept[place + LANES])
