"""Serve the editor's page to one person, on this machine alone."""

from __future__ import annotations

import logging
import secrets
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from flask import Flask, Response, abort, request, send_from_directory
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json
from werkzeug.exceptions import HTTPException
from werkzeug.serving import BaseWSGIServer, make_server

from ratesmith.editor.config_file import ChangedOnDiskError
from ratesmith.editor.editing import Editor
from ratesmith.editor.tools import TOOLS
from ratesmith.errors import ConfigError, RatesmithError, SetupError

LOOPBACK = "127.0.0.1"
MOST_BYTES = 1_000_000  # in a request: room for a selection of every level that a factor may have
PAGE = Path(__file__).parent / "page"
_KINDS = {".js": "text/javascript", ".css": "text/css"}  # Windows may know them as something else
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
Words = Annotated[str, Field(max_length=1000)]


class Asked(BaseModel):
    """A request's body. Each action reads the fields that it needs, and the reply shows the table named."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    revision: int | None = None
    model: Words = ""
    factors: Annotated[list[Words], Field(max_length=2)] = []
    tool: Words = ""
    levels: list[int] = []
    amount: float = 0.0
    key: Words = ""
    value: float | Words | None = None
    number: int = 0
    reason: Words = ""
    author: Words = ""
    name: Annotated[str, Field(max_length=200)] = ""


def _use(editor: Editor, asked: Asked) -> None:
    if asked.tool not in TOOLS or len(asked.factors) != 1:
        raise ConfigError(f"An edit needs one factor, and one of the tools {', '.join(TOOLS)}.")
    editor.use(asked.tool, asked.model, asked.factors[0], asked.levels, asked.amount, asked.author)


_ACTIONS: dict[str, Callable[[Editor, Asked], str | None]] = {
    "view": lambda editor, asked: None,
    "edit": _use,
    "premium": lambda editor, asked: editor.set_premium(asked.key, asked.value, asked.author),
    "undo": lambda editor, asked: editor.step(-1),
    "redo": lambda editor, asked: editor.step(1),
    "sign": lambda editor, asked: editor.sign(asked.number, asked.reason, asked.author),
    "reload": lambda editor, asked: editor.reload(),
    "save": lambda editor, asked: editor.save(),
    "amend": lambda editor, asked: editor.amend(asked.name),
}


def _reply(content: dict[str, Any], status: int = 200) -> Response:
    """`content` as JSON, with NumPy's values as Python's, and null for a number that is not finite."""
    body = to_json(content, inf_nan_mode="null", fallback=lambda value: value.tolist())
    return Response(body, status, mimetype="application/json")


def make_app(editor: Editor, token: str, port: int, author: str = "") -> Flask:
    """The page is at /?token=TOKEN, and all else is under /TOKEN/. A cookie would reach every local port."""
    app, one_at_a_time = Flask(__name__, static_folder=None), threading.Lock()
    app.config["MAX_CONTENT_LENGTH"] = MOST_BYTES
    hosts = {f"{LOOPBACK}:{port}", f"localhost:{port}"}

    @app.before_request
    def admit() -> None:
        host = request.headers.get("Host", "")
        if host not in hosts or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "The editor answers only its own page. Open the address that it printed.")
        given = request.args.get("token", "") if request.path == "/" else request.path.split("/")[1]
        if not secrets.compare_digest(given.encode(), token.encode()):
            abort(403, "The token is missing or wrong. Open the address that the editor printed.")

    @app.after_request
    def guard(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.get("/")
    def page() -> str:
        return (PAGE / "index.html").read_text(encoding="utf-8").replace("TOKEN", token)

    @app.get("/<_>/<name>")
    def file(_: str, name: str) -> Response:
        return send_from_directory(PAGE, name, mimetype=_KINDS.get(Path(name).suffix))

    @app.post("/<_>/<action>")
    def act(_: str, action: str) -> Response:
        if action not in _ACTIONS:
            abort(404, f"There is no such action. Choose from: {', '.join(_ACTIONS)}.")
        if not request.is_json:
            abort(415, "Send the request as application/json.")
        asked = Asked.model_validate_json(request.get_data())
        with one_at_a_time:
            if asked.factors:  # so that nothing is changed by a request that will be refused
                editor.require_table(asked.model, asked.factors)
            if action != "view" and asked.revision != editor.revision:
                abort(409, "The edits have changed in another tab, so nothing was done. Reload the page.")
            said = _ACTIONS[action](editor, asked)
            view = editor.view(asked.model, asked.factors) if asked.factors else None
            return _reply(editor.state() | {"view": view, "said": said, "author": author})

    @app.errorhandler(RatesmithError)
    def refused(error: RatesmithError) -> Response:
        is_changed = isinstance(error, ChangedOnDiskError)
        return _reply({"error": str(error), "changed_on_disk": is_changed}, 409 if is_changed else 400)

    @app.errorhandler(ValidationError)
    def malformed(error: ValidationError) -> Response:
        first = error.errors()[0]
        part = ".".join(map(str, first["loc"])) or "body"
        return _reply({"error": f"The request's {part} is wrong. {first['msg']}."}, 400)

    @app.errorhandler(HTTPException)
    def failed(error: HTTPException) -> Response:
        too_long = f"The request is over {MOST_BYTES:,} bytes. Send less at once."
        return _reply({"error": too_long if error.code == 413 else error.description}, error.code or 500)

    return app


def listen(editor: Editor, port: int = 0, author: str = "") -> tuple[BaseWSGIServer, str]:
    """A server on a free port, or on `port`, and the address that opens its page."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # its log of requests would hold the token
    try:
        with socket.create_server((LOOPBACK, port)) as bound:
            port, token = bound.getsockname()[1], secrets.token_urlsafe(24)
            app = make_app(editor, token, port, author)
            server = make_server(LOOPBACK, port, app, threaded=True, fd=bound.fileno())
    except OSError as error:
        raise SetupError(
            f"The editor cannot listen on port {port}: {error.strerror}. Give another --port."
        ) from None
    return server, f"http://{LOOPBACK}:{port}/?token={token}"
