"""Machines unlike ours, and the commands that start a class. Windows, macOS, network disks and GPUs are mocks."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import ROOT

import icelib
from icelib.cli import main
from icelib.io import catalogue
from icelib.support.folder import run_folder


def python(script, **environment):
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_infer_needs_no_tensorflow():
    script = "import icelib, sys; icelib.infer(icelib.read_flowline(sys.argv[0]), draws=20); print(*sys.modules)"
    loaded = python(script.replace("sys.argv[0]", repr(str(ROOT / "tests" / "format_3" / "flowline.csv"))))
    assert "icelib.tools.pretrained.network" in loaded and not {"keras", "tensorflow"} & set(loaded)


@pytest.mark.slow
def test_an_install_that_cannot_cache_still_imports_its_compiled_code(tmp_path):
    shutil.copytree(Path(icelib.__file__).parent, tmp_path / "icelib", ignore=shutil.ignore_patterns("__pycache__"))
    for marker in (tmp_path / "icelib").rglob("__init__.py"):
        marker.with_name("__pycache__").touch()  # a file in the folder's place stops any user
    (tmp_path / "home").touch()
    blocked = {name: str(tmp_path / "home") for name in ("HOME", "XDG_CACHE_HOME")}
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); "
    script += "import icelib.tools.bedmap.gaussian, icelib.ssa.kernel as k"
    assert python(script + "; print(k.__file__)", **blocked)[0].startswith(str(tmp_path))


def test_a_disk_with_no_locks_is_used_with_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(UserWarning, match="no locks"), run_folder(tmp_path, {"study": "any"}) as folder:
        assert (folder / "settings.json").is_file()


def test_a_file_that_another_program_holds_is_named_and_kept(twin, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    (tmp_path / "line.csv").write_text("mine")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(OSError, match="another program"):
        icelib.write_flowline(twin, tmp_path / "line.csv")
    assert (tmp_path / "line.csv").read_text() == "mine"


def test_shadow_files_are_no_products(tmp_path):
    for name in ("BAS_2004_AIR_BM3.csv", "._BAS_2004_AIR_BM3.csv"):
        (tmp_path / name).write_text("lon,lat,bed\n")
    assert [path.name for path in catalogue.present("picks", tmp_path)] == ["BAS_2004_AIR_BM3.csv"]


@pytest.mark.slow
def test_debug_shows_the_traceback(tmp_path, capsys):
    command = ["infer", str(tmp_path / "absent.csv"), "--out", str(tmp_path / "run")]
    assert main(command) == 1 and "Traceback" not in capsys.readouterr().err
    done = subprocess.run([sys.executable, "-m", "icelib", *command, "--debug"], capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" in done.stderr


@pytest.mark.slow
def test_ctrl_c_ends_a_run_that_would_take_hours():
    script = """
import signal, icelib
signal.signal(signal.SIGINT, signal.default_int_handler)
glacier = icelib.course.synthetic_glacier(801)
icelib.simulate(glacier, 1)
print(flush=True)
icelib.simulate(glacier, 2_000_000, save_every=20_000)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_the_notebooks_are_copied_and_a_students_work_is_kept(tmp_path, capsys):
    (tmp_path / "00_tour.ipynb").write_text("my work")
    for _ in range(2):
        assert main(["notebooks", str(tmp_path), "--no-lab"]) == 0
        assert (tmp_path / "00_tour.ipynb").read_text() == "my work" and not (tmp_path / "00_tour.py").exists()
    assert "Copied 13 notebooks" in capsys.readouterr().out
    assert "](docs/glossary.md)" in (tmp_path / "01_ssa_model.py").read_text(encoding="utf-8")
    assert (tmp_path / "docs" / "glossary.md").is_file()
