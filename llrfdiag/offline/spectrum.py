"""The spectrum of a recording's detuning, gathered as the pulses pass, and its public form."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np

from llrfdiag.config.ranges import RATE
from llrfdiag.errors import UserError
from llrfdiag.estimator.microphonics.lines import Line
from llrfdiag.estimator.microphonics.spectrum import Spectrum, SpectrumAverage, unknown_spectrum
from llrfdiag.estimator.microphonics.stretches import MOST_SLOTS
from llrfdiag.estimator.microphonics.text import aliases_hz, describe_spectrum
from llrfdiag.offline.result import Result, known

_NO_RATE = "the pulses have no timestamps, and repetition_hz is not given"


class _Series:
    """Hands its pulses on in pieces, and keeps enough back that the last piece is not short."""

    def __init__(self) -> None:
        self.pulses = 0
        self._average = SpectrumAverage()
        self._waiting: list[tuple[float, float]] = []

    def add(self, time_s: float, detuning_hz: float) -> None:
        self.pulses += 1
        self._waiting.append((time_s, detuning_hz))
        if len(self._waiting) == 2 * MOST_SLOTS:
            self._hand_on(MOST_SLOTS)

    def _hand_on(self, count: int) -> None:
        self._average.add(*np.reshape(self._waiting[:count], (-1, 2)).T)
        del self._waiting[:count]

    def spectrum(self) -> Spectrum:
        self._hand_on(len(self._waiting))
        return self._average.spectrum()


class RecordingSpectrum:
    """Where most pulses have no timestamp, they are taken to come at `repetition_hz`."""

    def __init__(self, repetition_hz: float | None) -> None:
        self._repetition_hz = repetition_hz
        self._timed, self._counted = _Series(), _Series()

    def add(self, pulse: int, time_s: float | None, detuning_hz: float) -> None:
        """Take the next pulse, with its index in the recording. Its detuning may be NaN."""
        if time_s is None:
            self._counted.add(pulse / (self._repetition_hz or math.nan), detuning_hz)
        else:
            self._timed.add(time_s, detuning_hz)

    @property
    def _untimed(self) -> bool:
        return self._counted.pulses > self._timed.pulses

    @property
    def spectrum(self) -> Spectrum:
        """Once all pulses are in."""
        if self._untimed and not self._repetition_hz:
            return unknown_spectrum(_NO_RATE)
        return (self._counted if self._untimed else self._timed).spectrum()

    @property
    def text(self) -> str:
        """The words for it."""
        text = describe_spectrum(found := self.spectrum)
        if self._untimed and not found.why_unknown:
            text += " Without timestamps, this trusts repetition_hz, and that no pulse is missing."
        return text

    def to_dict(self) -> dict[str, Any]:
        """As the summary's JSON gives it."""
        found = self.spectrum
        return {
            "reason": found.why_unknown,
            "text": self.text,
            "pulses": found.pulses,
            "pulse_rate_hz": known(found.pulse_rate_hz),
            "rms_hz": known(found.rms_hz),
            "rms_sigma_hz": known(found.rms_sigma_hz),
            "lines": [_line(line, found.pulse_rate_hz) for line in found.lines],
            "frequencies_hz": found.frequencies_hz.tolist(),
            "amplitudes_hz": found.amplitudes_hz.tolist(),
        }


def _line(line: Line, pulse_rate_hz: float) -> dict[str, Any]:
    names = ("frequency_hz", "frequency_sigma_hz", "rms_hz", "rms_sigma_hz", "share")
    numbers = {name: known(getattr(line, name)) for name in names}
    return {**numbers, "aliases_hz": aliases_hz(line, pulse_rate_hz), "reason": line.why_unknown}


def spectrum(results: Iterable[Result], *, repetition_hz: float | None = None) -> dict[str, Any]:
    """The microphonics in these results of `analyze`: the summary's `spectrum`.

    Pulses without timestamps need `repetition_hz`.
    """
    if repetition_hz is not None and not RATE.low <= repetition_hz <= RATE.high:
        raise UserError(
            f"repetition_hz must be from {RATE.low:g} to {RATE.high:g}, not {repetition_hz}"
        )
    gathered = RecordingSpectrum(repetition_hz)
    for result in results:
        time_s = datetime.fromisoformat(result.time).timestamp() if result.time else None
        detuning_hz = math.nan if result.detuning_hz is None else result.detuning_hz
        gathered.add(result.pulse, time_s, detuning_hz)
    return gathered.to_dict()
