"""The library that only PV Access needs, and what to say without it."""

import importlib

from llrfdiag.errors import UserError


def require_p4p(purpose: str) -> None:
    """Load p4p, or raise UserError. `purpose` is what the user wrote that calls for it."""
    try:
        importlib.import_module("p4p")
    except (ImportError, OSError, RuntimeError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "p4p"
        state = "is not installed" if absent else f"does not load ({error})"
        raise UserError(
            f"{purpose} needs PV Access, and its library p4p {state}. Install the extra "
            "llrfdiag[pva]: in a clone, pip install '.[pva]'"
        ) from None
