"""Every method of a synthetic experiment on the same few test cases."""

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
from icelib.methods.named import run_baseline
from icelib.methods.own import OwnMethod, method_number, run_own
from icelib.methods.stage_two import run_forward, stage_two, with_thickness
from icelib.osse.tally import SCORED_DRAWS, Draws
from icelib.problem import Problem
from icelib.problem.basis import expand_all
from icelib.problem.identity import if_probe_agrees
from icelib.problem.labelling import draws_dataset
from icelib.problem.parts import Cases
from icelib.support.parallel import meanwhile, run_tasks
from icelib.support.presets import Preset
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays, save_arrays
from icelib.support.variables import labelled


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
        summary, result = self.dataset(method, case).map(scores.describe), self.result(method, case)
        unknown = np.full(self.problem.observer.mask.shape[1:], np.nan)  # to a method that is no filter
        mean, spread = result.get("mean", unknown), result.get("spread", unknown)
        by_year = ("year", "distance")
        return summary.assign(filtered_mean=(by_year, mean), filtered_spread=(by_year, spread))

    def summary(self, numbers: Sequence[int]) -> xr.Dataset:
        """Means and intervals by (case, estimator, statistic, distance), the filters' histories, and the truth."""
        problem, methods = self.problem, pd.Index(["prior", *self.cases], name="estimator", dtype=object)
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
