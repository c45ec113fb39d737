"""Posting what the operator reads first: STATE, FAULT and the alarms."""

from datetime import UTC, datetime
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.faults import Verdict
from llrfdiag.estimator.supervision.health import Condition
from llrfdiag.ioc.pvs import ALARM_OF, FAULT_OF, Fault, State
from llrfdiag.ioc.pvs.records import Records
from llrfdiag.ioc.records import AlarmStatus, Severity

__all__ = ["INVALID_STATUS", "Picture", "post_status", "utc"]

# The status that goes with INVALID in each state.
INVALID_STATUS = {
    State.DISCONNECTED: AlarmStatus.COMM,
    State.STALE: AlarmStatus.TIMEOUT,
    State.RF_OFF: AlarmStatus.DISABLE,
    State.CALIBRATING: AlarmStatus.UDF,
    State.RUNNING: AlarmStatus.UDF,
    State.BAD_INPUT: AlarmStatus.READ,
}


def utc(time_s: float) -> str:
    """A POSIX time for people to read."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3] + " UTC"


class Picture(NamedTuple):
    """All that the status PVs are made from."""

    condition: Condition
    has_values: bool
    verdict: Verdict
    advice: str
    # The parts that the inputs are meant to show, and those of them that they do not show now.
    parts: frozenset[Location]
    blind: frozenset[Location]
    first: Verdict
    first_advice: str
    # Trouble that does not stop the diagnosis, such as a file that cannot be written.
    problem: str
    earlier: str

    @property
    def gist_of_state(self) -> object:
        """What STATE:TEXT explains."""
        state, reason, level = self.condition
        # Only this state's reason holds no numbers, and it tells a start from a lost input.
        return state, level, state is State.DISCONNECTED and reason, self.problem

    @property
    def gist_of_fault(self) -> object:
        """What FAULT:TEXT explains."""
        return self.condition.state, self.has_values, self.verdict


def post_status(
    records: Records, picture: Picture, before: Picture | None, time_ns: int | None
) -> None:
    """Post only the records that change, so that each one's timestamp says when it did."""
    (state, reason, input_level), verdict = picture.condition, picture.verdict
    no_data = not picture.has_values and state is not State.RF_OFF
    invalid = (Severity.INVALID, INVALID_STATUS[state])

    def put(
        suffix: str,
        value: object,
        severity: int,
        status: int = AlarmStatus.STATE,
        *,
        log: bool = True,
    ) -> None:
        record, status = records[suffix], status if severity else 0
        if (record.value, record.severity, record.status) != (value, severity, status):
            record.post(value, severity, status, time_ns, log)

    # Texts go first, so that a client that sees an enum change finds its explanation there.
    text = ". ".join(part.rstrip(".") for part in (reason, picture.problem) if part)
    # The numbers in a text may change each second. The archiver gets it when its gist does.
    new_state = before is None or before.gist_of_state != picture.gist_of_state
    new_fault = before is None or before.gist_of_fault != picture.gist_of_fault
    put(
        "STATE:TEXT",
        text or "Pulses are being diagnosed",
        int(bool(picture.problem)),
        log=new_state,
    )
    put("FAULT:TEXT", _fault_text(picture, no_data), 0, log=new_fault)
    put("FAULT:FIRST:TEXT", picture.first_advice, 0)
    for location, suffix in ALARM_OF.items():
        level = verdict.levels.get(location, 0)
        if no_data and location in picture.parts:
            put(suffix, level, *invalid)
        elif location in picture.blind and not level:
            put(suffix, level, Severity.INVALID, AlarmStatus.CALC)
        else:
            put(suffix, level, level)
    put("ALARM:INPUT", input_level, input_level)
    put("FAULT:FIRST", list(Fault).index(Fault(picture.first.fault)), picture.first.level)
    fault = Fault.NO_DATA if no_data else Fault(verdict.fault)
    put("FAULT", list(Fault).index(fault), *(invalid if no_data else (verdict.level,)))
    put("STATE", list(State).index(state), input_level)


def _fault_text(picture: Picture, no_data: bool) -> str:
    state, reason, _ = picture.condition
    standing = picture.advice if picture.verdict.levels else ""
    if not no_data and state is not State.RF_OFF:
        blind = ", ".join(fault for at, fault in FAULT_OF.items() if at in picture.blind)
        return standing or "No fault" + (blind and f". Not measured (see INVALID:TEXT): {blind}")
    lead = f"No data. {reason.rstrip('.')}." if no_data else "RF is off, so nothing is measured."
    seen = standing or picture.earlier
    return f"{lead} Last seen: {seen}" if seen else lead
