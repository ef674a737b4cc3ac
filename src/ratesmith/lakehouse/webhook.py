"""Notifications by webhook. The URL is a secret: no message, log line or traceback holds it."""

from __future__ import annotations

import http.client
import json
import urllib.error
import urllib.request
from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import urlsplit

from tenacity import retry, retry_if_exception_type, stop_after_attempt, wait_exponential

from ratesmith.errors import SetupError

_TIMEOUT = 10  # seconds
_MAY_PASS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)  # as may any fault of the server
_REMEDY = "Check the webhook's URL in its secret, and that this machine can reach it."


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses redirects. Following one turns the POST into a GET, which succeeds but delivers nothing."""

    def redirect_request(self, *args: object, **kwargs: object) -> None:
        return None


class _PassingError(SetupError):
    """A failure to deliver that may not happen again."""


# A judgement: pauses of 1 and 4 seconds outlast a brief outage, and a dead receiver delays a task by 35.
@retry(
    retry=retry_if_exception_type(_PassingError),
    wait=wait_exponential(exp_base=4),
    stop=stop_after_attempt(3),
    reraise=True,
)
def post(url: str, payload: Mapping[str, object], *, timeout: float = _TIMEOUT) -> None:
    """Send `payload` as JSON. A reply can be lost after the receiver has acted, so it may see one twice."""
    if not _is_web_address(url := url.strip()):
        raise SetupError(f"The webhook's URL is not an http or https address without a login.\n{_REMEDY}")
    body = json.dumps(dict(payload), default=str).encode()
    headers = {"Content-Type": "application/json", "User-Agent": "ratesmith"}
    try:
        request = urllib.request.Request(url, body, headers)
        urllib.request.build_opener(_NoRedirects).open(request, timeout=timeout).close()
        return
    except urllib.error.HTTPError as reply:
        reply.close()
        fault = f"answered with HTTP status {reply.code}"
        may_pass = reply.code >= HTTPStatus.INTERNAL_SERVER_ERROR or reply.code in _MAY_PASS
    except (OSError, ValueError, http.client.HTTPException) as error:
        # Report only the kind of fault, because an exception's own text can quote the URL.
        fault, may_pass = f"did not answer ({type(getattr(error, 'reason', error)).__name__})", True
    kind = _PassingError if may_pass else SetupError
    raise kind(f"The notification was not delivered: the webhook {fault}.\n{_REMEDY}")


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.username is None
    except ValueError:
        return False
