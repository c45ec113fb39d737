"""HTTP with an Archiver Appliance: the URLs of its applications, and words for what goes wrong."""

import http.client
import re
import urllib.error
from typing import NamedTuple
from urllib.parse import urlsplit

from llrfdiag.errors import UserError

# What urllib raises for a request that fails, or a reply that breaks off.
FAILURES = (OSError, ValueError, http.client.HTTPException)


def cause_of(error: Exception) -> str:
    """Why a connection failed, from one of `FAILURES`."""
    return str(error.reason if isinstance(error, urllib.error.URLError) else error)


class Application(NamedTuple):
    """One of the appliance's web applications, with its usual path and port."""

    name: str
    path: str
    port: int

    def url(self, given: str) -> str:
        """Its URL, from the one that a user gave. Raises UserError."""
        try:
            # Phoebus' settings write pbraw for http.
            parts = urlsplit(re.sub(r"^pbraw:", "http:", given))
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            example = f"http://HOST:{self.port}/{self.path}"
            raise UserError(f"{given!r} is not an appliance's URL, such as {example}")
        if parts.username is not None:
            raise UserError("a user name or password in the appliance's URL is not supported")
        # People paste the host alone, an application's URL, or a page from their browser.
        root = re.sub(r"/(mgmt|retrieval)(/.*)?$", "", parts.path.rstrip("/"))
        return f"{parts.scheme}://{parts.netloc}{root}/{self.path}"

    def explain(self, url: str, error: Exception) -> UserError:
        """The message for a request that raised one of `FAILURES`."""
        if not isinstance(error, urllib.error.HTTPError):
            return UserError(f"cannot reach the appliance at {url}: {cause_of(error)}")
        error.close()
        if 300 <= error.code < 400:
            hint = f"it redirects to {error.headers.get('Location')!r}"
        elif error.code in (401, 403):
            hint = "it wants a login, or does not take such requests from this host"
        elif error.code == 404:
            hint = f"give the URL of the {self.name} application, usually on port {self.port}"
        else:
            hint = "it may still be starting; its log has the cause"
        return UserError(f"the appliance refused {url}: HTTP {error.code}; {hint}")


MANAGEMENT = Application("management", "mgmt", 17665)
RETRIEVAL = Application("retrieval", "retrieval", 17668)
