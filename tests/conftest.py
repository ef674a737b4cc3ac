"""Spark, started once and on first use, Chromium, and HTTP servers on loopback."""

import json
import os
import shutil
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from ratesmith.lakehouse.direct import ROUTE, DirectTable
from ratesmith.lakehouse.session import local_spark
from ratesmith.lakehouse.tables import Table

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    session = local_spark(tmp_path_factory.mktemp("spark"), "local[2]")
    yield session
    session.stop()


@pytest.fixture(params=["deltalake", "spark"])
def route(request, monkeypatch):
    """Runs a test as a folder's tables are read and written, and again as a catalog's are: all by Spark.

    It holds for each workspace that is opened from then on, and gives the class of that one's tables.
    """
    monkeypatch.setenv(ROUTE, "spark" if request.param == "spark" else "auto")
    return Table if request.param == "spark" else DirectTable


@pytest.fixture(scope="module")
def serve():
    """Starts a server and gives its URL. `answer(request)` returns a status, and bytes or data for JSON."""
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def reply(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, body = answer(self)
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                if status in range(300, 400):
                    self.send_header("Location", "/moved")
                with suppress(ConnectionError):  # a client that timed out has gone
                    self.end_headers()
                    if self.command != "HEAD":
                        self.wfile.write(body)

            do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = reply

            def log_message(self, *args):
                pass

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,), daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture(scope="module")
def new_receiver(serve):
    """Starts a webhook that keeps the `bodies` that it gets. It answers with each of `statuses`, then 200."""

    def start():
        hook = SimpleNamespace(bodies=[], statuses=[])

        def answer(request):
            hook.bodies.append(json.loads(request.body or "null"))
            return hook.statuses.pop(0) if hook.statuses else 200, {}

        hook.url = serve(answer) + "/hooks/t0ken"
        return hook

    return start


@pytest.fixture
def receiver(new_receiver):
    return new_receiver()


QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("there is no Chromium on PATH to open the report in")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=QUIET)
        yield browser
        browser.close()
