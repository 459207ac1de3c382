"""The steps of a flowline's calibration, from a problem to draws on the model's grid."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from icelib.filters import Tuning, run_filter, run_smoother
from icelib.filters.enkf import DivergedError, Filtered
from icelib.filters.gauss_newton import gauss_newton
from icelib.flowline import discrepancy, forecast
from icelib.flowline.bed_prior import roughened
from icelib.flowline.problem import Approach, filtering_problem
from icelib.flowline.survey import Survey
from icelib.problem import Problem, Stream, generator
from icelib.problem.model import rebedded, visible
from icelib.problem.observations import SPEED, SURFACE, Pooling
from icelib.problem.priors import GaussianPrior
from icelib.runs.presets import Preset
from icelib.ssa import Glacier
from icelib.storage import Arrays, compute_missing, load_arrays


def first_round(problem: Problem, observations: np.ndarray, seed: int) -> Arrays:
    """Fit half of the likelihood, by doubling the variance of every error. `second_problem` holds the other half.

    The bed keeps its prior here. A mode-seeking fit bends it to absorb noise in the starting surface.
    """
    halved = problem.replace(observer=problem.observer.scaled(np.sqrt(2)))
    prior = GaussianPrior.joined([part for part in problem.priors if isinstance(part, GaussianPrior)])
    pooling = Pooling.at_most(problem.observer.mask, problem.bases[0].count, 4000)
    fit, misfit = gauss_newton(
        halved, observations, prior, pooling, generator(seed, Stream.TUNING), held=problem.bases[0].count
    )
    return {"mean": fit.mean, "factor": fit.factor, "misfit": np.array(2 * misfit)}


def second_problem(problem: Problem, fit: Arrays) -> Problem:
    """The first round as the prior, and the other half of the likelihood: together the data count once."""
    return problem.replace(
        priors=(GaussianPrior(fit["mean"], fit["factor"]),), observer=problem.observer.scaled(np.sqrt(2))
    )


def with_prior_bed(draws: np.ndarray, fit: Arrays, rng: np.random.Generator) -> np.ndarray:
    """Give each draw a fresh bed from its prior, and move its other fields with the bed as the first round would.

    With the width unknown the dynamics say little of the bed, and on twins the network's update of it did harm.
    """
    points, count = draws.reshape(len(draws), -1), draws.shape[-1]
    following = fit["factor"][:, :count]
    standard = np.linalg.solve(following[:count], (points - fit["mean"])[:, :count].T).T
    return (points + (rng.standard_normal(standard.shape) - standard) @ following.T).reshape(draws.shape)


def smooth(problem: Problem, observations: np.ndarray, scale: float, members: int, seed: int) -> Arrays:
    """The second round by the ensemble smoother, as a check on the network."""
    rng = generator(seed, Stream.FILTER)
    tuning = Tuning(half_width=3 * scale, passes=2, stride=max(1, observations[SURFACE].size // 1000))
    return run_smoother(problem, observations, problem.draw([rng] * members), tuning, rng)._asdict()


class Run(NamedTuple):
    """An ensemble in the last observed year, and what it foretells of the withheld one."""

    glacier: Glacier
    forecast: np.ndarray | None  # (member, quantity, node)
    failures: int


@dataclass(frozen=True, eq=False)
class Estimation:
    """A flowline's problem with its discrepancy, ready for stage two and the forecasts."""

    problem: Problem
    survey: Survey
    approach: Approach
    discrepancy: np.ndarray  # (quantity, node)
    lead: int  # years from the last observed to the withheld one, or 0
    seed: int

    @classmethod
    def of(cls, problem: Problem, survey: Survey, approach: Approach, lead: int, runs: int, seed: int) -> "Estimation":
        """Find the discrepancy: from `runs` prior runs as the paper does, unless a second round makes that needless."""
        if approach.second_round:
            offset = discrepancy.roughness_discrepancy(survey)
        else:
            offset = discrepancy.spline_discrepancy(survey, discrepancy.prior_mean(problem, runs, seed))
        return cls(problem, survey, approach, offset, lead, seed)

    @property
    def adjusted(self) -> np.ndarray:
        """The observations less the discrepancy."""
        return self.survey.observations - self.discrepancy[:, None]

    def _filter_draw(self, draws: np.ndarray, members: int, index: int) -> Arrays:
        problem, coefficients = filtering_problem(self.problem, self.survey, self.approach), draws[[index]]
        if self.approach.second_round:
            width = forecast.balanced(problem.realise(coefficients), self.survey, self.survey.surface_rate).width[0]
            problem, coefficients = problem.with_known("width", width, coefficients)
        stride = max(1, round(self.survey.scale / problem.glacier.spacing))
        tuning = Tuning(half_width=10 * self.survey.scale, stride=stride)
        rng = generator(self.seed, Stream.FILTER, index)
        try:
            result = run_filter(problem, self.adjusted, np.repeat(coefficients, members, axis=0), tuning, rng)
        except DivergedError:
            return {"failures": np.array(members)}
        return result._replace(coefficients=np.repeat(draws[[index]], members, axis=0))._asdict()

    def stage_two(
        self, draws: np.ndarray, sizes: Preset, folder: Path, client: Any = None
    ) -> tuple[list[Filtered], int]:
        """Thickness filters for the first few draws, less any that diverge, and the count of failed members."""
        paths = {index: folder / f"npi-{index}.npz" for index in range(sizes.parameter_draws)}
        task = partial(self._filter_draw, draws[: len(paths)], sizes.state_members)
        compute_missing(task, paths, client=client, label="Filtering")
        runs = [load_arrays(path)[0] for path in paths.values()]
        if not any("thickness" in run for run in runs):
            raise DivergedError("Every filter diverged: the draws do not fit the observations. Use the balanced path.")
        return [Filtered(**run) for run in runs if "thickness" in run], sum(int(run["failures"]) for run in runs)

    def free_run(self, draws: np.ndarray, *, balance: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The paper's forecast, with no filter: the (member, year, node) thickness, and the forecast."""
        glacier, failed = self.problem.start(draws)
        if balance:
            glacier = forecast.balanced(
                glacier, self.survey, forecast.future_rates(self.survey, len(draws), self._rng(3))
            )
        history = self.problem.advance(glacier, len(self.problem.years) - 1 + self.lead)
        history.thickness[failed] = np.nan
        if not self.lead:
            return history.thickness, None
        modelled = visible(glacier, history)[~(failed | history.failed), :, -1]
        return history.thickness, forecast.paper_forecast(self.problem, modelled, self.discrepancy, self._rng(0))

    def roughened(self, beds: np.ndarray) -> np.ndarray:
        """Draws of the bed with the detail that the basis cannot hold. The paper adds none."""
        if not self.approach.surface_relief:
            return beds
        return roughened(self.survey, self.problem.bases[0], beds, self._rng(2))

    def _rng(self, index: int) -> np.random.Generator:
        return generator(self.seed, Stream.FORECAST, index)

    def from_filter(self, draws: np.ndarray, filters: list[Filtered]) -> Run:
        """The last observed year for every draw, and a forecast that starts there."""
        problem, rng = filtering_problem(self.problem, self.survey, self.approach), self._rng(1)
        sources = np.concatenate([run.coefficients for run in filters])
        thickness = np.concatenate([run.thickness for run in filters])
        even = rebedded(problem, sources, thickness, draws)
        final = problem.filled_to(even.replace(bed=self.roughened(even.bed)), even.surface_of(even.thickness))
        if self.approach.second_round:
            rates = forecast.future_rates(self.survey, len(draws), rng)
            start = final = forecast.balanced(final, self.survey, rates)
        else:  # with nothing to balance it, a surface laid over another bed would start with a shock
            kept = rng.choice(len(sources), min(len(draws), len(sources)), replace=False)
            start = problem.realise(sources[kept]).replace(thickness=thickness[kept])
        if not self.lead:
            return Run(final, None, 0)
        history = problem.advance(start, self.lead, problem.noise_patterns([rng] * len(start.thickness), self.lead))
        modelled = visible(start, history)[~history.failed]
        if self.approach.second_round:
            fitted = np.mean([run.fitted for run in filters], axis=0)
            values = self._anchored(modelled, fitted, rates[~history.failed], rng)
        else:
            values = forecast.paper_forecast(problem, modelled[:, :, -1], self.discrepancy, rng)
        return Run(final, values, history.failed.sum())

    def _anchored(
        self, modelled: np.ndarray, fitted: np.ndarray, rates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The model's change, added to the last analysis and to a discrepancy tracked through the observed years."""
        survey = self.survey
        nodes = survey.scale / self.problem.glacier.spacing
        # Detail finer than the ice is thick comes from the model settling, not from the glacier.
        change = (modelled[:, :, -1] - modelled[:, :, 0])[..., survey.grounded]
        values = np.tile(fitted[:, -1], (len(modelled), 1, 1))
        values[..., survey.grounded] += ndimage.gaussian_filter1d(change, 2 * nodes)
        blind = np.argmax(np.isfinite(survey.observations[SURFACE, ::-1]).any(axis=1))  # years since the last surface
        if blind:  # unfiltered, the model's thinning fades, so the observed rate bridges those years
            values[:, SURFACE] += fitted[SURFACE, -1 - blind] + blind * rates - fitted[SURFACE, -1]
        else:  # the members' speeds differ by more than the data allow, but their surfaces' spread is the filter's
            values[:, SURFACE] += modelled[:, SURFACE, 0] - modelled[:, SURFACE, 0].mean(axis=0)
        for quantity in (SURFACE, SPEED):
            misfits = survey.observations[quantity] - fitted[quantity]
            level, drift, errors = discrepancy.tracked_discrepancy(misfits, 4 * nodes)
            drift = self.lead * drift * (quantity == SPEED)  # balancing has already given the surface its trend
            values[:, quantity] += (
                level + drift + forecast.forecast_errors(survey, quantity, errors, drift, len(values), rng)
            )
        return values
