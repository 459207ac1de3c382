"""Figures draw in the user's axes and style, and the gallery runs only what is asked for. All data are synthetic."""

import inspect

import matplotlib
import matplotlib.style
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TINY
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import icelib
from icelib import course, plots
from icelib.cli import gallery, main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
TALK = {"figure.figsize": (16, 9), "font.size": 20, "lines.linewidth": 4}


@pytest.fixture(scope="module")
def calls(twin, tmp_path_factory):
    """For each function, its arguments and how many axes it needs."""
    result = icelib.calibrate(twin, holdout=2019, preset=TINY)
    folder = tmp_path_factory.mktemp("osse")
    problem = icelib.osse_problem("altimetry", "smoke", years=3)
    icelib.run_osse(problem, methods=["aug_enkf"], preset="smoke", out=folder)
    comparison, diagnostics = (xr.load_dataset(folder / f"{name}.nc") for name in ("comparison", "diagnostics"))
    cases = course.test_cases(problem, 3)
    simulated = problem.dataset(cases)
    first = simulated.isel(member=0)
    files = icelib.datasets.example_files()
    bounds = (-1530e3, -425e3, -1385e3, -395e3)
    bed = icelib.map_bed(files["bedmachine"], vx=files["velocity"], picks=files["picks"], bounds=bounds, spacing=3000)
    placed = twin.assign_coords(x=bounds[0] + twin.distance / 4, y=bounds[1] + twin.distance / 10)
    return {
        "against_simulations": ((first, simulated, "A"), 6),
        "area": ((result, twin), 2),
        "bed_draws": ((bed,), 3),
        "bed_map": ((bed,), 2),
        "calibration": ((diagnostics,), 4),
        "collapse": (({"npi": np.ones(3)}, {"npi": np.ones(3)}, "A"), 1),
        "curves": (({"bed": twin.bed_reference}, "bed", "A"), 1),
        "ensemble": ((simulated, "A"), 2),
        "error_and_spread": ((diagnostics,), 2),
        "estimates": ((comparison, "bed", ["aug_enkf"]), 1),
        "evolution": ((icelib.simulate(problem.glacier, 2),), 2),
        "examples": ((simulated,), 8),
        "flowline": ((twin,), 3),
        "flowline_map": ((placed, bed.surface), 2),
        "forcing": ((result,), 3),
        "forecast": ((result, twin), 4),
        "learning_curve": (([{"training": 1.0, "validation": 2.0}],), 1),
        "mass_residual": ((bed,), 2),
        "misfits": ((simulated[["surface", "speed"]], first.isel(year=0), "A"), 6),
        "missing": ((first,), 2),
        "next_flight": ((bed,), 1),
        "posterior": ((result, twin), 4),
        "predictions": ((icelib.estimate(problem, cases.observations[0], "prior", draws=40),), 4),
        "projections": (({"A": icelib.project(result, 2)},), 2),
        "radar": ((result, twin, "A"), 1),
        "section": ((result, twin), 3),
        "skill": ((course.scores_by_lead(result, twin),), 4),
        "table": ((pd.DataFrame({"a": [1]}), "A"), 1),
        "thickness": ((comparison,), 4),
        "world": ((icelib.datasets.world_flowlines(2),), 4),
    }


FIGURES = [
    name
    for name in plots.__all__
    if inspect.isfunction(getattr(plots, name)) and inspect.signature(getattr(plots, name)).return_annotation is Figure
]


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_is_drawn_in_the_given_axes_and_in_no_others(calls, name):
    arguments, count = calls[name]
    page = Figure()
    *given, other = page.subplots(count + 1)
    before = [len(panel.get_children()) for panel in given]
    assert getattr(plots, name)(*arguments, axes=given) is page
    assert all(len(panel.get_children()) > empty for panel, empty in zip(given, before, strict=True))
    assert not other.has_data() and not page.legends and not page.get_suptitle()
    with pytest.raises(ValueError, match=f"needs {count} axes"):
        getattr(plots, name)(*arguments, axes=[*given, other])


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_follows_the_style(calls, name):
    with matplotlib.style.context(["dark_background", TALK]):
        figure = getattr(plots, name)(*calls[name][0])
    assert figure.get_size_inches().tolist() == [16, 9] and to_rgb(figure.get_facecolor()) == (0, 0, 0)
    lines = [line for panel in figure.axes for line in panel.lines]
    assert all(line.get_linewidth() > 2 and sum(to_rgb(line.get_color())) > 0.7 for line in lines)


def test_a_methods_colour_can_be_changed(calls, monkeypatch):
    monkeypatch.setitem(plots.COLOURS, "npi", "#123456")
    assert "#123456" in {line.get_color() for line in plots.section(*calls["section"][0]).axes[1].lines}


def test_the_first_figures_need_no_run_and_no_download(tmp_path, monkeypatch, capsys):
    for name in ("run_osse", "calibrate", "load_site"):
        monkeypatch.delattr(gallery, name)
    command = ["figures", "--preset", "smoke", "--out", str(tmp_path), "--only"]
    assert main([*command, *"1234567", "table_s1"]) == 0 and main([*command, "figure_04"]) == 0
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {*(f"figure_0{n}" for n in range(1, 8)), "table_S1"}
    assert main([*command, "4", "16"]) == 1 and "no figure '16'" in capsys.readouterr().err


def test_the_gallery_uses_a_finished_experiment_and_else_runs_two_methods(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(gallery, "run_osse", lambda methods=None, **_: asked.append(methods))
    whole = tmp_path / "osse-published-smoke"
    assert gallery.Study(tmp_path, "smoke", "synthetic").experiment != whole
    whole.mkdir()
    (whole / "scores.csv").touch()
    assert gallery.Study(tmp_path, "smoke", "synthetic").experiment == whole
    assert asked == [("aug_enkf_paper_start", "npi"), None]
