"""Redraw every figure and table of the paper and its supplement."""

import json
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from icelib import __version__, plots
from icelib.datasets.stored import table_one
from icelib.datasets.thwaites import HOLDOUTS, Site, load_site
from icelib.osse.problem import osse_problem
from icelib.osse.run import run_osse
from icelib.problem.observations import QUANTITIES
from icelib.scores import METHOD_NAMES
from icelib.ssa import simulate
from icelib.support.folder import check_writable, read_scores
from icelib.support.parallel import progress
from icelib.support.presets import get_preset
from icelib.support.randomness import Stream
from icelib.support.storage import keeping_earlier, load_dataset, write_text
from icelib.tools.flowline.inference import calibrate
from icelib.tools.flowline.paper import papers_problem

Figures = Iterator[tuple[str, Figure]]
COUNT = 20
PAPERS_METHODS = ("aug_enkf_paper_start", "npi")


def _diagrams() -> Figures:
    yield "figure_01", plots.diagrams.ice_sheet()
    yield "figure_02", plots.diagrams.state_space()
    yield "figure_03", plots.diagrams.neural_inference()
    yield "figure_07", plots.diagrams.two_stages()


def _experiment(runs: Path, preset: str) -> Figures:
    folder = runs / f"osse-published-{preset}"
    run_osse(preset=preset, out=folder)
    problem = osse_problem("published", preset)
    comparison = load_dataset(folder / "comparison.nc")
    glacier = problem.glacier
    cases = problem.dataset(problem.simulate(0, Stream.BANK, range(2)))
    yield "figure_04", plots.evolution(simulate(glacier, 20, grounding_line="node"), window=(350e3, 480e3))
    yield "figure_05", plots.examples(cases)
    yield "figure_06", plots.missing(cases.isel(member=0).assign_attrs(synthetic=1))
    yield "figure_08", plots.estimates(comparison, "bed", PAPERS_METHODS)
    yield "figure_09", plots.estimates(comparison, "friction", PAPERS_METHODS)
    yield "figure_10", plots.thickness(comparison, PAPERS_METHODS)
    scores = read_scores(folder)
    table = table_one(scores).replace({"Method": METHOD_NAMES}).rename(columns=lambda name: name.replace(": ", "\n"))
    yield (
        "table_1",
        plots.table(table, f"The paper's scores on 10 cases, and ours on {scores.cases.min()} (synthetic)"),
    )
    constants = [
        ("Stiffness before and after spin-up", f"0.4, {glacier.stiffness}", "MPa yr^(1/3)"),
        ("Glen's and the friction exponent", f"3, {glacier.friction_exponent:.3g}", ""),
        ("Accumulation and basal melt", f"{glacier.accumulation}, {glacier.basal_melt}", "m/yr"),
        ("Ice and water density", f"{glacier.ice_density:g}, {glacier.water_density:g}", "kg/m³"),
        ("Longest time step", f"1/{1 / problem.numerics.time_step:.0f}", "yr"),
        ("Grid spacing", f"{glacier.spacing:g}", "m"),
    ]
    yield (
        "table_S1",
        plots.table(pd.DataFrame(constants, columns=["Constant", "Value", "Unit"]), "The synthetic glacier"),
    )


def _thwaites(site: Site, runs: Path, preset: str, source: str) -> Figures:
    line = site.flowline
    holdout = HOLDOUTS[source]
    sizes = get_preset(preset)
    result = calibrate(
        line, holdout=holdout, preset=preset, path="paper", out=runs / f"thwaites-{source}-paper-{preset}"
    )
    survey, problem = papers_problem(line, holdout, sizes)
    simulated, observed = problem.dataset(problem.simulate(0, Stream.BANK, range(3))), survey.dataset()
    offset = xr.Dataset({name: result[f"{name}_discrepancy"] for name in QUANTITIES}).reset_coords(drop=True)
    offset = offset.interp(distance=survey.distance)
    shown = {"distance": survey.distance >= line.distance.values.min()}  # the inflow nodes are no part of the line
    simulated, observed, offset = simulated.isel(shown), observed.isel(shown), offset.isel(shown)
    note = " (synthetic)" if source == "synthetic" else ""
    yield "figure_11", plots.flowline_map(*site)
    yield (
        "figure_12",
        plots.against_simulations(observed - offset, simulated, f"Observations less the discrepancy{note}"),
    )
    yield "figure_13", plots.posterior(result, line, "Posterior by the paper's path")
    yield "figure_14", plots.forecast(result, line)
    yield "figure_15", plots.area(result, line)
    yield "figure_S1", plots.examples(simulated, "Training simulations for the flowline (synthetic)", line.bed)
    yield "figure_S2", plots.against_simulations(observed, simulated, f"Observations and prior simulations{note}")
    yield "figure_S3", plots.misfits(observed - simulated, offset, f"Observed less simulated{note}")


def draw_gallery(out: Path, runs: Path, preset: str, source: str) -> None:
    """Write each figure to `out` as PNG and PDF, running in `runs` whatever has not been run there."""
    check_writable(out)
    site = load_site(source)
    record = out / "figures.json"
    settings = json.dumps({"preset": preset, "source": source, "release": __version__})
    has_same_settings = record.is_file() and record.read_text(encoding="utf-8") == settings
    guard = nullcontext if has_same_settings else keeping_earlier
    record.unlink(missing_ok=True)  # until all the figures are of these settings
    with progress(COUNT, "Drawing") as bar:
        for figures in (_diagrams(), _experiment(runs, preset), _thwaites(site, runs, preset, source)):
            for name, figure in figures:
                for ending in ("png", "pdf"):
                    with guard(path := out / f"{name}.{ending}"):
                        plots.save(figure, path)
                bar.update()
    write_text(record, settings)
