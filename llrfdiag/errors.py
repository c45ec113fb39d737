"""The one exception that means a user's mistake."""

__all__ = ["UserError"]


class UserError(ValueError):
    """Bad input, with a message that names the cause. The command line exits 2 on it."""
