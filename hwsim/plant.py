"""Amplifier, cavity and receivers over one sample, integrated in finer steps.

This shares no dynamics with the estimator, so that an error in one shows against the other.
Sample k holds the field at time k, and the command that is held from k to k + 1.
"""

import cmath
import math
from typing import NamedTuple

from llrfdiag.estimator.jit import inlined
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, ComplexArray
from llrfdiag.hwsim.course import (
    ELECTRON_LOSS,
    FORWARD_CHAIN,
    LOAD,
    LORENTZ,
    NEW_COMPRESSION,
    OSCILLATOR,
    POLE,
    RECEIVER_CHAIN,
    RF_GATE,
    UNCUT,
)
from llrfdiag.hwsim.electrons import NO_ELECTRONS, Electrons, electron_loss
from llrfdiag.hwsim.lorentz import RIGID, ModeSteps, mode_steps
from llrfdiag.hwsim.settings import Hardware
from llrfdiag.hwsim.source import Waveguide, build_waveguide, returning, send_back

SUBSTEPS = 8
# Up to this |z| a substep's short series is exact to 2e-6. A deep arc lies far beyond it.
_SERIES_REACH = 0.25
_NO_MODES = mode_steps(RIGID, 1.0)


class Mixer(NamedTuple):
    """The flaws of a `ReceiverFlaws` that depend on its signal."""

    imbalance: complex
    compression: float


class LinacFlaws(NamedTuple):
    """An RF switch, a reflecting source and electrons, of which a plant has at least one."""

    switched: bool
    waveguide: Waveguide
    electrons: Electrons


class Plant(NamedTuple):
    """The constants of one pulse."""

    drive_rate: float
    kappa: float
    delay: int
    # What is left of a step after one substep, and on average during it.
    lag_left: float
    lag_mean: float
    filter_left: float
    compression: float
    am_to_pm: float
    reflected_into_forward: complex
    forward_into_reflected: complex
    forward_monitor: complex
    reflected_monitor: complex
    adc_step: float
    # 1 / saturation_level^2, or 0, and the phase at saturation in radians.
    saturation: float
    saturation_phase: float
    new_compression: float
    # Those of pickup, forward and reflected.
    mixers: tuple[Mixer, Mixer, Mixer]
    modes: ModeSteps
    # numba compiles a loop of its own for None, so other stations keep their speed and rounding.
    linac: LinacFlaws | None


class PlantState(NamedTuple):
    """The waves, and the same behind the receivers' filter."""

    field: complex
    # The forward chain's output, without what a source reflects.
    forward: complex
    filtered_field: complex
    filtered_forward: complex
    # The z of each `ModeStep`.
    modes: tuple[complex, complex, complex]


AT_REST = PlantState(0j, 0j, 0j, 0j, (0j, 0j, 0j))


def _left(time_constant_samples: float) -> float:
    return math.exp(-1 / (SUBSTEPS * time_constant_samples)) if time_constant_samples else 0.0


def _linac_flaws(hardware: Hardware, electrons: Electrons) -> LinacFlaws | None:
    switched = hardware.rf_switch is not None
    if not any(
        (switched, *hardware.source.reflections, electrons.multipacting, electrons.emission)
    ):
        return None
    return LinacFlaws(switched, build_waveguide(hardware.source, SUBSTEPS), electrons)


def build_plant(
    hardware: Hardware,
    drive_rate: float,
    kappa: float,
    monitors: tuple[complex, complex],
    modes: ModeSteps = _NO_MODES,
    compression_percent: float = 0.0,
    electrons: Electrons = NO_ELECTRONS,
) -> Plant:
    """The constants for a coupling and for the gains of the forward and reflected monitors.

    `compression_percent` is the fault of that name.
    """
    pickup, forward, reflected = (
        Mixer(complex(each.imbalance), float(each.compression)) for each in hardware.receivers
    )
    lag_left = _left(hardware.amplifier_lag_samples)
    return Plant(
        drive_rate,
        kappa,
        hardware.loop_delay_samples,
        lag_left,
        (1 - lag_left) * SUBSTEPS * hardware.amplifier_lag_samples,
        _left(hardware.receiver_filter_samples),
        float(hardware.compression),
        math.radians(hardware.am_to_pm_deg),
        complex(hardware.reflected_into_forward),
        complex(hardware.forward_into_reflected),
        *monitors,
        float(hardware.adc_step),
        hardware.saturation_level**-2.0 if hardware.saturation_level else 0.0,
        math.radians(hardware.saturation_phase_deg),
        (1 - compression_percent / 100) ** -2 - 1,
        (pickup, forward, reflected),
        modes,
        _linac_flaws(hardware, electrons),
    )


@inlined
def _digitized(value: complex, step: float) -> complex:
    if step == 0:
        return value
    return complex(math.floor(value.real / step + 0.5), math.floor(value.imag / step + 0.5)) * step


@inlined
def _amplified(plant: Plant, command: complex) -> complex:
    if plant.compression == 0 and plant.am_to_pm == 0:
        return command
    power = command.real**2 + command.imag**2
    # Rapp's law, which saturates smoothly.
    power_gain = 1 / (1 + 2 * plant.compression * power)
    return command * cmath.rect(math.sqrt(power_gain), plant.am_to_pm * power * power_gain)


@inlined
def _saturated(plant: Plant, wave: complex) -> complex:
    """Rapp's law with a sharper knee: gain = (1 + (|wave| / saturation_level)^4)^(-1/4)."""
    if plant.saturation == 0:
        return wave
    power = plant.saturation * (wave.real**2 + wave.imag**2)
    power_gain = 1 / math.sqrt(1 + power * power)
    return wave * cmath.rect(math.sqrt(power_gain), plant.saturation_phase * power * power_gain)


@inlined
def _mixed(mixer: Mixer, wave: complex) -> complex:
    if mixer.compression:
        wave *= 1 / math.sqrt(1 + 2 * mixer.compression * (wave.real**2 + wave.imag**2))
    return wave + mixer.imbalance * wave.conjugate()


@inlined
def read_pickup(
    plant: Plant, state: PlantState, course: ComplexArray, pulse: ComplexArray, k: int
) -> complex:
    """Record the pickup at sample k, on top of the noise that `pulse` holds, and return it."""
    wave = course[RECEIVER_CHAIN, k] * state.filtered_field
    signal = _mixed(plant.mixers[0], course[OSCILLATOR, k] * wave)
    value = _digitized(signal + pulse[PICKUP, k], plant.adc_step)
    pulse[PICKUP, k] = value
    return value


@inlined
def _ports(
    plant: Plant, forward: complex, field: complex, oscillator: complex, pulse: ComplexArray, k: int
) -> tuple[complex, complex]:
    back = forward - plant.kappa * field
    forward_port = plant.forward_monitor * (forward + plant.reflected_into_forward * back)
    reflected_port = plant.reflected_monitor * (back + plant.forward_into_reflected * forward)
    forward_port = _mixed(plant.mixers[1], oscillator * forward_port)
    reflected_port = _mixed(plant.mixers[2], oscillator * reflected_port)
    return (
        _digitized(forward_port + pulse[FORWARD, k], plant.adc_step),
        _digitized(reflected_port + pulse[REFLECTED, k], plant.adc_step),
    )


@inlined
def read_emitted(
    plant: Plant, state: PlantState, course: ComplexArray, pulse: ComplexArray, k: int
) -> complex:
    """Forward less reflected as measured at sample k, just before the new command acts."""
    forward, reflected = _ports(
        plant, state.filtered_forward, state.filtered_field, course[OSCILLATOR, k], pulse, k
    )
    return forward - reflected


@inlined
def _pressed(
    steps: ModeSteps, modes: tuple[complex, complex, complex], power: float
) -> tuple[complex, complex, complex]:
    """The mechanical modes after one sample under the pressure of a field with this |x|^2."""
    return (
        steps[0].turn * modes[0] + steps[0].push * power,
        steps[1].turn * modes[1] + steps[1].push * power,
        steps[2].turn * modes[2] + steps[2].push * power,
    )


@inlined
def _linac_substeps(
    plant: Plant,
    linac: LinacFlaws,
    state: PlantState,
    course: ComplexArray,
    k: int,
    target: complex,
    pole: complex,
    gate: float,
) -> PlantState:
    """The substeps of sample k, with the wave that the source returns and the electrons' loss.

    Each solves  dx/dt = (pole - loss) x + drive_rate F + load  exactly, for the mean of F over it
    and the loss at its start. The chain's output moves towards `target`. Time is in samples.
    """
    field, output, filtered_field, filtered_forward, modes = state
    for step in range(SUBSTEPS * k, SUBSTEPS * (k + 1)):
        first_back, mean_back = returning(linac.waveguide, step, gate)
        first_forward = output + first_back
        mean_forward = target + (output - target) * plant.lag_mean + mean_back
        output = target + (output - target) * plant.lag_left
        loss = electron_loss(linac.electrons, abs(field))
        course[ELECTRON_LOSS, k] += loss / SUBSTEPS
        steady = (plant.drive_rate * mean_forward + course[LOAD, k]) / (loss - pole)
        before, field = field, steady + (field - steady) * cmath.exp((pole - loss) / SUBSTEPS)
        mean_field = 0.5 * (before + field)
        send_back(
            linac.waveguide,
            step,
            first_forward - plant.kappa * before,
            mean_forward - plant.kappa * mean_field,
        )
        filtered_field = mean_field + (filtered_field - mean_field) * plant.filter_left
        filtered_forward = mean_forward + (filtered_forward - mean_forward) * plant.filter_left
    return PlantState(
        field, output, filtered_field if plant.filter_left else field, filtered_forward, modes
    )


@inlined
def advance(
    plant: Plant,
    linac: LinacFlaws | None,
    state: PlantState,
    course: ComplexArray,
    pulse: ComplexArray,
    k: int,
    command: complex,
) -> PlantState:
    """Record the command and the coupler's two waves at sample k, then move on to k + 1.

    `linac` is the plant's own. numba drops the branches for None only if that is an argument.
    """
    field, forward, filtered_field, filtered_forward, modes = state
    pulse[DRIVE, k] = command
    arriving = pulse[DRIVE, k - plant.delay] if k >= plant.delay else 0j
    if linac is not None:
        gate = course[RF_GATE, k - plant.delay].real if k >= plant.delay else 0.0
        arriving *= gate if linac.switched else 1.0
    uncut = course[UNCUT, k].real
    if uncut == 0:
        arriving = 0j
    output = _saturated(plant, _amplified(plant, arriving))
    if plant.new_compression:
        left = 1 / math.sqrt(1 + plant.new_compression * (output.real**2 + output.imag**2))
        course[NEW_COMPRESSION, k] = left
        output *= left
    target = course[FORWARD_CHAIN, k] * output
    if plant.lag_left == 0:
        forward = target
    seen = filtered_forward if plant.filter_left else forward
    if linac is not None and not plant.filter_left:
        seen += returning(linac.waveguide, SUBSTEPS * k, gate)[0]
    pulse[FORWARD, k], pulse[REFLECTED, k] = _ports(
        plant, seen, filtered_field, course[OSCILLATOR, k], pulse, k
    )
    # A cut between two samples: this one still shows the RF, and the cavity gets its share of it.
    if uncut < 1:
        target *= uncut

    pole = course[POLE, k]
    if plant.modes[0].turn != 0:
        lorentz = (modes[0] + modes[1] + modes[2]).real
        course[LORENTZ, k] = lorentz
        modes = _pressed(plant.modes, modes, field.real**2 + field.imag**2)
        pole += 0.5j * (lorentz + (modes[0] + modes[1] + modes[2]).real)

    if linac is not None:
        start = PlantState(field, forward, filtered_field, filtered_forward, modes)
        return _linac_substeps(plant, linac, start, course, k, target, pole, gate)
    z = pole * (1 / SUBSTEPS)
    # (exp(z) - 1) / z
    if z.real**2 + z.imag**2 <= _SERIES_REACH**2:
        growth = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120))))
    else:
        growth = (cmath.exp(z) - 1) / z
    decay, push = 1 + z * growth, growth * (1 / SUBSTEPS)
    if plant.lag_left == 0 and plant.filter_left == 0:
        # The input is constant, so the eight substeps are a geometric series.
        twice = decay * decay
        four_times = twice * twice
        push *= (1 + decay) * (1 + twice) * (1 + four_times)
        field = four_times * four_times * field + push * (
            plant.drive_rate * target + course[LOAD, k]
        )
        return PlantState(field, target, field, target, modes)
    for _ in range(SUBSTEPS):
        mean_forward = target + (forward - target) * plant.lag_mean
        forward = target + (forward - target) * plant.lag_left
        before = field
        field = decay * field + push * (plant.drive_rate * mean_forward + course[LOAD, k])
        mean_field = 0.5 * (before + field)
        filtered_field = mean_field + (filtered_field - mean_field) * plant.filter_left
        filtered_forward = mean_forward + (filtered_forward - mean_forward) * plant.filter_left
    return PlantState(
        field, forward, filtered_field if plant.filter_left else field, filtered_forward, modes
    )
