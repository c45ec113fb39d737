"""What the commands that listen to live PVs for a while have in common."""

from llrfdiag.errors import UserError

__all__ = ["check_duration"]

_LONGEST_S = 3600


def check_duration(duration_s: float | None) -> None:
    """Refuse a value of --duration that makes no sense."""
    if duration_s is not None and not 0 < duration_s <= _LONGEST_S:
        raise UserError(f"--duration must be above 0 and at most {_LONGEST_S} s")
