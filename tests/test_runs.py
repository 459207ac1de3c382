"""Run folders: the OSSE end to end, interruption, damage, and a cluster."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from conftest import on_two_threads
from results import write_results

import icelib
from icelib.cli import main
from icelib.problem import build_bank
from icelib.support.folder import run_folder
from icelib.support.parallel import meanwhile
from icelib.support.storage import load_arrays, save_arrays

pytestmark = pytest.mark.slow

COMMAND = ["osse", "--preset", "smoke", "--out"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("osse")
    with on_two_threads():
        assert main([*COMMAND, str(folder)]) == 0
    return folder


def assert_same_files(folder, reference, pattern):
    names = sorted(path.relative_to(reference) for path in reference.glob(pattern))
    assert names
    for name in names:
        np.testing.assert_equal(load_arrays(folder / name)[0], load_arrays(reference / name)[0])


def test_osse_scores_every_method_and_the_network_learns(finished):
    table = pd.read_csv(finished / "scores.csv").set_index(["method", "quantity", "region", "metric", "cases"]).value
    assert {"prior", "npi", "aug_enkf", "aug_enkf_paper_start", "aug_enkf_local", "smoother"} == set(
        table.index.levels[0]
    )
    assert table["npi", "bed", "grounded", "rmse", 24] < table["prior", "bed", "grounded", "rmse", 24] / 2
    assert table["npi", "bed", "floating", "rmse", 24] > 0.8 * table["prior", "bed", "floating", "rmse", 24]
    assert 0.9 < table["npi", "friction", "grounded", "coverage95", 24] < 0.99
    assert (
        table["aug_enkf_local", "friction", "grounded", "rmse", 1]
        < table["aug_enkf", "friction", "grounded", "rmse", 1]
    )
    posterior = icelib.read_posterior(finished)
    assert posterior.attrs["synthetic"] == 1 and posterior.thickness.dims == ("member", "distance")


def test_results_page_is_written_from_the_scores(finished, tmp_path):
    write_results([finished], tmp_path / "results.md")
    table = pd.read_csv(finished / "scores.csv")
    value = table.query(
        "method == 'npi' and quantity == 'bed' and region == 'grounded' and metric == 'rmse'"
    ).value.iloc[0]
    assert f"{value:.3g} ±" in (tmp_path / "results.md").read_text(encoding="utf-8")


def test_papers_network_joins_a_finished_run(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    table = icelib.run_osse(preset="smoke", out=folder, paper_cnn=True)
    assert np.isfinite(table[table.method == "npi_paper_cnn"].value).sum() == 24
    assert load_arrays(folder / "paper_network.npz")[1]["architecture"] == "paper"


# The process ends itself, with no clean-up, as soon as it has written a file whose path matches.
DIES_AFTER = """
import os, pathlib, sys
from icelib.cli import main
replace = pathlib.Path.replace
def replace_and_die(scratch, path):
    replace(scratch, path)
    if path.match(sys.argv[1]):
        os._exit(9)
pathlib.Path.replace = replace_and_die
main(sys.argv[2:])
"""


def test_a_killed_run_resumes_to_the_same_results(finished, tmp_path):
    for sign, unfinished in (
        ("bank/0*", "network*"),
        ("network.checkpoint.npz", "network.npz"),
        ("filters/smoother*", "scores.csv"),
    ):
        assert subprocess.run([sys.executable, "-c", DIES_AFTER, sign, *COMMAND, tmp_path]).returncode == 9
        assert not list(tmp_path.glob(unfinished))
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/[!.]*.npz")}
    assert main([*COMMAND, str(tmp_path)]) == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    for pattern in ("bank/*.npz", "network.npz", "filters/*.npz"):
        assert_same_files(tmp_path, finished, pattern)
    assert (tmp_path / "scores.csv").read_text() == (finished / "scores.csv").read_text()


def test_a_cluster_that_loses_a_worker_gives_the_same_results(finished, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    shutil.copy(finished / "settings.json", tmp_path)
    shutil.copy(finished / "network.npz", tmp_path)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        processes, killed = client.run(os.getpid), threading.Event()

        def kill_a_busy_worker():
            for _ in range(6000):
                if busy := [address for address, tasks in client.processing().items() if tasks]:
                    os.kill(processes[busy[0]], signal.SIGTERM)
                    return killed.set()
                time.sleep(0.01)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        assert main([*COMMAND, str(tmp_path), "--scheduler", cluster.scheduler_address]) == 0
    assert killed.is_set()
    assert_same_files(tmp_path, finished, "*/*.npz")


def test_a_damaged_chunk_is_named_and_made_again(problem, finished, tmp_path):
    shutil.copytree(finished / "bank", tmp_path / "bank")
    first, second, _ = sorted((tmp_path / "bank").iterdir())
    content = bytearray(first.read_bytes())
    content[len(content) // 2] ^= 1
    first.write_bytes(content)
    second.write_bytes(content[:1000])
    with pytest.warns(UserWarning, match="damaged") as caught:
        build_bank(problem, 640, tmp_path / "bank", seed=0)
    assert first.name in str(caught[0].message) and second.name in str(caught[1].message)
    assert_same_files(tmp_path, finished, "bank/*.npz")


def test_files_from_a_newer_format_are_refused_and_left_alone(problem, finished, tmp_path, capsys):
    build_bank(problem, 10, tmp_path / "bank", seed=0)
    (chunk,) = (tmp_path / "bank").rglob("*.npz")
    save_arrays(chunk, {}, format_version=99)
    with pytest.raises(ValueError, match=r"format 99.*upgrade icelib"):
        build_bank(problem, 10, tmp_path / "bank", seed=0)
    assert chunk.stat().st_size < 1000
    (tmp_path / "settings.json").write_text(json.dumps({"format_version": 99}))
    assert main([*COMMAND, str(tmp_path)]) == 1
    assert "upgrade icelib" in capsys.readouterr().err
    icelib.read_posterior(finished).assign_attrs(format_version=99).to_netcdf(tmp_path / "posterior.nc")
    with pytest.raises(ValueError, match="upgrade icelib"):
        icelib.read_posterior(tmp_path)


def test_a_full_disk_spoils_nothing(tmp_path, monkeypatch):
    save_arrays(tmp_path / "file.npz", {"a": np.arange(3)})

    def fill_the_disk(file, **_):
        file.write(b"PK half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match=r"file\.npz: No space left on device\. Free some space"):
        save_arrays(tmp_path / "file.npz", {"a": np.arange(4)})
    assert [path.name for path in tmp_path.iterdir()] == ["file.npz"]
    assert len(load_arrays(tmp_path / "file.npz")[0]["a"]) == 3


def test_two_runs_cannot_share_a_folder(tmp_path):
    with run_folder(tmp_path, {}):
        (tmp_path / "settings.json").unlink()  # so that only the lock can refuse
        second = subprocess.run([sys.executable, "-m", "icelib", *COMMAND, tmp_path], capture_output=True, text=True)
    assert second.returncode == 1
    assert second.stderr.startswith("icelib: Another run is using")


def test_other_settings_are_refused_by_name(finished, capsys):
    assert main([*COMMAND, str(finished), "--protocol", "blind"]) == 1
    assert "protocol (published there, blind now)" in capsys.readouterr().err


def test_work_in_the_meantime_runs_beside_the_body_and_its_errors_are_not_lost(monkeypatch):
    monkeypatch.setenv("ICELIB_THREADS", "2")
    begun = threading.Event()

    def fail(_):
        begun.set()
        raise OSError("No space left")

    with pytest.raises(OSError, match="No space"), meanwhile(fail, [0]):
        assert begun.wait(60)
    monkeypatch.setenv("ICELIB_THREADS", "1")
    done, threads = [], threading.active_count()
    with meanwhile(done.append, [0]):
        assert threading.active_count() <= threads
    assert done == []
