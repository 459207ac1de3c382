"""Every method of a synthetic experiment on the same test cases, and their scores there."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from icelib import scores
from icelib.filters.enkf import DivergedError
from icelib.methods.estimation import OwnMethod, method_number, run_baseline, run_own
from icelib.methods.stage_two import run_forward, stage_two, with_thickness
from icelib.problem import Problem
from icelib.problem.basis import draws_dataset, expand_all
from icelib.problem.forward import Cases
from icelib.problem.identity import if_probe_agrees
from icelib.support.parallel import meanwhile, run_tasks
from icelib.support.presets import Preset
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays, save_arrays
from icelib.support.variables import labelled

Draws = dict[str, np.ndarray]
BINS = 20
SCORED_DRAWS = 200  # for each of the many test cases


@dataclass
class Tally:
    """Scores by case, and each method's (case, quantity, statistic, node) squared errors, variances and ranks."""

    rows: list[dict[str, Any]]
    by_node: dict[str, list[np.ndarray]]

    @classmethod
    def of(cls, methods: Sequence[str], truths: Mapping[int, xr.Dataset], draw: Callable[[str, int], Draws]) -> "Tally":
        """Score `draw(method, case)` against each case's truth in its last year."""

        def assess(task: tuple[str, int]) -> tuple[list[dict[str, Any]], np.ndarray]:
            draws = draw(*task)
            truth = truths[task[1]]
            grounded = truth.grounded.values
            rows = []
            by_node = []
            for name, values in draws.items():
                true = truth[name].values
                rows += scores.score_draws(values, true, grounded, method=task[0], quantity=name)
                if name != "thickness":
                    ranked = values[: (len(values) + 1) // BINS * BINS - 1]  # so that each bin holds as many ranks
                    ranks = np.where(grounded, scores.ranks(ranked, true), np.nan)
                    by_node.append([(values.mean(axis=0) - true) ** 2, values.var(axis=0, ddof=1), ranks])
            return rows, np.array(by_node, np.float32)

        tasks = [(method, case) for method in methods for case in truths]
        results = dict(run_tasks(assess, tasks, label="Scoring"))
        by_node = {method: [results[method, case][1] for case in truths] for method in methods}
        return cls([row for task in tasks for row in results[task][0]], by_node)

    @property
    def table(self) -> pd.DataFrame:
        return scores.summarise(self.rows)


def diagnostics(
    by_node: Mapping[str, list[np.ndarray]],
    distance: np.ndarray,
    grounding_line: float,
    unknowns: Sequence[str] = ("bed", "friction"),
) -> xr.Dataset:
    """Error and spread along the line, rank histograms, and coverage by nominal level."""
    edges = np.linspace(0, 1, BINS + 1)
    stacks = [np.array(cases) for cases in by_node.values()]
    along = np.sqrt([stack[:, :, :2].mean(axis=0) for stack in stacks])
    counts = np.array([[np.histogram(ranks, edges)[0] for ranks in stack[:, :, 2].swapaxes(0, 1)] for stack in stacks])
    inside = np.cumsum(counts[..., BINS // 2 :] + counts[..., BINS // 2 - 1 :: -1], axis=-1)

    coverage = inside / np.maximum(inside[..., -1:], 1)

    # The usual level lies between two of the histogram's, so it is counted apart.
    offsets = [np.abs(stack[:, :, 2] - 0.5) for stack in stacks]
    usual = [np.sum(some < 0.475, axis=(0, 2)) / np.maximum(np.isfinite(some).sum(axis=(0, 2)), 1) for some in offsets]
    coverage, levels = np.insert(coverage, -1, usual, axis=-1), np.insert(edges[2::2], -1, 0.95)

    def variable(last: str, values: np.ndarray, name: str, units: str = "1") -> tuple[Any, ...]:
        return ("estimator", "quantity", last), values, {"long_name": name, "units": units}

    variables = {
        "error": variable("distance", along[:, :, 0], "root mean square error of the mean", "as the quantity"),
        "spread": variable("distance", along[:, :, 1], "root mean variance of the draws", "as the quantity"),
        "ranks": variable("rank", counts, "grounded nodes by the rank of the truth"),
        "coverage": variable("level", coverage, "share of grounded nodes inside the central interval"),
        "cases": ("estimator", [len(stack) for stack in stacks], {"long_name": "test cases", "units": "1"}),
    }
    # Not "method", which xarray reserves as an argument of sel.
    coordinates = {"estimator": list(by_node), "quantity": list(unknowns), "distance": distance, "level": levels}
    return labelled(xr.Dataset(variables, coordinates, {"synthetic": 1, "grounding_line": grounding_line}))


class Task(NamedTuple):
    method: str
    case: int


@dataclass
class Comparison:
    """Each method's results on some test cases.

    Those of icelib's methods are kept in a folder. A user's method may have changed unseen, so it runs again.
    """

    problem: Problem
    sizes: Preset
    seed: int
    folder: Path
    cases: Mapping[str, Sequence[int]]  # of each method, but the prior
    posterior: dict[int, np.ndarray] = field(default_factory=dict)  # the network's coefficients, by case
    functions: Mapping[str, OwnMethod] = field(default_factory=dict)  # the user's own methods, by name
    own_results: dict[Task, Arrays] = field(default_factory=dict)

    def _tasks_of(self, methods: Iterable[str]) -> list[Task]:
        return [Task(method, case) for method in methods for case in self.cases[method]]

    def _stored_tasks(self) -> list[Task]:
        slowest_first = reversed(list(self.cases))
        return self._tasks_of(method for method in slowest_first if method not in self.functions)

    def _path(self, task: Task) -> Path:
        return self.folder / f"{task.method}-{task.case}.npz"

    def _compute(self, task: Task) -> Arrays:
        observations = self.problem.simulate(self.seed, Stream.TEST, [task.case]).observations[0]
        rng = generator(self.seed, Stream.FILTER, task.case, method_number(task.method), 0)
        if task.method == "npi":
            count = SCORED_DRAWS if self.problem.process_noise is None else None  # each one that is fitted costs runs
            return stage_two(self.problem, observations, self.posterior[task.case][:count], self.sizes, rng)
        draws = SCORED_DRAWS if task.method == "gauss_newton" else 0
        try:
            if task.method in self.functions:
                coefficients = run_own(self.functions[task.method], self.problem, observations, SCORED_DRAWS, rng)
                result = with_thickness(self.problem, observations, coefficients, self.sizes, rng)
                if not len(result["coefficients"]):
                    raise DivergedError(f"None of the draws of {task.method} can be simulated.")
                return result
            return run_baseline(task.method, self.problem, observations, self.sizes, draws, rng)
        except DivergedError:  # it has learned nothing, so it is scored as the prior, and counted
            return run_forward(self.problem, self.problem.draw([rng] * SCORED_DRAWS), rng) | {
                "converged": np.array(False)
            }

    def baselines_meanwhile(self) -> AbstractContextManager[None]:
        """Run the methods that need no network on idle threads. `run` later does whatever is left."""
        tasks = [task for task in self._stored_tasks() if task.method != "npi" and not self._path(task).exists()]
        return meanwhile(lambda task: save_arrays(self._path(task), self._compute(task)), tasks)

    def run(self, client: Any) -> None:
        """Compute whatever the folder lacks."""
        paths = {task: self._path(task) for task in self._stored_tasks()}
        compute: Callable[[Task], Arrays] = self._compute
        if client is not None:
            compute = partial(if_probe_agrees, self.problem, self.problem.probe(), compute)
        compute_missing(compute, paths, client=client, label="Estimating")
        # In this process, since a worker may hold an older copy of their module, and a method has no probe.
        self.own_results = dict(run_tasks(self._compute, self._tasks_of(self.functions), label="Your methods"))

    def result(self, method: str, case: int) -> Arrays:
        """The `coefficients` and the last `thickness` of a method's draws, with whatever else it recorded."""
        if method == "prior":
            sound = ~self.prior.failed
            return {"coefficients": self.prior.coefficients[sound], "thickness": self.prior.thickness[sound, -1]}
        task = Task(method, case)
        return self.own_results[task] if method in self.functions else load_arrays(self._path(task))[0]

    def failures(self) -> dict[str, int]:
        """Each method's count of failed members, and of cases in which it diverged or did not converge."""
        counts = {}
        for method, cases in self.cases.items():
            runs = [self.result(method, case) for case in cases]
            counts[method] = sum(int(run["failures"]) for run in runs)
            if stuck := sum(not run.get("converged", True) for run in runs):
                counts[f"{method}_unconverged"] = stuck
        return counts

    @cached_property
    def prior(self) -> Cases:
        return self.problem.simulate(self.seed, Stream.PRIOR, range(SCORED_DRAWS))

    def draws(self, method: str, case: int) -> Draws:
        result = self.result(method, case)
        return expand_all(self.problem.bases, result["coefficients"]) | {"thickness": result["thickness"]}

    def coefficients(self, method: str, case: int) -> xr.DataArray:
        return draws_dataset(self.problem.bases, self.result(method, case)["coefficients"]).coefficients

    def dataset(self, method: str, case: int) -> xr.Dataset:
        draws = self.draws(method, case)
        fields = {name: (("member", "distance"), values.astype(np.float32)) for name, values in draws.items()}
        return labelled(xr.Dataset(fields, coords={"distance": self.problem.glacier.distance}))

    def _describe(self, method: str, case: int) -> xr.Dataset:
        summary = self.dataset(method, case).map(scores.describe)
        result = self.result(method, case)
        unknown = np.full(self.problem.observer.mask.shape[1:], np.nan)  # to a method that is no filter
        mean, spread = result.get("mean", unknown), result.get("spread", unknown)
        by_year = ("year", "distance")
        return summary.assign(filtered_mean=(by_year, mean), filtered_spread=(by_year, spread))

    def summary(self, numbers: Sequence[int]) -> xr.Dataset:
        """Means and intervals by (case, estimator, statistic, distance), the filters' histories, and the truth."""
        problem = self.problem
        methods = pd.Index(["prior", *self.cases], name="estimator", dtype=object)
        by_case = [xr.concat([self._describe(method, case) for method in methods], methods) for case in numbers]
        truth = problem.dataset(problem.simulate(self.seed, Stream.TEST, numbers)).rename(member="case")
        names = [*(basis.label for basis in problem.bases), "thickness", "grounded"]
        final = {f"true_{name}": truth[name] for name in names}
        final = {name: values.isel(year=-1, drop=True, missing_dims="ignore") for name, values in final.items()}

        at_nodes = np.full(len(problem.glacier.distance), np.nan)
        if problem.picks is not None:
            nodes = np.abs(problem.picks.distance[:, None] - problem.glacier.distance).argmin(axis=1)
            at_nodes[nodes] = problem.picks.bed
        combined = xr.concat(by_case, "case").assign(final)
        combined = combined.assign(true_history=truth.thickness, bed_picks=("distance", at_nodes))
        return labelled(combined.assign_attrs(synthetic=1))
