import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import icelib
from icelib.runs.presets import PRESETS
from icelib.synthetic.products import write_products
from icelib.synthetic.twins import twin_flowline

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


class Server:
    """The files that tests/file_server.py offers, and how much it has sent."""

    def __init__(self, folder, port):
        self.folder, self.url = folder, f"http://127.0.0.1:{port}"

    def put(self, files):
        for name, content in files.items():
            (self.folder / name).write_bytes(content)

    @property
    def sent(self):
        return sum(map(int, (self.folder / "sent.log").read_text().split()))


@pytest.fixture
def server(monkeypatch, tmp_path_factory):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "127.0.0.1")
    folder, command = tmp_path_factory.mktemp("served"), [sys.executable, ROOT / "tests" / "file_server.py"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        yield Server(folder, int(process.stdout.readline()))
        process.kill()
