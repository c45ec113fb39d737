"""Every PV as plain data, from which records, screens and docs/pvs.md are made."""

import enum
from dataclasses import dataclass

from llrfdiag.estimator.faults.limits import LOCATION_OF, Limits, Location
from llrfdiag.estimator.model import CHANNELS
from llrfdiag.estimator.result import SIGMA_OF

__all__ = [
    "ALARM_OF",
    "ALARM_STATES",
    "CAVITY_PVS",
    "FAULT_OF",
    "HEADLINES",
    "HISTORY_PULSES",
    "IOC_PVS",
    "SIGMA_PVS",
    "VALUE_PVS",
    "WAVEFORM_POINTS",
    "Fault",
    "Kind",
    "Pv",
    "State",
    "display_range",
]

# As 32-bit floats both fit the 16384 bytes that every Channel Access client accepts.
WAVEFORM_POINTS = 4000
HISTORY_PULSES = 1200


class Kind(enum.Enum):
    """What a PV holds."""

    FLOAT = "ai"
    COUNT = "longin"
    ENUM = "mbbi"
    BUTTON = "bo"
    STRING = "stringin"
    TEXT = "waveform of char"
    ARRAY = "waveform of float"


class Fault(enum.StrEnum):
    """The states of FAULT and FAULT:FIRST, in order."""

    NONE = "None"
    DETUNING = "Cavity detuning"
    FORWARD_CHAIN = "Forward chain"
    RECEIVER_CHAIN = "Receiver chain"
    FORWARD_MONITOR = "Forward monitor"
    REFLECTED_MONITOR = "Reflected monitor"
    LOADED_Q = "Loaded Q"
    MULTIPLE = "Multiple"
    NO_DATA = "No data"


class State(enum.StrEnum):
    """The states of STATE, in order."""

    DISCONNECTED = "Disconnected"
    STALE = "Stale"
    RF_OFF = "RF off"
    CALIBRATING = "Calibrating"
    RUNNING = "Running"
    BAD_INPUT = "Bad input"


ALARM_STATES = ("OK", "Minor", "Major")
FAULT_OF = {location: Fault[location.name] for location in Location}
ALARM_OF = {
    Location.DETUNING: "ALARM:DETUNING",
    Location.FORWARD_CHAIN: "ALARM:FORWARD",
    Location.RECEIVER_CHAIN: "ALARM:RECEIVER",
    Location.FORWARD_MONITOR: "ALARM:FWD_MON",
    Location.REFLECTED_MONITOR: "ALARM:REFL_MON",
    Location.LOADED_Q: "ALARM:QL",
}
HEADLINES = ("DETUNING", "FWD_DRIFT", "REC_DRIFT")


@dataclass(frozen=True)
class Pv:
    """One record."""

    suffix: str
    kind: Kind
    # The DESC field, which holds 39 characters.
    description: str
    units: str = ""
    precision: int = 0
    states: tuple[str, ...] = ()
    # The field of a Diagnosis that it shows, or that it is a statistic or trace of.
    value: str = ""
    # The sampling period for the archiver, which monitors it. None: not archived.
    archive_period_s: float | None = None
    # The most elements of an array, or characters of a text.
    length: int = 1

    @property
    def writable(self) -> bool:
        """Whether clients write its value."""
        return self.kind is Kind.BUTTON

    @property
    def has_limits(self) -> bool:
        """Whether clients write its HIGH, HIHI, LOW and LOLO fields."""
        return self.value in LOCATION_OF and ":" not in self.suffix


def _value(suffix: str, value: str, units: str, precision: int, description: str) -> Pv:
    # The archiver takes a headline's MEAN, MIN and MAX instead, which hide no pulse.
    period_s = None if suffix in HEADLINES else 1.0
    return Pv(suffix, Kind.FLOAT, description, units, precision, (), value, period_s)


def _enum(suffix: str, description: str, states: tuple[str, ...] = ALARM_STATES) -> Pv:
    return Pv(suffix, Kind.ENUM, description, states=states, archive_period_s=0.1)


def _text(suffix: str, description: str) -> Pv:
    return Pv(suffix, Kind.TEXT, description, length=1024)


def _button(suffix: str, description: str, action: str) -> Pv:
    return Pv(suffix, Kind.BUTTON, description, states=("Idle", action))


def _waveform(name: str, description: str, units: str, precision: int, value: str = "") -> Pv:
    suffix = f"WF:{name}"
    return Pv(suffix, Kind.ARRAY, description, units, precision, (), value, None, WAVEFORM_POINTS)


def _derived(pv: Pv) -> list[Pv]:
    shared = (pv.units, pv.precision, (), pv.value)
    statistics = [
        Pv(f"{pv.suffix}:{name}", Kind.FLOAT, f"{pv.description}, {word} over 1 s", *shared, 1.0)
        for name, word in (("MEAN", "mean"), ("MIN", "least"), ("MAX", "most"))
    ]
    about = f"{pv.description}, every pulse"
    history = Pv(f"{pv.suffix}:HISTORY", Kind.ARRAY, about, *shared, None, HISTORY_PULSES)
    trace = _waveform(pv.suffix, f"{pv.description} in the pulse", pv.units, pv.precision, pv.value)
    return [*statistics, history, trace]


def _sigma(pv: Pv) -> Pv:
    # A sigma is small beside its value, and needs one more decimal.
    shown = (pv.units, pv.precision + 1, f"{pv.description}, uncertainty")
    return _value(f"{pv.suffix}:SIGMA", SIGMA_OF[pv.value], *shown)


# One PV for each value of a Diagnosis: the sigmas are in SIGMA_PVS, and all the others here.
VALUE_PVS = (
    _value("DETUNING", "detuning_hz", "Hz", 1, "Cavity detuning"),
    _value("FWD_DRIFT", "forward_drift_deg", "deg", 3, "Forward chain drift"),
    _value("REC_DRIFT", "receiver_drift_deg", "deg", 3, "Receiver chain drift"),
    _value("FWD_MON_DRIFT", "forward_monitor_drift_deg", "deg", 3, "Forward monitor drift"),
    _value("REFL_MON_DRIFT", "reflected_monitor_drift_deg", "deg", 3, "Reflected monitor drift"),
    _value("FWD_GAIN", "forward_gain_db", "dB", 3, "Forward chain gain change"),
    _value("REC_GAIN", "receiver_gain_db", "dB", 3, "Receiver chain gain change"),
    _value("FWD_MON_GAIN", "forward_monitor_gain_db", "dB", 3, "Forward monitor gain change"),
    _value("REFL_MON_GAIN", "reflected_monitor_gain_db", "dB", 3, "Reflected monitor gain change"),
    _value("HALF_BW", "half_bandwidth_hz", "Hz", 1, "Half-bandwidth from the decay"),
    _value("QL", "loaded_q", "", 0, "Loaded Q from the decay"),
    _value("QL_CHANGE", "loaded_q_change_percent", "%", 2, "Loaded Q change since calibration"),
    _value("DECAY_DETUNING", "decay_detuning_hz", "Hz", 1, "Detuning from the decay"),
    _value("BEAM_LOADING", "beam_loading", "", 3, "Beam voltage as a share of the field"),
    _value("BEAM_PHASE", "beam_phase_deg", "deg", 1, "Beam phase against the field"),
    _value("FWD_DISTORTION", "forward_distortion_percent", "%", 2, "Forward chain distortion"),
    _value("MISFIT", "misfit", "", 2, "Misfit to the model, 1 when healthy"),
)
SIGMA_PVS = tuple(_sigma(pv) for pv in VALUE_PVS if pv.value in SIGMA_OF)

_CAVITY_PVS = (
    *VALUE_PVS,
    *SIGMA_PVS,
    _text("INVALID:TEXT", "Why each INVALID value is so"),
    *(derived for pv in VALUE_PVS if pv.suffix in HEADLINES for derived in _derived(pv)),
    _enum("FAULT", "Which part is at fault", tuple(map(str, Fault))),
    _text("FAULT:TEXT", "What was seen and what to inspect"),
    _enum("FAULT:FIRST", "First fault since the reset", tuple(map(str, Fault))),
    _text("FAULT:FIRST:TEXT", "When the first fault came, and its size"),
    _button("FAULT:RESET", "Reset the first-fault latch", "Reset"),
    *(_enum(suffix, f"{FAULT_OF[location]} alarm") for location, suffix in ALARM_OF.items()),
    _enum("ALARM:INPUT", "No pulse can be diagnosed"),
    _enum("STATE", "What the diagnosis is doing", tuple(map(str, State))),
    _text("STATE:TEXT", "Why it is in that state"),
    Pv("PULSES", Kind.COUNT, "Pulses analysed"),
    Pv("MISSED", Kind.COUNT, "Pulses never completed, or dropped", archive_period_s=0.1),
    _text("MISSED:TEXT", "Why the last pulse was missed"),
    Pv("REJECTED", Kind.COUNT, "Pulses that could not be used", archive_period_s=0.1),
    _text("REJECTED:TEXT", "Why the last pulse was rejected"),
    Pv("RATE", Kind.FLOAT, "Rate of analysed pulses", "Hz", 1, archive_period_s=1.0),
    Pv("LATENCY", Kind.FLOAT, "Last waveform to result, worst in 1 s", "ms", 2),
    _waveform("TIME", "Time from sample 0", "us", 3),
    *(
        _waveform(f"{channel.upper()}:{part}", f"{channel.capitalize()} {word}", units, 3)
        for channel in CHANNELS
        for part, word, units in (("AMP", "amplitude", ""), ("PHASE", "phase", "deg"))
    ),
    _button("CAL:START", "Calibrate anew, zeroing the drifts", "Calibrate"),
    _button("CAL:UNDO", "Return to the calibration before", "Undo"),
    Pv("CAL:TIME", Kind.STRING, "When the calibration was made", archive_period_s=1.0),
    Pv("CAL:RESIDUAL", Kind.FLOAT, "Misfit of the calibration", "%", 2, archive_period_s=1.0),
    _text("CAL:TEXT", "Calibration result, warning or refusal"),
    _button("CAPTURE", "Save the recent pulses now", "Capture"),
    _text("CAPTURE:FILE", "The last capture saved"),
    _text("CAPTURE:TEXT", "How the last capture went"),
)

# By suffix: under <prefix><cavity>: and under the IOC's own prefix.
CAVITY_PVS = {pv.suffix: pv for pv in _CAVITY_PVS}
IOC_PVS = {
    pv.suffix: pv
    for pv in (
        Pv("HEARTBEAT", Kind.COUNT, "Seconds since the IOC started", "s"),
        Pv("VERSION", Kind.STRING, "Version of llrfdiag"),
        _enum("ALARM", "Worst alarm of this IOC's cavities"),
    )
}


def display_range(
    pv: Pv, limits: Limits, half_bandwidth_hz: float, loaded_q: float, repetition_hz: float
) -> tuple[float, float]:
    """LOPR and HOPR of a cavity's PV; (0, 0) leaves the scale to the client."""
    name = "detuning_hz" if pv.value == "decay_detuning_hz" else pv.value
    if name == "forward_distortion_percent":
        return 0.0, 1.5 * limits[name].hihi
    if name in limits:
        return 1.5 * limits[name].lolo, 1.5 * limits[name].hihi
    for value, sigma in SIGMA_OF.items():
        if name == sigma:
            return 0.0, limits[value].high
    if pv.units == "deg":
        return -180.0, 180.0
    top = {
        "HALF_BW": 2 * half_bandwidth_hz,
        "QL": 2 * loaded_q,
        "BEAM_LOADING": 1.0,
        "MISFIT": 10.0,
        "RATE": 1.25 * repetition_hz,
        "LATENCY": 20.0,
        "CAL:RESIDUAL": 10.0,
    }
    return 0.0, top.get(pv.suffix, 0.0)
