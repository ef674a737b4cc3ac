"""Notifications by webhook. The URL is a secret: no message, log line or traceback holds it."""

from __future__ import annotations

import http.client
import json
import time
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from urllib.parse import urlsplit

from ratesmith.errors import SetupError

# Both are judgements: they outlast a brief outage, and a dead receiver delays a task by about 35 seconds.
_TIMEOUT = 10
_PAUSES = (1, 4)
_MAY_PASS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)  # as may any fault of the server
_REMEDY = "Check the webhook's URL in its secret, and that this machine can reach it."


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses redirects. Following one turns the POST into a GET, which succeeds but delivers nothing."""

    def redirect_request(self, *args: object, **kwargs: object) -> None:
        return None


def post(
    url: str, payload: Mapping[str, object], *, timeout: float = _TIMEOUT, pauses: Sequence[float] = _PAUSES
) -> None:
    """Send `payload` as JSON, trying again after each of `pauses` (seconds) if the fault may pass.

    A reply can be lost after the receiver has acted, so it may see one notification twice.
    """
    url = url.strip()
    if not _is_web_address(url):
        raise SetupError(f"The webhook's URL is not an http or https address without a login.\n{_REMEDY}")
    body = json.dumps(dict(payload), default=str).encode()
    request = urllib.request.Request(
        url, body, {"Content-Type": "application/json", "User-Agent": "ratesmith"}
    )
    for pause in (0, *pauses):
        time.sleep(pause)
        try:
            with urllib.request.build_opener(_NoRedirects).open(request, timeout=timeout):
                return
        except urllib.error.HTTPError as reply:
            reply.close()
            fault = f"answered with HTTP status {reply.code}"
            if reply.code < HTTPStatus.INTERNAL_SERVER_ERROR and reply.code not in _MAY_PASS:
                break
        except (OSError, ValueError, http.client.HTTPException) as error:
            # Report only the kind of fault, because an exception's own text can quote the URL.
            fault = f"did not answer ({type(getattr(error, 'reason', error)).__name__})"
    raise SetupError(f"The notification was not delivered: the webhook {fault}.\n{_REMEDY}")


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.username is None
    except ValueError:
        return False
