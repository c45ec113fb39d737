"""A linac's month, as the configuration and the history files that its IOC would leave."""

from llrfdiag.hwsim.month.planted import Problem, ProblemKind
from llrfdiag.hwsim.month.writing import Month, write_month

__all__ = ["Month", "Problem", "ProblemKind", "write_month"]
