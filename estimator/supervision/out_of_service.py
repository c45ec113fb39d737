"""Taking a station out of service and back: what follows from each act, and what is logged."""

from datetime import UTC, datetime
from typing import NamedTuple

from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.supervision.saved import MOST_SERVICE_HOURS, Service
from llrfdiag.estimator.supervision.wording import Worded

# Among the values of each event after which the station is out of service: until when, in POSIX.
UNTIL = "until_s"


class ServiceChange(NamedTuple):
    """The service after an act, and what the log is told, if anything."""

    service: Service
    news: Worded | None = None


def switched(service: Service, out: bool, who: str, time_ns: int) -> ServiceChange:
    """SERVICE is written. Its reason and its hours end with it, so that none passes to the next."""
    if out == service.is_out:
        return ServiceChange(service)
    if not out:
        return _ended(f"Returned to service by {who}")
    service = _from(service, time_ns).model_copy(update={"who": who})
    return _standing(service, f"Taken out of service by {who}")


def explained(service: Service, text: str, who: str) -> ServiceChange:
    """SERVICE:TEXT is written."""
    # The text goes into lines of the log and of screens.
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    if text == service.text:
        return ServiceChange(service)
    service = service.model_copy(update={"text": text})
    return _standing(service, f"Reason changed by {who}. Out of service")


def timed(service: Service, hours: float, who: str, time_ns: int) -> ServiceChange:
    """SERVICE:HOURS is written. While out of service, they count from now. Raises ValueError."""
    if not 0 < hours <= MOST_SERVICE_HOURS:
        raise ValueError(f"the hours must be above 0, and at most {MOST_SERVICE_HOURS}")
    service = service.model_copy(update={"hours": hours})
    service = _from(service, time_ns) if service.is_out else service
    return _standing(service, f"Hours changed by {who}. Out of service")


def expired(service: Service) -> ServiceChange:
    """Its time is over."""
    return _ended(f"Returned to service by itself, after its {service.hours:g} h")


def until_in_words(service: Service) -> str:
    """As in "2027-01-15 16:00:00 UTC", or "" for a station in service."""
    until = datetime.fromtimestamp(service.until_ns // 10**9, UTC)
    return f"{until:%Y-%m-%d %H:%M:%S} UTC" if service.is_out else ""


def _from(service: Service, time_ns: int) -> Service:
    return service.model_copy(update={"until_ns": time_ns + round(3600e9 * service.hours)})


def _standing(service: Service, lead: str) -> ServiceChange:
    if not service.is_out:
        return ServiceChange(service)
    text = f"{lead} until {until_in_words(service)}" + (service.text and f": {service.text}")
    values = {UNTIL: service.until_ns / 1e9}
    return ServiceChange(service, Worded(EventKind.SERVICE, text, values=values))


def _ended(text: str) -> ServiceChange:
    return ServiceChange(Service(), Worded(EventKind.SERVICE, text))
