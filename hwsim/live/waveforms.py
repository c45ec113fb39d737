"""One cavity's waveform records, which cost nothing while nobody watches them."""

from collections.abc import Callable
from functools import partial

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.decoding import pack
from llrfdiag.ioc.records import Waveform


def _part(name: str, part: str, pulse: Pulse) -> FloatArray:
    return pulse[name].real if part == "I" else pulse[name].imag


def _packed(pulse: Pulse) -> FloatArray:
    return pack(pulse.awaited.samples)


class _Output:
    def __init__(
        self, name: str, description: str, length: int, take: Callable[[Pulse], FloatArray]
    ) -> None:
        self.record = Waveform(name, description, length=length, refresh=self.flush)
        self.unsent: tuple[Pulse, int] | None = None
        self._take = take

    def flush(self) -> None:
        if self.unsent is not None:
            (pulse, time_ns), self.unsent = self.unsent, None
            values = self._take(pulse)
            self.record.length = max(self.record.length, len(values))
            self.record.post_verbatim(values, time_ns)


class WaveformRecords:
    """I and Q of each channel, and all but the auxiliary ones packed into one array."""

    def __init__(self, prefix: str, example: Pulse) -> None:
        self.channels, samples = example.names, example.length
        self._stopped: set[str] = set()
        self._outputs = {
            _Output(
                f"{prefix}{name.upper()}:{part}",
                f"{name.capitalize()} {part}",
                samples,
                partial(_part, name, part),
            ): {name}
            for name in self.channels
            for part in "IQ"
        }
        held = set(example.awaited.names)
        length = 2 * len(held) * samples
        self._outputs[_Output(f"{prefix}PACKED", "The whole pulse", length, _packed)] = held
        self._running = list(self._outputs)
        self.records = [output.record for output in self._outputs]

    def stop(self, channel: str, stopped: float) -> None:
        """Stop or resume a channel, and with it the packed array that holds it."""
        self._stopped = self._stopped | {channel} if stopped else self._stopped - {channel}
        self._running = [each for each, held in self._outputs.items() if not held & self._stopped]

    def send(self, pulse: Pulse, time_ns: int) -> bool:
        """Publish a pulse, and say whether any of it went out."""
        latest = pulse, time_ns
        for output in self._running:
            output.unsent = latest
            if output.record.watched:
                output.flush()
        return bool(self._running)
