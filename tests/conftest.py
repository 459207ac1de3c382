import gc
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icelib
from icelib.cli import COLLECTION_THRESHOLD
from icelib.datasets.synthetic_products import write_products
from icelib.datasets.twins import twin_flowline
from icelib.support.parallel import keep_freed_memory
from icelib.support.presets import PRESETS
from icelib.tools.flowline.cleaning import training_data
from icelib.tools.flowline.observations import Survey

os.environ["ICELIB_QUIET"] = "1"
os.environ["ICELIB_THREADS"] = "1"  # the workers already fill the cores; see on_two_threads
# As the command line does, to save time.
gc.set_threshold(COLLECTION_THRESHOLD)
keep_freed_memory()

ROOT = Path(__file__).parent.parent
TINY = replace(PRESETS["smoke"], name="tiny", centres=24, runs=320, epochs=2, draws=64, parameter_draws=2)
SLOWEST = (
    "runs backends neural own_functions calibration lab own_problem doubts contradictions layout infer "
    "projections bed_map layers project solver_properties paper_path filters field_glaciers checks machines downloads"
)


def pytest_collection_modifyitems(items):
    """Start the slow files first, so that neither worker is left alone with one at the end."""
    ranks = {f"test_{name}": rank for rank, name in enumerate(SLOWEST.split())}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def on_two_threads():
    """For a fixture's run, which other tests then repeat on one thread and must match."""
    return mock.patch.dict(os.environ, ICELIB_THREADS="2")


def real_file(name):
    """A path under ICELIB_DATA, or a skip that says what is missing."""
    folder = os.environ.get("ICELIB_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs {name} under ICELIB_DATA")
    return Path(folder) / name


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def grounded_scores(folder):
    table = pd.read_csv(folder / "scores.csv")
    assert list(table) == ["method", "quantity", "region", "metric", "value", "cases"]
    return table[table.region == "grounded"].set_index(["method", "quantity", "metric"]).value


def field_table(kind, rows=121):
    """Six noisy synthetic years of a tidewater outlet, a land-ending lobe or a valley glacier."""
    rng, along = np.random.default_rng(1), np.linspace(0, 1, rows)
    if kind == "tidewater":
        length, surface, bed = 60e3, 70 + 1300 * (1 - along) ** 0.65, 100 - 550 * along + 60 * np.sin(17 * along)
        speed, rate, balance = 200 + 3500 * along**3, -0.3 - 2 * along**2, 0.3 - 2 * along
    elif kind == "land":
        length, surface, bed = 50e3, 330 + 1000 * (1.002 - along) ** 0.55, 300 + 50 * np.sin(20 * along)
        speed, rate, balance = 60 + 60 * np.sin(np.pi * along) - 50 * along**8, -0.1 - 0.8 * along, -0.5 - 3 * along
    else:
        length, bed = 12e3, 3200 - 1500 * along + 25 * np.sin(15 * along)
        surface = 3240 - 1500 * along + 300 * np.sin(np.pi * (0.08 + 0.9 * along)) ** 0.7
        speed, rate, balance = 10 + 120 * np.sin(np.pi * (0.05 + 0.93 * along)), -0.2 - 2.5 * along, 1.5 - 7 * along
    elapsed, by_year = np.arange(6)[:, None], ("year", "distance")
    variables = {
        "surface": (by_year, surface + rate * elapsed + rng.normal(0, 0.3, (6, rows))),
        "speed": (by_year, speed * (1 + rng.normal(0, 0.02, (6, rows)))),
        "accumulation": ("distance", balance),
        "bed_reference": ("distance", bed),
        "bed": ("distance", np.where(np.arange(rows) % (rows // 12) == 5, bed, np.nan)),
    }
    return xr.Dataset(variables, {"year": np.arange(2015, 2021), "distance": length * along}, {"synthetic": 1})


@pytest.fixture(scope="session")
def survey(twin):
    return Survey.of(training_data(twin, 2020, 0.0, None), 201)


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
