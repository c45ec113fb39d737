"""Recorded pulses in place of simulated ones."""

from collections.abc import Collection, Iterator
from itertools import chain, cycle
from pathlib import Path

import numpy as np

from llrfdiag.config import ChannelInput, Inputs
from llrfdiag.errors import UserError
from llrfdiag.estimator.channels import AWAITED
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.pulses import open_pulses
from llrfdiag.hwsim.faults import Injectable, complex_gain
from llrfdiag.hwsim.settings import InjectedFaults

# The names in the example data of LLRFLibsPy, where the FLASH pulses come from.
_CUSTOMARY_NAMES = ("probe", "vfor", "vref", "dac")
_MAX_KEPT_BYTES = 64e6
_HEALTHY = InjectedFaults()


def replay_faults(channels: Collection[str]) -> set[str]:
    """The faults that are no more than a factor on these channels."""
    parts = ("forward", "receiver", "forward_monitor", "reflected_monitor")
    keys = {f"{part}_{kind}" for part in parts for kind in ("drift_deg", "gain_db")}
    cable = ["reference_cable_drift_deg"] if "reference" in channels else []
    return {*keys, "oscillator_drift_deg", *cable}


def _guessed(path: Path) -> Inputs:
    """The standard form, or else the customary names."""
    channels = (ChannelInput(complex=name) for name in _CUSTOMARY_NAMES)
    mistakes = []
    customary = dict(zip(AWAITED, channels, strict=True))
    for inputs in (Inputs(), Inputs.model_validate(customary)):
        try:
            with open_pulses(path, inputs):
                return inputs
        except UserError as error:
            mistakes.append(str(error))
    # Where the names made no difference, the trouble is with the file itself.
    hint = "" if len(set(mistakes)) == 1 else ". Give a configuration with --config"
    raise UserError(mistakes[0] + hint)


def _raw(inputs: Inputs) -> Inputs:
    """Names alone: scale, conjugation and delay are the diagnostics IOC's to apply."""
    plain = {"scale": 1.0, "conjugate": False, "delay_samples": 0.0}
    raw = {name: c.model_copy(update=plain) for name, c in inputs.by_channel.items()}
    return inputs.model_copy(update=raw)


def _read(path: Path, inputs: Inputs) -> Iterator[Pulse]:
    with open_pulses(path, inputs) as recording:
        for recorded in recording:
            yield recorded.pulse


def endless_pulses(path: Path, inputs: Inputs | None) -> Iterator[Pulse]:
    """A file's pulses over and over: from memory if they are few, and else streamed."""
    raw, kept, size = _raw(inputs) if inputs else _guessed(path), [], 0
    for pulse in _read(path, raw):
        kept.append(pulse)
        size += pulse.samples.nbytes
        if size > _MAX_KEPT_BYTES:
            return chain.from_iterable(map(_read, cycle([path]), cycle([raw])))
    if not kept:
        raise UserError(f"{path} holds no pulses")
    return cycle(kept)


class Replay(Injectable):
    """One cavity's share of a replay. Drifts turn and scale the channels as they are served."""

    def __init__(self, pulses: Iterator[Pulse], repetition_hz: float) -> None:
        super().__init__(repetition_hz)
        self._recorded = pulses

    def next_pulse(self) -> tuple[Pulse, None]:
        """The next pulse, whose truth nobody knows."""
        faults, pulse = self._begin_pulse(), next(self._recorded)
        if faults == _HEALTHY:
            return pulse, None
        drifts = np.array(
            [
                complex_gain(faults.receiver_gain_db, faults.receiver_drift_deg),
                complex_gain(faults.forward_monitor_gain_db, faults.forward_monitor_drift_deg),
                complex_gain(faults.reflected_monitor_gain_db, faults.reflected_monitor_drift_deg),
            ]
        )
        drifts *= complex_gain(faults.forward_gain_db, faults.forward_drift_deg)
        oscillator = complex_gain(0, faults.oscillator_drift_deg)
        pulse = pulse.holding(pulse.samples.copy())
        pulse.samples[:3] *= oscillator * drifts[:, None]
        if (tone := pulse.get("reference")) is not None:
            tone *= oscillator * complex_gain(0, faults.reference_cable_drift_deg)
        return pulse, None
