"""What `llrfdiag check` and `init` do: look at a cavity's inputs, and say what they show."""

from llrfdiag.ioc.survey.findings import Report, report
from llrfdiag.ioc.survey.listening import listen

__all__ = ["Report", "listen", "report"]
