"""Whether a value follows a context PV, such as a temperature."""

from llrfdiag.estimator.context_link.links import find_links
from llrfdiag.estimator.context_link.pair import Link

__all__ = ["Link", "find_links"]
