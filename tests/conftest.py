import os
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import icelib
from icelib.studies.presets import PRESETS
from icelib.studies.synthetic_products import write_products
from icelib.studies.twins import twin_flowline

os.environ["ICELIB_QUIET"] = "1"
ROOT = Path(__file__).parent.parent
TINY = replace(PRESETS["smoke"], name="tiny", centres=24, runs=320, epochs=2, draws=64, parameter_draws=2)


def real_file(name):
    """A path under ICELIB_DATA, or a skip that says what is missing."""
    folder = os.environ.get("ICELIB_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs {name} under ICELIB_DATA")
    return Path(folder) / name


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


@pytest.fixture(scope="session")
def problem():
    return icelib.osse_problem("published", "smoke")


@pytest.fixture(scope="session")
def twin():
    return twin_flowline(0, nodes=241)


@pytest.fixture(scope="session")
def products_folder(tmp_path_factory):
    return write_products(tmp_path_factory.mktemp("synthetic"))


class Handler(BaseHTTPRequestHandler):
    """Serves `server.files` with byte ranges. Under /cut/, a reply that reaches past the first block stops halfway."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.reply(send=False)

    def do_GET(self):
        self.reply(send=True)

    def reply(self, send):
        name = self.path.split("?")[0].rsplit("/", 1)[-1]
        if name not in self.server.files:
            self.send_error(404)
            return
        whole = self.server.files[name]
        start, stop = 0, len(whole)
        if "Range" in self.headers:
            first, last = self.headers["Range"].removeprefix("bytes=").split("-")
            start, stop = int(first), min(int(last or stop - 1) + 1, stop)
        self.send_response(206 if "Range" in self.headers else 200)
        if "Range" in self.headers:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(whole)}")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        if send:
            cut = self.path.startswith("/cut/") and stop > len(whole) // 2
            self.server.sent += self.wfile.write(whole[start : (start + stop) // 2 if cut else stop])


@pytest.fixture
def server(monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.sent, server.url = {}, 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
