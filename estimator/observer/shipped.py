"""`equations.step` with the shipped gains, over every sample of a pulse, arranged for speed.

What a step needs of the measurements alone is worked out for many samples at once. Only the field,
the detuning and the load, which each step takes from the one before, are left to a serial loop.
"""

import math

import numpy as np

from llrfdiag.estimator.jit import Settings, compiled_in_order, inlined, settings
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.observer.equations import Gains
from llrfdiag.estimator.phasor import SMALL_TAN, power, scaled, small_angle, turn

# Samples are taken so many at a time. Rows of a fixed length let the compiler use vector code.
_CHUNK = 256
# Where each row begins. The first six are pairs for I and Q: the drive, and what a correction adds
# to the detuning and to the load. Then come the receiver's phase, and which of the cases holds.
_DRIVE_I, _DRIVE_Q, _DETUNING_I, _DETUNING_Q, _LOAD_I, _LOAD_Q, _PHASE, _CASE = range(
    0, 8 * _CHUNK, _CHUNK
)
_NO_FIELD, _FIELD, _BEAM = 0.0, 1.0, 2.0


def observer_settings(gains: Gains, lead: float, gate_on: int) -> Settings:
    """For `observe`. Forward is moved earlier by `lead` samples. The beam begins at `gate_on`."""
    numbers = {name: it for name, it in gains._asdict().items() if isinstance(it, float)}
    hold = {f"hold{order}": term for order, term in enumerate(gains.hold)}
    return settings(**numbers, **hold, lead=float(lead), gate_on=gate_on)


@inlined
def _measure(
    given: Settings,
    pickup: ComplexArray,
    port: ComplexArray,
    forward: ComplexArray,
    coupling: float,
    extra_loss: float,
    beam: complex,
    beam_end: int,
    rows: FloatArray,
) -> None:
    """Fill `rows` for each interval between the samples of a chunk. A large phase is NaN."""
    g = given[0]
    w, lead, floor = g.bandwidth, g.lead, g.floor
    to_detuning, to_load = g.detuning, w * g.disturbance
    pickups, ports, forwards = pickup[1:], port[1:], forward[1:]
    for k in range(min(pickups.size, _CHUNK)):
        y, x = pickups[k], ports[k]
        drive = scaled(forward[k] + scaled(forwards[k] - forward[k], lead), w * coupling)
        drive -= scaled(pickup[k] + y, w * extra_loss / 2)
        has_field = (power(x) > floor) & (power(y) > floor)
        per_field = scaled(x.conjugate(), 1 / max(power(x), floor))
        along = beam * per_field
        # A field that has turned far from the flattop's meets no beam.
        beamed = (along.real > 0.5) & (k < beam_end)
        share = 1 / (along.real if beamed else 1.0)
        tan_phase = share * along.imag if beamed else 0.0
        turned = y * x.conjugate()
        small = abs(turned.imag) < SMALL_TAN * turned.real
        rows[_DRIVE_I + k], rows[_DRIVE_Q + k] = drive.real, drive.imag
        rows[_DETUNING_I + k] = to_detuning * (per_field.imag - tan_phase * per_field.real)
        rows[_DETUNING_Q + k] = to_detuning * (per_field.real + tan_phase * per_field.imag)
        rows[_LOAD_I + k] = -to_load * share * per_field.real
        rows[_LOAD_Q + k] = to_load * share * per_field.imag
        rows[_PHASE + k] = small_angle(turned.imag / turned.real) if small else math.nan
        rows[_CASE + k] = (_BEAM if beamed else _FIELD) if has_field else _NO_FIELD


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
) -> None:
    """Fill the detuning and the receiver's drift into `Observed.traces`, and `states` if any.

    The waves [samples] are in units of the field. The model is driven by

        coupling forward - extra_loss field - gated (from the gate's opening to `gate_off`)

    Up to sample `beam_end` an unknown load is along the phasor `beam`, and then along the field.
    """
    g, samples = given[0], pickup.size
    w, to_pickup, to_port, to_receiver = g.bandwidth, g.field, g.reflected, g.receiver
    gain, to_alignment = to_pickup + to_port, g.alignment
    per_gain, kept = 1 / gain, 1 - 1 / gain
    # Below, the hold factor is times the gain, and the load is times w.
    c0, c1, c2, c3 = gain * g.hold0, gain * g.hold1, gain * g.hold2, gain * g.hold3
    rows = np.empty(8 * _CHUNK)
    field, along, detuning, load, receiver, alignment = pickup[0], 0j, 0.0, 0.0, 0.0, 0.0
    traces[0, 0] = traces[2, 0] = np.nan
    for first in range(0, samples - 1, _CHUNK):
        waves = pickup[first:], port[first:], forward[first:]
        _measure(given, *waves, coupling, extra_loss, beam, beam_end - first, rows)
        count = min(_CHUNK, samples - 1 - first)
        for k in range(max(0, g.gate_on - first), min(count, gate_off - first) if gated else 0):
            rows[_DRIVE_I + k] -= w * gated.real
            rows[_DRIVE_Q + k] -= w * gated.imag
        # Indices that start at 0 spare each access the check for a negative one.
        pickups, ports = pickup[first + 1 :], port[first + 1 :]
        detunings, receivers = traces[0, first + 1 :], traces[2, first + 1 :]
        for k in range(count):
            case, phase = rows[_CASE + k], rows[_PHASE + k]
            if case != _NO_FIELD:
                if phase != phase:
                    turned = pickups[k] * ports[k].conjugate()
                    phase = math.atan2(turned.imag, turned.real)
                receiver += to_receiver * (phase - receiver)
                alignment += to_alignment * (receiver - alignment)
            measured = scaled(pickups[k] * turn(-alignment), to_pickup) + scaled(ports[k], to_port)

            # Each step waits for the last one's `change`, so what depends on that is added last.
            drive_i, drive_q, square = rows[_DRIVE_I + k], rows[_DRIVE_Q + k], detuning * detuning
            hold_i, hold_q = c0 - c2 * square, detuning * (c1 - c3 * square)
            slope_i = drive_i - w * field.real - along.real * load - detuning * field.imag
            slope_q = drive_q - w * field.imag - along.imag * load + detuning * field.real
            change_i = measured.real - gain * field.real - hold_i * slope_i + hold_q * slope_q
            change_q = measured.imag - gain * field.imag - hold_i * slope_q - hold_q * slope_i
            # The prediction plus the change, which is measured - gain prediction.
            field = scaled(measured, per_gain) + scaled(complex(change_i, change_q), kept)
            if case != _NO_FIELD:
                to_i, to_q = rows[_DETUNING_I + k], rows[_DETUNING_Q + k]
                detuning = detuning + to_i * change_i + to_q * change_q
                load = load + rows[_LOAD_I + k] * change_i + rows[_LOAD_Q + k] * change_q
                along = beam if case == _BEAM else field
                detunings[k], receivers[k] = detuning, receiver
            else:
                load, detunings[k], receivers[k] = 0.0, np.nan, np.nan
            if states.size:
                states[0, first + k + 1] = field
                states[1, first + k + 1] = scaled(along, -load / w)
