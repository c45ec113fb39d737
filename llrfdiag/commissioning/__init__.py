"""What `llrfdiag check` and `init` do: look at a cavity's inputs, and say what they show."""

from llrfdiag.commissioning.findings import Report, report
from llrfdiag.commissioning.listening import listen

__all__ = ["Report", "listen", "report"]
