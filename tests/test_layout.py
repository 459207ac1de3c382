"""The direction of the package's imports, what they load, and the examples in its docstrings."""

import ast
import doctest
import inspect
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT

import icelib

PACKAGE = ROOT / "icelib"
CORE = ["support", "scores", "ssa", "problem", "filters", "neural", "methods"]
PARTS = [*CORE, "io", "plots", "osse", "tools", "datasets", "course", "cli"]  # each may import those before it


@cache
def imports():
    """For each of icelib's modules, those of the others that it imports anywhere."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    found = {}
    for module, path in paths.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        homes = {name if name in paths else name.rpartition(".")[0] for name in names}
        found[module] = {home for home in homes if home.startswith("icelib.")}
    return found


def test_a_part_imports_only_those_before_it():
    for module, imported in imports().items():
        if (part := module.split(".")[1]) not in ("__init__", "__main__"):
            assert {name.split(".")[1] for name in imported} <= set(PARTS[: PARTS.index(part) + 1]), module


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) >= len(imports())


def loaded_after(statement):
    script = f"import sys, icelib; {statement}; print(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.slow
def test_the_bed_map_loads_neither_the_flowline_code_nor_the_solver():
    assert not loaded_after("import icelib.tools.bedmap.report") & {"icelib.tools.flowline", "icelib.ssa", "numba"}


@pytest.mark.slow
def test_importing_icelib_loads_no_library_yet_reaches_its_parts():
    assert not loaded_after("pass") & {"numpy", "xarray"}
    reach = "icelib.plots.section, icelib.scores.crps, icelib.problem.Problem, icelib.filters.analyse"
    assert "keras" not in loaded_after(
        f"{reach}, icelib.io.products.racmo, icelib.course.preset, icelib.plots.diagrams"
    )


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
