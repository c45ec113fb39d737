"""A station's calibration: how its raw channels map onto the model, and the zero of each drift."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from llrfdiag.estimator.model import Cavity

__all__ = ["Calibration", "DriveChain"]

Cubic = tuple[complex, complex, complex]


@dataclass(frozen=True)
class DriveChain:
    """How the healthy chain turns the command into the forward wave; see `expect_forward`."""

    gain: complex = 1 + 0j
    # The command's amplitude on the flattop.
    level: float = 1.0
    delay_samples: float = 0.0
    lag_samples: float = 0.0
    # Relative gain as cubics without a constant: in (power / flattop power - 1), and in time
    # from -1 at RF on to 1 at RF off.
    compression: Cubic = (0j, 0j, 0j)
    droop: Cubic = (0j, 0j, 0j)
    # The range of power that was seen, and how fast doubt grows outside it; see `compare_drive`.
    known_power: tuple[float, float] = (0.0, 0.0)
    doubt: tuple[complex, complex] = (0j, 0j)
    # What `compare_drive` and `usual_echo` find on healthy pulses.
    misfit: float = 0.01
    echo: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Calibration:
    """Everything that the analysis learns from healthy pulses."""

    half_bandwidth_hz: float
    # Weights of raw forward and raw reflected that give the field, and the true forward wave,
    # both in the raw pickup's units.
    field_mix: tuple[complex, complex]
    forward_mix: tuple[complex, complex]
    # How far forward must be moved earlier to be the wave that acts between two samples.
    lead_samples: float = 0.0
    # Weights of the pickup's backward and forward differences that bring it in step with the rest.
    pickup_taps: tuple[float, float] = (0.0, 0.0)
    drive: DriveChain | None = None
    # The mean forward wave in `open_loop_s`.
    open_loop_forward: complex | None = None
    # The raw pickup on the flattop, where feedback was seen to hold it.
    setpoint: complex | None = None
    # Gain in nepers and phase in radians that the calibration's own pulses showed.
    forward_zero: complex = 0j
    receiver_zero: complex = 0j
    # What healthy pulses look like: each raw channel's rms, the block residual of `fit_port`, the
    # scatter of one monitor against the other, and the `misfit` of the beam.
    levels: tuple[float, ...] = ()
    port_misfit: float = 0.0
    monitor_scatter: float = 0.0
    balance_misfit: float = 0.0
    # The `mismatch` of a `Kinship`.
    decay_mismatch: float = 0.0
    # The rms by which the field mix misses the pickup, sample by sample, as a share of it.
    residual: float = 0.0
    # How many pulses it was made from; 0 for the identity.
    pulses: int = 0
    warnings: tuple[str, ...] = ()

    @classmethod
    def identity(cls, cavity: Cavity) -> "Calibration":
        """For inputs that already fit the model. An open-loop command is taken to have phase 0."""
        share = complex(1 / cavity.kappa)
        return cls(
            float(cavity.half_bandwidth_hz),
            field_mix=(share, -share),
            forward_mix=(1 + 0j, 0j),
            drive=DriveChain(),
            open_loop_forward=1 + 0j,
        )

    @property
    def has_drive(self) -> bool:
        """Whether it knows the drive chain."""
        return self.drive is not None

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types; a complex number is [real, imaginary]."""
        return {name: _plain(value) for name, value in dataclasses.asdict(self).items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        """The inverse of `to_dict`. Raises ValueError, naming the entry, if it is damaged."""
        example = cls(1.0, (0j, 0j), (0j, 0j), drive=DriveChain(), open_loop_forward=0j)
        example = dataclasses.replace(example, setpoint=0j, levels=(0.0,), warnings=("",))
        result: Calibration = _typed(stored, example, "calibration")
        drive = result.drive or DriveChain()
        positive = {
            "half_bandwidth_hz": result.half_bandwidth_hz,
            "field_mix": min(map(abs, result.field_mix)),
            "forward_mix": abs(result.forward_mix[0]),
            "open_loop_forward": result.open_loop_forward != 0,
            "setpoint": result.setpoint != 0,
            "drive": min(abs(drive.gain), drive.level, drive.lag_samples + 0.5),
            "levels": len(result.levels) <= 4,
        }
        for name, value in positive.items():
            if not value > 0:
                raise ValueError(f"calibration.{name} is out of range")
        return result


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return [value.real, value.imag] if isinstance(value, complex) else value


def _typed(value: Any, example: Any, name: str) -> Any:
    """Rebuild a stored value in the shape and types of an example."""
    if value is None and name.endswith((".drive", ".open_loop_forward", ".setpoint")):
        return None
    if dataclasses.is_dataclass(example) and isinstance(value, Mapping):
        fields = vars(example)
        for key in sorted(fields.keys() ^ value.keys()):
            raise ValueError(f"{name}.{key} is {'missing' if key in fields else 'unknown'}")
        items = {key: _typed(value[key], item, f"{name}.{key}") for key, item in fields.items()}
        return dataclasses.replace(example, **items)  # type: ignore[type-var]
    if isinstance(example, complex):
        return complex(*_typed(value, (0.0, 0.0), name))
    # An example of one item stands for a list of any length.
    if isinstance(example, tuple) and isinstance(value, list) and len(example) in (1, len(value)):
        return tuple(_typed(item, example[0], name) for item in value)
    if isinstance(example, float) and type(value) in (int, float) and abs(value) < 1e300:
        return float(value)
    if type(value) is type(example) and isinstance(value, int | str):
        return value
    raise ValueError(f"{name} is damaged: {value!r:.60}")
