"""Names the channels that a calibration had to take as they were, though they look unsound."""

from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.model import CHANNELS, FORWARD, PICKUP, REFLECTED, ComplexArray

__all__ = ["channel_warnings"]

# As shares of the field.
_NOISY, _DISTORTED = 0.02, 0.02


def channel_warnings(
    pulses: Sequence[ComplexArray], field_mix: tuple[complex, complex], decay: slice
) -> list[str]:
    """In the free decay every channel is a multiple of the field, so each can be judged alone."""
    warnings = []
    for row, weight in zip((FORWARD, REFLECTED), field_mix, strict=True):
        noises, bends = [], []
        for pulse in pulses:
            field, wave = pulse[PICKUP, decay], weight * pulse[row, decay]
            size = np.abs(pulse[PICKUP]).max()
            rest = (wave - field * np.vdot(field, wave) / np.vdot(field, field)) / size
            parts = np.array_split(rest, min(4, rest.size))
            noises.append(np.sqrt(np.mean([np.var(part) for part in parts])))
            bends.append(np.sqrt(np.mean([abs(part.mean()) ** 2 for part in parts])))
        noise, bend = float(np.median(noises)), float(np.median(bends))
        if bend > max(_DISTORTED, noise):
            warnings.append(
                f"{CHANNELS[row]} departs from the pickup's decay by {bend:.1%}: "
                "it may be clipped or compressed"
            )
        elif noise > _NOISY:
            warnings.append(f"{CHANNELS[row]} is weak: its noise is {noise:.1%} of the field")
    return warnings
