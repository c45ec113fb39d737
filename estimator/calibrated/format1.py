"""Reads a calibration of format 1, as calibration files and captures of that format hold it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from pydantic import Field

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import (
    COMPRESSION_TERMS,
    Amplifier,
    Calibration,
    MeanSigma,
    NoiseModel,
    ReceiverCorrection,
)
from llrfdiag.estimator.calibrated.stored import Complex, NonZero, Size, StoredRecord, parse

_Positive = Annotated[float, Field(gt=0)]


@dataclass(frozen=True)
class _Drive(StoredRecord):
    gain: NonZero
    level: _Positive
    delay_samples: Annotated[float, Field(gt=-1e6, lt=1e6)]
    lag_samples: Size
    compression: tuple[Complex, Complex, Complex]
    # A cubic without a constant, in time from -1 at RF on to 1 at RF off.
    droop: tuple[Complex, Complex, Complex]
    known_power: tuple[Size, Size]
    # The sigmas of the compression's slope and bend; the gain's real, the phase's imaginary.
    doubt: tuple[Complex, Complex]
    misfit: Size
    echo: tuple[float, float]


@dataclass(frozen=True)
class _Format1(StoredRecord):
    half_bandwidth_hz: _Positive
    field_mix: tuple[NonZero, NonZero]
    forward_mix: tuple[NonZero, Complex]
    lead_samples: float
    pickup_taps: tuple[float, float]
    drive: _Drive | None
    open_loop_forward: NonZero | None
    setpoint: NonZero | None
    forward_zero: Complex
    receiver_zero: Complex
    levels: Annotated[tuple[Size, ...], Field(max_length=4)]
    port_misfit: Size
    monitor_scatter: Size
    balance_misfit: Size
    decay_mismatch: float
    residual: Size
    pulses: Annotated[int, Field(ge=0)]
    warnings: tuple[str, ...]


def _amplifier(drive: _Drive) -> Amplifier:
    times = 2 * (np.arange(tuning.BLOCKS) + 0.5) / tuning.BLOCKS - 1
    variances = np.zeros(COMPRESSION_TERMS, np.complex128)
    variances[:2] = [complex(sigma.real**2, sigma.imag**2) for sigma in drive.doubt]
    return Amplifier(
        gain=drive.gain,
        level=drive.level,
        delay_samples=drive.delay_samples,
        lag_samples=drive.lag_samples,
        compression=drive.compression,
        # Where format 1 held its curve.
        top_power=max(4.0, drive.known_power[1] + 1),
        covariance=tuple(np.diag(variances).ravel().tolist()),
        shape=tuple(np.asarray(polyval(times, [1, *drive.droop])).tolist()),
    )


def _square(rms: float) -> MeanSigma:
    """Format 1 kept a residual's typical size, and let a pulse have a few times that."""
    return MeanSigma(rms**2, rms**2)


def _noise(old: _Format1) -> NoiseModel:
    if not old.pulses:
        return NoiseModel()
    # Format 1 kept an echo only if it stood five sigmas clear of zero.
    forward, reflected = (
        MeanSigma(e, abs(e) / 10) for e in (old.drive.echo if old.drive else (0, 0))
    )
    scale = math.hypot(tuning.LEAST_SCALE_SIGMA, old.port_misfit)
    return NoiseModel(
        coupler_residual=_square(old.port_misfit * (old.levels[0] if old.levels else 0.0)),
        monitor_sigma=old.monitor_scatter,
        distortion=_square(old.drive.misfit if old.drive else 0.0),
        forward_echo=forward,
        reflected_echo=reflected,
        turning=MeanSigma(old.decay_mismatch),
        scale_sigma=(scale, scale),
        bandwidth_sigma=scale,
        model_error=old.port_misfit,
    )


def from_format_1(stored: Mapping[str, Any]) -> Calibration:
    """The same hardware and the same zeros. Raises ValueError, naming a damaged entry.

    Format 1 knew no receiver's flaws and no beam phase, which the analysis then finds by itself.
    """
    old = parse(_Format1, stored)
    return Calibration(
        half_bandwidth_hz=old.half_bandwidth_hz,
        field_mix=old.field_mix,
        forward_mix=old.forward_mix,
        receivers=(
            ReceiverCorrection(taps=old.pickup_taps),
            ReceiverCorrection(),
            ReceiverCorrection(),
        ),
        lead_samples=old.lead_samples,
        amplifier=_amplifier(old.drive) if old.drive else None,
        open_loop_forward=old.open_loop_forward,
        setpoint=old.setpoint,
        forward_zero=old.forward_zero,
        receiver_zero=old.receiver_zero,
        levels=old.levels,
        noise=_noise(old),
        residual=old.residual,
        pulses=old.pulses,
        warnings=old.warnings,
    )
