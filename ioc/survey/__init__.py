"""What `llrfdiag check` does: listen to each cavity's inputs, and say what looks wrong."""

from llrfdiag.ioc.survey.findings import Report, report
from llrfdiag.ioc.survey.listening import listen

__all__ = ["Report", "listen", "report"]
