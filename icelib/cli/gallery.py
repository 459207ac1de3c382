"""Redraw the figures and tables of the paper and its supplement, and run only what those need."""

import json
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from icelib import __version__, plots
from icelib.datasets.stored import table_one
from icelib.datasets.thwaites import HOLDOUTS, Site, load_site
from icelib.osse.problem import osse_problem
from icelib.osse.run import run_osse
from icelib.problem import Problem
from icelib.problem.observations import QUANTITIES
from icelib.scores import METHOD_NAMES
from icelib.ssa import simulate
from icelib.support.folder import check_writable, read_scores, write_json
from icelib.support.parallel import progress
from icelib.support.presets import get_preset
from icelib.support.randomness import Stream
from icelib.support.storage import keeping_earlier, load_dataset
from icelib.tools.flowline.inference import calibrate
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.paper import papers_problem, with_discrepancy

PAPERS_METHODS = ("aug_enkf_paper_start", "npi")
NEAR_THE_GROUNDING_LINE = (350e3, 480e3)  # m


class Posed(NamedTuple):
    survey: Survey
    problem: Problem

    def on_the_line(self, data: xr.Dataset) -> xr.Dataset:
        """Without the inflow nodes, which are no part of it."""
        return data.isel(distance=self.survey.distance >= self.survey.rows.min())


@dataclass
class Study:
    """What the figures show. Each part is computed when a figure first asks for it."""

    runs: Path
    preset: str
    source: str

    @cached_property
    def problem(self) -> Problem:
        return osse_problem("published", self.preset)

    @cached_property
    def cases(self) -> xr.Dataset:
        return self.problem.dataset(self.problem.simulate(0, Stream.BANK, range(2)))

    @cached_property
    def experiment(self) -> Path:
        """The folder of a finished experiment, or else of one that runs only the paper's two methods."""
        whole = self.runs / f"osse-published-{self.preset}"
        if (whole / "scores.csv").exists():
            with suppress(ValueError):  # it has other settings
                run_osse(preset=self.preset, out=whole)
                return whole
        folder = whole.with_name(f"{whole.name}-figures")
        run_osse(methods=PAPERS_METHODS, preset=self.preset, out=folder)
        return folder

    @cached_property
    def comparison(self) -> xr.Dataset:
        return load_dataset(self.experiment / "comparison.nc")

    @cached_property
    def site(self) -> Site:
        return load_site(self.source)

    @cached_property
    def posed(self) -> Posed:
        return Posed(*papers_problem(self.site.flowline, HOLDOUTS[self.source], get_preset(self.preset)))

    @cached_property
    def observed(self) -> xr.Dataset:
        return self.posed.on_the_line(self.posed.survey.dataset())

    @cached_property
    def simulated(self) -> xr.Dataset:
        problem = self.posed.problem
        return self.posed.on_the_line(problem.dataset(problem.simulate(0, Stream.BANK, range(3))))

    @cached_property
    def discrepancy(self) -> xr.Dataset:
        survey, problem = self.posed
        _, offsets = with_discrepancy(problem, survey, get_preset(self.preset).draws, seed=0)
        profiles = {name: ("distance", offset) for name, offset in zip(QUANTITIES, offsets, strict=True)}
        return self.posed.on_the_line(xr.Dataset(profiles, {"distance": survey.distance}))

    @cached_property
    def calibration(self) -> tuple[xr.Dataset, xr.Dataset]:
        """The result of the paper's path, and its flowline."""
        line = self.site.flowline
        folder = self.runs / f"thwaites-{self.source}-paper-{self.preset}"
        return calibrate(line, holdout=HOLDOUTS[self.source], preset=self.preset, path="paper", out=folder), line

    def titled(self, title: str) -> str:
        return f"{title} (synthetic)" if self.source == "synthetic" else title


def _softening(study: Study) -> Figure:
    return plots.evolution(simulate(study.problem.glacier, 20, grounding_line="node"), window=NEAR_THE_GROUNDING_LINE)


def _scores(study: Study) -> Figure:
    scores = read_scores(study.experiment)
    table = table_one(scores).replace({"Method": METHOD_NAMES}).rename(columns=lambda name: name.replace(": ", "\n"))
    return plots.table(table, f"The paper's scores on 10 cases, and ours on {scores.cases.min()} (synthetic)")


def _constants(study: Study) -> Figure:
    glacier = study.problem.glacier
    rows = [
        ("Stiffness before and after spin-up", f"0.4, {glacier.stiffness}", "MPa yr^(1/3)"),
        ("Glen's and the friction exponent", f"3, {glacier.friction_exponent:.3g}", ""),
        ("Accumulation and basal melt", f"{glacier.accumulation}, {glacier.basal_melt}", "m/yr"),
        ("Ice and water density", f"{glacier.ice_density:g}, {glacier.water_density:g}", "kg/m³"),
        ("Longest time step", f"1/{1 / study.problem.numerics.time_step:.0f}", "yr"),
        ("Grid spacing", f"{glacier.spacing:g}", "m"),
    ]
    return plots.table(pd.DataFrame(rows, columns=["Constant", "Value", "Unit"]), "The synthetic glacier")


FIGURES: dict[str, Callable[[Study], Figure]] = {
    "figure_01": lambda _: plots.diagrams.ice_sheet(),
    "figure_02": lambda _: plots.diagrams.state_space(),
    "figure_03": lambda _: plots.diagrams.neural_inference(),
    "figure_04": _softening,
    "figure_05": lambda study: plots.examples(study.cases),
    "figure_06": lambda study: plots.missing(study.cases.isel(member=0)),
    "figure_07": lambda _: plots.diagrams.two_stages(),
    "table_S1": _constants,
    "figure_11": lambda study: plots.flowline_map(*study.site),  # early, so that a failed download costs no training
    "figure_08": lambda study: plots.estimates(study.comparison, "bed", PAPERS_METHODS),
    "figure_09": lambda study: plots.estimates(study.comparison, "friction", PAPERS_METHODS),
    "figure_10": lambda study: plots.thickness(study.comparison, PAPERS_METHODS),
    "table_1": _scores,
    "figure_12": lambda study: plots.against_simulations(
        study.observed - study.discrepancy, study.simulated, study.titled("Observations less the discrepancy")
    ),
    "figure_13": lambda study: plots.posterior(*study.calibration, "Posterior by the paper's path"),
    "figure_14": lambda study: plots.forecast(*study.calibration),
    "figure_15": lambda study: plots.area(*study.calibration),
    "figure_S1": lambda study: plots.examples(
        study.simulated, "Training simulations for the flowline (synthetic)", study.site.flowline.bed
    ),
    "figure_S2": lambda study: plots.against_simulations(
        study.observed, study.simulated, study.titled("Observations and prior simulations")
    ),
    "figure_S3": lambda study: plots.misfits(
        study.observed - study.simulated, study.discrepancy, study.titled("Observed less simulated")
    ),
}


def _file_name(given: str) -> str:
    """As in figure_04 for 4, and figure_S1 for s1."""
    kind, _, number = given.lower().rpartition("_")
    name = f"table_{number.upper()}" if kind == "table" else f"{kind or 'figure'}_{number.upper():0>2}"
    if name not in FIGURES:
        raise ValueError(f"The paper has no figure {given!r}; choose among 1 to 15, S1 to S3, table_1 and table_S1.")
    return name


def draw_gallery(out: Path, runs: Path, preset: str, source: str, only: Sequence[str] | None = None) -> None:
    """Write each figure to `out` as PNG and PDF, running in `runs` whatever has not been run there."""
    wanted = set(map(_file_name, only or FIGURES))
    check_writable(out)
    study = Study(runs, preset, source)
    settings = {"preset": preset, "source": source, "release": __version__}
    record = out / "figures.json"  # each figure's settings; one that had others is kept
    drawn_with = json.loads(record.read_text(encoding="utf-8")) if record.is_file() else {}
    with progress(len(wanted), "Drawing") as bar:
        for name in (name for name in FIGURES if name in wanted):
            figure = FIGURES[name](study)
            guard = nullcontext if drawn_with.pop(name, None) == settings else keeping_earlier
            write_json(record, drawn_with)
            for ending in ("png", "pdf"):
                with guard(path := out / f"{name}.{ending}"):
                    plots.save(figure, path)
            drawn_with[name] = settings
            write_json(record, drawn_with)
            bar.update()
