"""The PVs that an operator reads first, and the ones that an operator presses."""

import enum

from llrfdiag.config.access import Role
from llrfdiag.estimator.channels import AUXILIARY, BY_NAME
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.health import State
from llrfdiag.estimator.supervision.wording import ARC_OR_QUENCH
from llrfdiag.ioc.pvs.kinds import Kind, Pv, button_pv, enum_pv, text_pv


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
    REFERENCE = "Reference"


# Clients rely on a state's number, so a part that `Fault` does not list comes last.
_LABELS = tuple(part.label for part in Location)
FAULT_STATES = tuple(dict.fromkeys((*map(str, Fault), *_LABELS)))
FIRST_STATES = tuple(dict.fromkeys((*map(str, Fault), "Beam phase", "Trip", *_LABELS)))
RECENT_STATES = tuple(dict.fromkeys((*map(str, Fault), "Arc", "Quench", *FIRST_STATES)))
SUDDEN_STATES = ("None", "Arc", "Quench", ARC_OR_QUENCH, "Trip")
ALARM_OF = {part: f"ALARM:{part.pv}" for part in Location}
# For an alarm server. They are never INVALID, and do not fall between a fault's returns.
ALERT_OF = {part: f"ALERT:{part.pv}" for part in Location}
# Every part but the detuning has a zero. Each button's question is under its name and ":CONFIRM".
ACCEPT_OF: dict[Location, str] = {
    part: f"CAL:ACCEPT:{part.pv}" for part in Location if part is not Location.DETUNING
}
INPUT_OF = {name: BY_NAME[name].pv for name in AUXILIARY}
INSPECT_INPUT = "Inspect the IOC that serves the waveforms, and run llrfdiag check."

STATUS_PVS = (
    Pv("SUMMARY", Kind.STRING, "The standing or latest fault, by name"),
    Pv("SUMMARY:AGE", Kind.STRING, "How long ago that began"),
    text_pv("SUMMARY:TEXT", "The advice for it"),
    enum_pv("FAULT", "Which part is at fault", FAULT_STATES),
    text_pv("FAULT:TEXT", "What was seen and what to inspect", archived=True),
    Pv("FAULT:SINCE", Kind.STRING, "When the standing fault began"),
    enum_pv("FAULT:LEVEL", "Its level, kept also without data"),
    enum_pv("FAULT:FIRST", "First fault since the reset", FIRST_STATES),
    Pv("FAULT:FIRST:NAME", Kind.STRING, "The first fault, by name"),
    text_pv("FAULT:FIRST:TEXT", "When the first fault came, and its size", archived=True),
    enum_pv("FAULT:RECENT", "Latest fault or loss since the reset", RECENT_STATES),
    text_pv("FAULT:RECENT:TEXT", "When that came, and what to inspect"),
    enum_pv("FAULT:SUDDEN", "Arc, quench or trip since the reset", SUDDEN_STATES),
    button_pv("FAULT:RESET", "Reset the first-fault latch", "Reset", Role.OPERATE),
    *(enum_pv(suffix, f"{part.label} alarm") for part, suffix in ALARM_OF.items()),
    enum_pv("ALARM:INPUT", "No pulse can be diagnosed"),
    *(
        Pv(suffix, Kind.ENUM, f"Whether it has a {name} input", states=("Not used", "Used"))
        for name, suffix in INPUT_OF.items()
    ),
    enum_pv("STATE", "What the diagnosis is doing", tuple(map(str, State))),
    text_pv("STATE:TEXT", "Why it is in that state", archived=True),
    Pv("STATE:SINCE", Kind.STRING, "When that state began"),
    Pv("STATE:AGE", Kind.STRING, "How long ago that was"),
    *(enum_pv(suffix, f"{part.label}, to annunciate") for part, suffix in ALERT_OF.items()),
    enum_pv("ALERT:INPUT", "Lost input, to annunciate"),
    enum_pv("ALERT:STORAGE", "A file cannot be kept, to annunciate"),
    button_pv("CAL:START", "Calibrate anew, zeroing the drifts", "Calibrate", Role.CALIBRATE),
    text_pv("CAL:CONFIRM", "What to ask before CAL:START"),
    *(
        pv
        for part, suffix in ACCEPT_OF.items()
        for pv in (
            button_pv(suffix, f"{part.label}: take as its zero", "Accept", Role.CALIBRATE),
            text_pv(f"{suffix}:CONFIRM", "What to ask before accepting it", length=512),
        )
    ),
    button_pv("CAL:UNDO", "Return to the calibration before", "Undo", Role.CALIBRATE),
    Pv("CAL:TIME", Kind.STRING, "When the calibration was made", archived=True),
    Pv("CAL:RESIDUAL", Kind.FLOAT, "Misfit of the calibration", "%", 2, archived=True),
    text_pv("CAL:TEXT", "Calibration result, warning or refusal", archived=True),
    text_pv("CAL:CHECK", "What the calibration's checks found", archived=True),
    text_pv("CAL:ZEROED", "What the calibration in force zeroed", archived=True),
    text_pv("LIMITS:TEXT", "The last edit of a limit, or why not"),
    button_pv("CAPTURE", "Save the recent pulses now", "Capture", Role.OPERATE),
    text_pv("CAPTURE:FILE", "The last capture saved", archived=True),
    text_pv("CAPTURE:TEXT", "How the last capture went"),
)
