"""The `inputs` section: which PVs or variables hold each channel, and in what form."""

import itertools
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from llrfdiag.config.names import InputName, PvName, parse_name, with_name
from llrfdiag.config.ranges import SCALE
from llrfdiag.config.values import Integer, KeyMistake, Number, Section, check_key, described, word
from llrfdiag.estimator.channels import AUXILIARY, BY_NAME, CHANNELS, MEASURED, OPTIONAL
from llrfdiag.estimator.model import MAX_SAMPLES

MAGNITUDES = ("amplitude", "power", "power_dbm")
PHASES = ("phase_deg", "phase_rad")
FORMS = (("i", "q"), *itertools.product(MAGNITUDES, PHASES), ("interleaved",), ("complex",))
# The keys that name an array.
SOURCE_KEYS = ("i", "q", *MAGNITUDES, *PHASES, "interleaved", "complex")
_CHOICES = (
    "i and q; one of amplitude, power and power_dbm with phase_deg or phase_rad; "
    "interleaved; or complex"
)
_COMMANDS = " and ".join(name for name, channel in BY_NAME.items() if channel.commanded)
_OPTIONAL = f"{', '.join(OPTIONAL[:-1])} and {OPTIONAL[-1]}"


class Source(str):
    """The name of a PV or variable, marked with the keys that say how to read it.

    The marks travel with the name, so that every matcher and reader that is handed
    `Inputs.sources` obeys them. A name that needs none is a plain `str`.
    """

    static: bool
    column: int | None
    auxiliary: str

    def __new__(
        cls, name: str, static: bool = False, column: int | None = None, auxiliary: str = ""
    ) -> Self:
        source = super().__new__(cls, name)
        source.static, source.column, source.auxiliary = static, column, auxiliary
        return source


def is_static(name: str) -> bool:
    """Whether one of `Inputs.sources` is posted only when it changes."""
    return isinstance(name, Source) and name.static


def auxiliary_of(name: str) -> str:
    """The channel of one of `Inputs.sources` if a pulse can do without that array, or else ""."""
    return name.auxiliary if isinstance(name, Source) else ""


def column_of(name: str) -> int | None:
    """The column that is wanted of one of `Inputs.sources`, if it is not wanted whole."""
    return name.column if isinstance(name, Source) else None


class ChannelInput(Section):
    """One channel's arrays, and what is done to them before analysis."""

    i: InputName | None = None
    """The in-phase part."""
    q: InputName | None = None
    """The quadrature part."""
    amplitude: InputName | None = None
    """The amplitude, in any linear unit."""
    power: InputName | None = None
    """The power, in any linear unit such as kW."""
    power_dbm: InputName | None = None
    """The power in dBm."""
    phase_deg: InputName | None = None
    """The phase in degrees."""
    phase_rad: InputName | None = None
    """The phase in radians."""
    interleaved: InputName | None = None
    """One array that holds I, Q, I, Q and so on."""
    complex: InputName | None = None
    """A complex variable of a file."""
    scale: Number = 1.0
    """Multiplies the amplitude. Calibration finds scales by itself."""
    conjugate: bool = False
    """For a receiver that turns phase the other way."""
    delay_samples: Annotated[Number, Field(gt=-MAX_SAMPLES, lt=MAX_SAMPLES)] = 0.0
    """Moves the channel later, also by a fraction. Calibration finds up to 12 samples by itself."""
    static: bool = False
    """For a `drive` that is posted only when it changes. Each pulse takes its latest value."""
    column: Annotated[Integer, Field(ge=0, lt=MAX_SAMPLES)] | None = None
    """Which column to take, from 0, of a file's array of samples by cavities."""

    @property
    def form(self) -> tuple[str, ...]:
        """The keys that name its arrays: one of `FORMS`, or none under a packed PV."""
        return tuple(key for key in SOURCE_KEYS if getattr(self, key) is not None)

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of its arrays, in the order of `form`."""
        names = tuple(getattr(self, key) for key in self.form)
        if self.static or self.column is not None:
            return tuple(Source(name, self.static, self.column) for name in names)
        return names

    @property
    def adjusted(self) -> bool:
        """Whether it is scaled, conjugated or delayed."""
        return self.scale != 1 or self.conjugate or self.delay_samples != 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.form and self.form not in FORMS:
            raise ValueError(f"has {' and '.join(self.form)}, but needs {_CHOICES}")
        if self.scale == 0:
            raise KeyMistake("scale", "must not be 0")
        check_key("scale", SCALE, abs(self.scale))
        return self


if TYPE_CHECKING:
    _ChannelKeys = Section
    _ChannelName = str
else:
    _ChannelKeys = create_model(
        "Inputs",
        __base__=Section,
        **{
            name: (ChannelInput | None, described(f"The arrays of {channel.description}."))
            for name, channel in BY_NAME.items()
        },
    )
    _ChannelName = Annotated[Literal[CHANNELS], BeforeValidator(word)]


class Inputs(_ChannelKeys):
    """Where a cavity's pulse comes from: a key for each of `CHANNELS`, and these.

    It is empty where the configuration has no `inputs`.
    """

    packed: InputName | None = None
    """One PV with the whole pulse: all I and then all Q of each channel, without padding."""
    channels: tuple[_ChannelName, ...] = ()
    """The channels in that PV, in their order."""

    @property
    def by_channel(self) -> dict[str, ChannelInput]:
        """Each channel that is present, in the order of a pulse's rows."""
        if self.packed:
            present = (name for name in CHANNELS if name in self.channels or getattr(self, name))
            return {name: getattr(self, name) or ChannelInput() for name in present}
        return {name: getattr(self, name) for name in CHANNELS if getattr(self, name)}

    @property
    def sources(self) -> tuple[str, ...]:
        """The PV or variable names, in order. One comes twice only for two of its columns."""
        names = [self.packed] if self.packed else []
        for row, channel in self.by_channel.items():
            for name in channel.sources:
                names.append(Source(name, False, channel.column, row) if row in AUXILIARY else name)
        return tuple(names)

    @property
    def apart(self) -> dict[str, ChannelInput]:
        """The auxiliary channels that have arrays of their own. Those end `sources`."""
        return {name: c for name, c in self.by_channel.items() if name in AUXILIARY and c.form}

    @property
    def required(self) -> Self:
        """These inputs without the channels that are `apart`."""
        return self.model_copy(update=dict.fromkeys(self.apart))

    def named(self, name: str) -> Self:
        """These inputs for the cavity called `name`."""
        packed = self.packed and with_name(self.packed, name)
        channels = {
            row: c.model_copy(update={key: with_name(getattr(c, key), name) for key in c.form})
            for row, c in self.by_channel.items()
            if c.form
        }
        return self.model_copy(update={"packed": packed, **channels})

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, channel in self.by_channel.items():
            if channel.static and not BY_NAME[name].commanded:
                raise KeyMistake(
                    name, f"is measured anew in every pulse; only {_COMMANDS} can be static"
                )
        if self.packed:
            self._check_packed()
        elif self.channels:
            raise KeyMistake("channels", "goes with packed, which is missing")
        elif self.by_channel:
            self._check_separate()
        self._check_distinct()
        return self

    def _check_packed(self) -> None:
        listed = set(self.channels)
        if len(listed) < len(self.channels) or not listed.issuperset(MEASURED):
            raise KeyMistake(
                "channels",
                f"must list {', '.join(MEASURED)} and optionally {_OPTIONAL}, "
                "each once and in the order that they are packed",
            )
        for name in CHANNELS:
            channel = getattr(self, name)
            if channel and name not in listed:
                # An auxiliary channel is often digitised by other electronics than the rest.
                if name not in self.apart:
                    raise KeyMistake(name, "is not listed in channels")
            elif channel and (channel.form or channel.static or channel.column is not None):
                raise KeyMistake(name, "beside packed takes only scale, conjugate, delay_samples")

    def _check_separate(self) -> None:
        for name in MEASURED:
            if name not in self.by_channel:
                raise ValueError(f"{name} is missing; only {_OPTIONAL} are optional")
        for name, channel in self.by_channel.items():
            if not channel.form:
                raise KeyMistake(name, f"needs {_CHOICES}")

    def _check_distinct(self) -> None:
        used: dict[tuple[PvName, int | None], str] = {}
        if self.packed:
            used[parse_name(with_name(self.packed, "_name_")), None] = "packed"
        for name, channel in self.by_channel.items():
            for key, source in zip(channel.form, channel.sources, strict=True):
                array = parse_name(with_name(source, "_name_")), channel.column
                if other := used.get(array):
                    raise KeyMistake(name, f"{key} is {source!r}, and so is {other}")
                used[array] = f"{name}.{key}"
