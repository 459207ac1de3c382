"""The paper's synthetic comparison of neural posterior inference with ensemble methods."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib import scores
from icelib.filters import Tuning, run_filter, run_smoother
from icelib.problem import Problem, Stream, build_bank, generator
from icelib.problem.basis import expand_all
from icelib.problem.model import Cases, rebedded
from icelib.storage import Arrays, compute_missing, load_arrays, save_dataset
from icelib.studies import tunings
from icelib.studies.diagnostics import Draws, Tally, diagnostics
from icelib.studies.experiment import bed_picks, osse_problem, osse_settings, steady_grounding_line
from icelib.studies.folder import read_scores, run_folder, write_failures, write_scores
from icelib.studies.presets import Preset, get_preset
from icelib.studies.stages import stage_one
from icelib.variables import labelled

if TYPE_CHECKING:
    from icelib.neural import Network

JOINT_METHODS = ("aug_enkf", "aug_enkf_paper_start", "aug_enkf_local", "smoother")
METHODS = ("prior", "npi", *JOINT_METHODS)
TRUTHS = ["true_bed", "true_friction", "true_thickness", "true_grounded"]
SCORED_DRAWS = 200  # for each of the many test cases
PAPER_RUNS = 8192  # more than the paper's CNN can read once in the compact network's time


def run_method(
    method: str, problem: Problem, observations: np.ndarray, members: int, tuning: Tuning, rng: np.random.Generator
) -> Arrays:
    """One ensemble method from the prior: its final coefficients, thickness and count of failed members."""
    prior = problem.draw([rng] * members)
    if method == "smoother":
        return run_smoother(problem, observations, prior, tuning, rng)._asdict()
    from_surface = method == "aug_enkf_paper_start"
    return run_filter(problem, observations, prior, tuning, rng, augmented=True, from_surface=from_surface)._asdict()


def _filter_task(
    problem: Problem, protocol: str, sizes: Preset, seed: int, draws: dict[int, np.ndarray], task: tuple[str, int, int]
) -> Arrays:
    method, case, draw = task
    observations = problem.simulate(seed, Stream.TEST, [case]).observations[0]
    rng = generator(seed, Stream.FILTER, case, METHODS.index(method), draw)
    if method == "npi":
        coefficients = np.repeat(draws[case][[draw]], sizes.state_members, axis=0)
        return run_filter(problem, observations, coefficients, tunings.for_grid(tunings.STATE, sizes), rng)._asdict()
    tuned = {"aug_enkf_local": tunings.LOCAL[protocol], "smoother": tunings.SMOOTHER[protocol]}
    members = sizes.local_members if method in tuned else sizes.joint_members
    return run_method(method, problem, observations, members, tunings.for_grid(tuned.get(method, Tuning()), sizes), rng)


def predict_cases(
    problem: Problem, networks: "dict[str, Network]", count: int, seed: int
) -> tuple[dict[int, xr.Dataset], Callable[[str, int], np.ndarray]]:
    """The last year of each test case that did not fail, and a function from network and case to its output."""
    truths: dict[int, xr.Dataset] = {}
    outputs: dict[tuple[str, int], np.ndarray] = {}
    for start in range(0, count, 64):
        cases = problem.simulate(seed, Stream.TEST, range(start, min(start + 64, count)))
        sound, last = np.flatnonzero(~cases.failed), problem.dataset(cases).isel(year=-1, drop=True)
        truths |= {start + int(index): last.isel(member=index).copy(deep=True) for index in sound}
        for name, network in networks.items():
            outputs |= {
                (name, start + int(i)): row
                for i, row in zip(sound, network.predict(cases.observations[sound]), strict=True)
            }
    return truths, lambda name, case: outputs[name, case]


def score_networks(
    problem: Problem, networks: "dict[str, Network]", count: int, seed: int
) -> tuple[Tally, dict[int, xr.Dataset]]:
    """Scores of the prior and of each named network on `count` test cases, and those cases' truths."""
    truths, output = predict_cases(problem, networks, count, seed)
    prior = expand_all(problem.bases, problem.draw([generator(seed, Stream.PRIOR)] * SCORED_DRAWS))

    def draw(method: str, case: int) -> Draws:
        if method == "prior":
            return prior
        rng = generator(seed, Stream.POSTERIOR, case)
        return expand_all(problem.bases, networks[method].draw(output(method, case), SCORED_DRAWS, rng))

    return Tally.of(("prior", *networks), truths, draw), truths


def _paper_network(
    problem: Problem, default: "Network", sizes: Preset, seed: int, folder: Path, client: Any
) -> "Network":
    bank = build_bank(
        problem, min(sizes.runs, PAPER_RUNS), folder / "paper_bank", seed=seed, pooled=False, client=client
    )
    budget = sum(row["cpu_seconds"] for row in default.history)
    return stage_one(bank, 30, seed, folder / "paper_network.npz", architecture="paper", cpu_seconds=budget)


@dataclasses.dataclass
class _Stored:
    """Each method's results on the cases that the filters ran."""

    problem: Problem
    prior: Cases
    posterior: dict[int, np.ndarray]
    paths: dict[tuple[str, int, int], Path]

    def runs(self, method: str, case: int) -> list[Arrays]:
        return [load_arrays(path)[0] for task, path in self.paths.items() if task[:2] == (method, case)]

    def draws(self, method: str, case: int) -> Draws:
        if method == "prior":
            coefficients, thickness = (
                self.prior.coefficients[~self.prior.failed],
                self.prior.thickness[~self.prior.failed, -1],
            )
        else:
            runs = self.runs(method, case)
            coefficients, thickness = (
                np.concatenate([run[name] for run in runs]) for name in ("coefficients", "thickness")
            )
        if method == "npi":
            thickness = rebedded(self.problem, coefficients, thickness, self.posterior[case]).thickness
            coefficients = self.posterior[case]
        return expand_all(self.problem.bases, coefficients) | {"thickness": thickness}

    def dataset(self, method: str, case: int) -> xr.Dataset:
        fields = {
            name: (("member", "distance"), values.astype(np.float32))
            for name, values in self.draws(method, case).items()
        }
        return labelled(xr.Dataset(fields, coords={"distance": self.problem.glacier.distance}))

    def _summary(self, method: str, case: int) -> xr.Dataset:
        summary, runs = self.dataset(method, case).map(scores.describe), self.runs(method, case)
        mean = spread = np.full(self.problem.observer.mask.shape[1:], np.nan)
        if runs and "mean" in runs[0]:
            means, spreads = (np.array([run[name] for run in runs]) for name in ("mean", "spread"))
            mean, spread = means.mean(axis=0), np.sqrt(means.var(axis=0) + np.mean(spreads**2, axis=0))
        return summary.assign(
            filtered_mean=(("year", "distance"), mean), filtered_spread=(("year", "distance"), spread)
        )

    def comparison(self, numbers: list[int], cases: xr.Dataset) -> xr.Dataset:
        """Means and intervals by (case, estimator, statistic, distance), the filters' histories, and the truth."""
        grid = [[self._summary(method, case) for method in METHODS] for case in numbers]
        combined = xr.concat(
            [xr.concat(row, pd.Index(METHODS, name="estimator", dtype=object)) for row in grid], "case"
        )
        truth = cases.isel(member=slice(len(numbers))).rename(member="case")
        final = {name: truth.isel(year=-1, drop=True)[name.removeprefix("true_")] for name in TRUTHS}
        picks, distance = bed_picks(self.problem.glacier), self.problem.glacier.distance
        at_nodes = np.full(len(distance), np.nan)
        at_nodes[np.round(picks.distance / self.problem.glacier.spacing).astype(int)] = picks.bed
        combined = combined.assign(final).assign(true_history=truth.thickness, bed_picks=("distance", at_nodes))
        return labelled(combined.assign_attrs(synthetic=1))


def run_osse(
    protocol: str = "published",
    *,
    preset: str | Preset = "quick",
    seed: int = 0,
    out: str | Path | None = None,
    paper_cnn: bool = False,
    client: Any = None,
) -> pd.DataFrame:
    """Run the synthetic experiment, or resume it.

    Parameters
    ----------
    protocol
        ``"published"``, ``"blind"`` or ``"altimetry"``; see `osse_problem`.
    preset
        ``"smoke"``, ``"quick"`` or ``"full"``.
    seed
        Sets the bank, the training and the test cases. The glacier is always the same.
    out
        The run folder.
    paper_cnn
        Also train the paper's network, for as much processor time as the compact one took.
    client
        A `dask.distributed.Client` for the simulations and the filters.

    Returns
    -------
    pandas.DataFrame
        The rows of scores.csv, with their standard errors over cases.
    """
    sizes = get_preset(preset)
    with run_folder(out, osse_settings(protocol, sizes, seed)) as folder:
        if (folder / "scores.csv").exists():  # written last, so the run is finished
            table = read_scores(folder)
            if not paper_cnn or "npi_paper_cnn" in set(table.method):
                return table
        problem = osse_problem(protocol, sizes)
        bank = build_bank(problem, sizes.runs, folder / "bank", seed=seed, client=client)
        networks = {"npi": stage_one(bank, sizes.epochs, seed, folder / "network.npz")}
        if paper_cnn:
            networks["npi_paper_cnn"] = _paper_network(problem, networks["npi"], sizes, seed, folder, client)
        many, truths = score_networks(problem, networks, sizes.test_cases, seed)

        numbers = list(truths)[: sizes.filter_cases]
        cases = problem.simulate(seed, Stream.TEST, numbers)
        draws = {
            case: networks["npi"].sample(observations, sizes.draws, generator(seed, Stream.POSTERIOR, case))
            for case, observations in zip(numbers, cases.observations, strict=True)
        }
        tasks = [(method, case, 0) for method in reversed(JOINT_METHODS) for case in numbers]
        tasks += [("npi", case, draw) for case in numbers for draw in range(sizes.parameter_draws)]
        paths = {task: folder / "filters" / "{}-{}-{}.npz".format(*task) for task in tasks}
        leading = {case: values[: sizes.parameter_draws] for case, values in draws.items()}
        compute_missing(
            partial(_filter_task, problem, protocol, sizes, seed, leading), paths, client=client, label="Filtering"
        )
        stored = _Stored(problem, problem.simulate(seed, Stream.PRIOR, range(SCORED_DRAWS)), draws, paths)
        few = Tally.of(METHODS, {case: truths[case] for case in numbers}, stored.draws)

        table = pd.concat([many.table, few.table], ignore_index=True)
        failures = {"bank": bank.failed, "test_cases": sizes.test_cases - len(truths)}
        failures |= {
            m: sum(int(run["failures"]) for case in numbers for run in stored.runs(m, case)) for m in METHODS[1:]
        }
        write_failures(folder, failures)

        summary = diagnostics(few.by_node | many.by_node, problem.glacier.distance, steady_grounding_line(problem))
        comparison = stored.comparison(numbers[:2], problem.dataset(cases))
        first = stored.dataset("npi", numbers[0]).assign(comparison[TRUTHS].isel(case=0, drop=True))
        for name, data in {"diagnostics": summary, "comparison": comparison, "posterior": first}.items():
            save_dataset(folder / f"{name}.nc", data.assign_attrs(synthetic=1, protocol=protocol))
        from icelib.plots.reports import osse_figures

        osse_figures(comparison, summary, networks["npi"].history, folder / "figures")
        write_scores(folder, table)
        return read_scores(folder)
