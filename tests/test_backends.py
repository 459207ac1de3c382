"""Training on JAX and PyTorch, networks that move between back ends, and the script for a GPU machine."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from results import write_results

from icelib.problem import Stream

pytestmark = pytest.mark.slow

RELEASED = [ROOT / "data" / "published_network.npz", *sorted(ROOT.glob("tests/format_*/*network.npz"))]
TRAIN = """
import logging, sys, numpy as np, icelib
from icelib.neural import Network, train
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
problem = icelib.osse_problem("published", "smoke").with_unknown("stiffness")
bank = icelib.problem.build_bank(problem, 640, "bank")
train(bank, 4, checkpoint="checkpoint.npz").save("network.npz")
for number, path in enumerate(["network.npz", *sys.argv[1:]]):
    network = Network.load(path)
    np.save(f"{number}.npy", network.outputs(np.random.default_rng(0).normal(size=(3, *network.layout.shape))))
"""
BARE = """
import runpy, sys
sys.modules.update(dict.fromkeys("tensorflow netCDF4 h5netcdf h5py rasterio pyproj cartopy shapely holoviews".split()))
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def run_on(backend, script, *arguments, folder):
    if not find_spec(backend):
        pytest.skip(f"needs icelib's {backend} extra")
    environment = os.environ | {"KERAS_BACKEND": backend}
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(("backend", "name"), [("jax", "JAX"), ("torch", "PyTorch")])
def test_another_back_end_trains_and_gives_every_networks_outputs(backend, name, problem, tmp_path):
    from icelib.neural import Network

    assert f"with {name}" in run_on(backend, TRAIN, *RELEASED, folder=tmp_path)
    for number, path in enumerate([tmp_path / "network.npz", *RELEASED]):
        network = Network.load(path)
        here = network.outputs(np.random.default_rng(0).normal(size=(3, *network.layout.shape)))
        there = np.load(tmp_path / f"{number}.npy")
        assert np.abs(there - here).max() < 1e-4 * max(np.abs(here).max(), 1), path

    problem, network = problem.with_unknown("stiffness"), Network.load(tmp_path / "network.npz")
    case = problem.simulate(0, Stream.TEST, [0])
    beds = network.sample(case.observations[0], 200, np.random.default_rng(0))[:, 0, :15]
    assert np.std(beds.mean(axis=0) - case.coefficients[0, 0, :15]) < np.std(case.coefficients[0, 0, :15]) / 2


def test_the_gpu_script_runs_on_a_bare_machine_and_resumes(tmp_path):
    sizes = ["--nodes=101", "--centres=12", "--runs=128", "--cases=2", "--members=20", "--epochs=2", "--out=run"]
    run_on("jax", BARE, ROOT / "benchmarks" / "gpu.py", *sizes, folder=tmp_path)
    first = pd.read_csv(tmp_path / "run" / "scores.csv")
    assert set(first[first.quantity == "thickness"].method) == {"npi", "npi_paper_cnn"}
    assert json.loads((tmp_path / "run" / "machine.json").read_text())["backend"] == "JAX"
    trained = (tmp_path / "run" / "npi_paper_cnn.npz").stat().st_mtime_ns
    run_on("jax", BARE, ROOT / "benchmarks" / "gpu.py", *sizes, folder=tmp_path)
    assert (tmp_path / "run" / "npi_paper_cnn.npz").stat().st_mtime_ns == trained
    assert pd.read_csv(tmp_path / "run" / "scores.csv").equals(first)


def test_a_brief_run_of_the_gpu_script_gets_its_rows_on_the_results_page(tmp_path):
    sizes = ["--nodes=101", "--centres=12", "--runs=128", "--cases=2", "--epochs=1", "--brief", "--out=run"]
    run_on("jax", BARE, ROOT / "benchmarks" / "gpu.py", *sizes, folder=tmp_path)
    write_results([tmp_path / "run"], tmp_path / "page.md")
    page = (tmp_path / "page.md").read_text(encoding="utf-8")
    assert "| The paper's CNN |" in page and "with JAX" in page
    assert "Thickness" not in page


def test_the_back_end_in_kerass_own_settings_is_used_and_reported(tmp_path):
    pytest.importorskip("jax", reason="needs icelib's jax extra")
    (tmp_path / "keras.json").write_text('{"backend": "jax"}')
    environment = {name: value for name, value in os.environ.items() if name != "KERAS_BACKEND"}
    script = "from icelib.neural import backend; print(backend.backend_name(), *backend.devices())"
    settings = {"KERAS_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment | settings, text=True)
    assert printed.split() == ["JAX", "CPU"]


def test_a_card_that_is_hidden_from_tensorflow_is_no_device(monkeypatch):
    """The card is a mock."""
    from icelib.neural import devices

    monkeypatch.setattr("tensorflow.config.list_physical_devices", lambda kind: ["card"])
    monkeypatch.setattr("tensorflow.config.experimental.get_device_details", lambda card: {})
    for visible, expected in ((["card"], ["CPU", "GPU"]), ([], ["CPU"])):
        monkeypatch.setattr("tensorflow.config.get_visible_devices", lambda kind, cards=visible: cards)
        assert devices() == expected
