"""What the stations and the linac tell each other. Between processes, each is one PV's value."""

from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator

from llrfdiag.estimator.linac.evidence import Evidence, Occasion


def _evidence(given: Any) -> Evidence:
    return given if isinstance(given, Evidence) else Evidence.from_numbers(given)


_Evidence = Annotated[
    Evidence, PlainValidator(_evidence), PlainSerializer(Evidence.to_numbers, list[float])
]


class Message(BaseModel):
    """JSON in a text PV. Keys that a later release has added are passed over."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings", defer_build=True)

    version: Literal[1] = 1

    @classmethod
    def of(cls, characters: NDArray[Any]) -> Self | None:
        """From a PV's value, or None if that is empty. Raises ValueError."""
        text = characters.astype(np.uint8).tobytes().partition(b"\0")[0]
        return cls.model_validate_json(text) if text else None


class Report(Message):
    """A station's last second. It comes also while there are no pulses."""

    # As in "SHARD2 on rf-host1", and the time there.
    process: str
    sent_ns: int
    # The time until the next report, which is longer while the station rests.
    next_s: Annotated[int, Field(gt=0)]
    # Whether that process has found the linac's PVs.
    hears: bool
    measuring: bool
    out_of_service: bool = False
    period_s: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    # From the last pulse's timestamp to its arrival there, if one came in this second.
    delay_ns: int | None = None
    calibrated_s: float | None = None
    # If a pulse of this second had values: by key the mean, the sigma and the two minor limits.
    values: dict[str, tuple[float, float, float, float]] = {}


class TripNotice(Message):
    """A station has tripped. Its evidence stands in for an `Answer` that does not come."""

    occasion: Occasion
    evidence: _Evidence


class Answer(Message):
    """What a station showed around the occasion of a request."""

    request: int
    evidence: _Evidence
    # Why no `Pulses` follow, though some were asked for.
    no_pulses: str = ""


class Pulses(NamedTuple):
    """A station's part of a post-mortem."""

    request: int
    part: bytes

    @staticmethod
    def of(words: NDArray[Any]) -> "Pulses | None":
        """From a PV's value, or None if that is empty."""
        return Pulses(int(words[0]), words[1:].astype("<i4").tobytes()) if words.size else None

    @property
    def words(self) -> NDArray[np.int32]:
        """For a PV. The part is padded with zeros."""
        padded = self.request.to_bytes(4, "little") + self.part + bytes(-len(self.part) % 4)
        return np.frombuffer(padded, "<i4").astype(np.int32, copy=False)


class Request(Message):
    """The linac first has the pulses held, and asks once it knows which one the trip began in."""

    id: Annotated[int, Field(ge=0, lt=2**31)]
    occasion: Occasion
    # For each station whose clock disagrees: how far its timestamps are ahead.
    ahead_ns: dict[str, int] = {}
    asked: bool = False
    # The room for each station's pulses, or 0 if none are wanted.
    most_bytes: int = 0

    def occasion_of(self, station: str) -> Occasion:
        """By that station's clock."""
        return self.occasion._replace(time_ns=self.occasion.time_ns + self.ahead_ns.get(station, 0))


class Requests(Message):
    """All that stand."""

    requests: tuple[Request, ...] = ()


class Advice(Message):
    """By station, what the linac adds to its advice."""

    sentences: dict[str, str] = {}


ToLinac = Report | TripNotice | Answer | Pulses
ToStations = Requests | Advice
