"""The package's rooms, the direction of its imports, its names and its docstrings."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT

import icelib

PACKAGE = ROOT / "icelib"
ROOMS = re.findall(
    r"\w+", " ".join(re.findall(r"(?m)^\| (`.+?`) \|", (ROOT / "docs" / "contributing.md").read_text("utf-8")))
)
DOCUMENTED = {
    "scores": "interval describe ranks crps score_draws summarise overview readable grounding_line end_of",
    "io.products": "velocity velocity_grids grounded_height shelf_melt racmo topography bedmap_points",
    "io.datums": "above_geoid",
    "io.sampling": "place_picks",
    "io.tracing": "flow_band_width",
    "io.vectors": "read_outlines read_path grounding_position",
    "plots.diagrams": "steps",
    "plots.explore": "sliders picks browse",
}
EXPORTING = ["", ".problem", ".filters", ".neural", ".course", ".datasets", ".plots"]


@cache
def sources():
    return {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def rooms_imported_by(room):
    found = set()
    for path, tree in sources().items():
        if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == room:
            for node in ast.walk(tree):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("icelib"):
                    found |= {f"{node.module}.{alias.name}".split(".")[1] for alias in node.names}
    return found - {room}


def test_the_manual_lists_every_room():
    present = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in sources()}
    assert sorted(ROOMS) == sorted(present - {"__init__", "__main__"})


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_those_before_it(room):
    assert rooms_imported_by(room) <= set(ROOMS[: ROOMS.index(room)])


def loaded_after(statement):
    script = f"import sys, icelib; {statement}; print(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.slow
def test_the_bed_map_loads_neither_the_flowline_code_nor_the_solver():
    assert not loaded_after("import icelib.bedmap.report") & {"icelib.flowline", "icelib.ssa", "numba"}


@pytest.mark.slow
def test_importing_icelib_loads_no_library_yet_reaches_its_parts():
    assert not loaded_after("pass") & {"numpy", "xarray"}
    reach = "icelib.plots.section, icelib.scores.crps, icelib.problem.Problem, icelib.filters.analyse"
    assert "keras" not in loaded_after(
        f"{reach}, icelib.io.products.racmo, icelib.course.preset, icelib.plots.diagrams"
    )


def public():
    names = {f"icelib{part}": import_module(f"icelib{part}").__all__ for part in EXPORTING}
    names |= {f"icelib.{module}": text.split() for module, text in DOCUMENTED.items()}
    things = {f"{module}.{name}": getattr(import_module(module), name) for module in names for name in names[module]}
    return {name: thing for name, thing in things.items() if callable(thing) and not name.endswith("Stream")}


def test_every_public_parameter_is_documented():
    missing = []
    for name, thing in public().items():
        entries = re.findall(r"^([*\w, ]+)\n    \S", inspect.getdoc(thing), re.MULTILINE)
        documented = set(re.findall(r"\w+", " ".join(entries)))
        missing += [
            f"{name}({parameter})" for parameter in inspect.signature(thing).parameters if parameter not in documented
        ]
    assert missing == []


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", icelib.__all__)
@pytest.mark.slow
def test_each_top_level_example_runs(name, runs, monkeypatch):
    monkeypatch.chdir(runs)
    monkeypatch.setenv("ICELIB_RUNS", str(runs))
    names = {"icelib": icelib, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(icelib, name)), names, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
def test_a_result_shows_its_bed_and_other_data_sets_are_left_alone(twin):
    from IPython.core.interactiveshell import InteractiveShell

    html = InteractiveShell.instance().display_formatter.formatters["text/html"]
    try:
        result = icelib.infer(twin, draws=40)
        assert type(result) is xr.Dataset and html(result).startswith("<img")
        assert xr.Dataset not in html.type_printers and "<img" not in html(twin)
    finally:
        InteractiveShell.clear_instance()
