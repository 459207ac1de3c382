"""Could the prior have made these data? They are set among simulations of it, by four statistics."""

import numpy as np
from scipy import linalg

from icelib.problem import SPEED, SURFACE, Problem
from icelib.problem.observations import QUANTITIES
from icelib.problem.pooling import Pooling
from icelib.support.checks import Check, judged, unjudged
from icelib.support.constants import DAYS_PER_YEAR
from icelib.support.parallel import run_tasks
from icelib.support.randomness import Stream

# Half the runs fit the statistics, and the data must not beat the largest values of the rest. So sound data fail in
# 4 cases of 225 at most.
PRIOR_RUNS, FEWEST_SOUND_RUNS, RUNS_EACH = 448, 140, 32
STRETCHES, CELLS_EACH = 25, 4  # along the line
LINEAR_SPEED = 10.0  # m/yr; faster speeds are compared as logarithms
RIDGE = 0.01  # share of each summary's variance, which keeps their covariance regular
FAR = 5.0  # standard deviations from the simulations, beyond which a value is called out
MOSTLY_OUT = 2.0  # a median departure beyond which the whole quantity is out, as after a slip
FEW = 0.05  # share of the values; so few that are far are outliers
DATA_UNITS = {SURFACE: "m", SPEED: "m/yr"}
# For each quantity, the factor that would undo a slip of unit.
SLIPS = {
    SURFACE: {"feet": 0.3048, "kilometres": 1e3, "centimetres": 1e-2},
    SPEED: {
        "metres a day": DAYS_PER_YEAR,
        "metres a second": DAYS_PER_YEAR * 86400,
        "kilometres a year": 1e3,
    },
}


class PriorRuns:
    """Simulations of the prior, as means over cells of the places where there are data."""

    def __init__(self, problem: Problem, observed: np.ndarray, seed: int) -> None:
        self.problem, self.observed = problem, observed
        self.pooling = Pooling.around_centres(np.isfinite(observed), STRETCHES, CELLS_EACH)
        self.quantity, self.year, self.cell = self.pooling.index

        def simulate(start: int) -> tuple[np.ndarray, np.ndarray]:
            cases = problem.simulate(seed, Stream.CHECK, range(start, start + RUNS_EACH))
            return cases.coefficients, self.compressed(cases.observations)[~cases.failed]

        parts = dict(run_tasks(simulate, range(0, PRIOR_RUNS, RUNS_EACH)))
        self.coefficients, self.values = (np.concatenate([parts[start][i] for start in sorted(parts)]) for i in (0, 1))

    def compressed(self, observations: np.ndarray) -> np.ndarray:
        pooled = self.pooling(observations).astype(float)
        return np.where(self.quantity == SPEED, np.arcsinh(pooled / LINEAR_SPEED), pooled)

    @property
    def fitted(self) -> np.ndarray:
        return self.values[: len(self.values) // 2]

    def departures(self, values: np.ndarray) -> np.ndarray:
        """Of `compressed` values from the simulations, in their standard deviations."""
        return (values - self.fitted.mean(axis=0)) / (self.fitted.std(axis=0) + 1e-6)

    def statistics(self, values: np.ndarray) -> np.ndarray:
        """By (case, statistic): the distance of the stretches' means and trends, the largest departure, and each
        quantity's mean departure."""
        _, group = np.unique(2 * (self.cell // CELLS_EACH) + self.quantity, return_inverse=True)
        means = (group == np.arange(group.max() + 1)[:, None]) / np.bincount(group)[:, None]
        summary = np.vstack([means, means * (self.year - (means @ self.year)[group])])
        usual = self.departures(self.fitted) @ summary.T
        size = usual.std(axis=0) + 1e-9
        factor = np.linalg.cholesky(np.cov((usual / size).T) + RIDGE * np.eye(len(size)))

        departures = self.departures(values)
        distance = np.linalg.norm(
            linalg.solve_triangular(factor, (departures @ summary.T / size).T, lower=True), axis=0
        )
        levels = [np.abs(departures[:, self.quantity == index].mean(axis=1)) for index in np.unique(self.quantity)]
        return np.column_stack([distance, np.abs(departures).max(axis=1), *levels])

    def unlikeness(self, values: np.ndarray) -> float:
        """Of `compressed` values: their most extreme statistic, over its largest in the other half of the runs."""
        statistics = self.statistics(np.vstack([self.values[len(self.fitted) :], values]))
        return float(np.max(statistics[-1] / statistics[:-1].max(axis=0)))


def _likely_slip(runs: PriorRuns, quantity: int, departures: np.ndarray) -> str:
    own = runs.quantity == quantity

    def typical(observations: np.ndarray) -> float:
        return float(np.median(np.abs(runs.departures(runs.compressed(observations))[own])))

    unit, factor = min(SLIPS[quantity].items(), key=lambda slip: typical(slip[1] * runs.observed))
    is_all_out = typical(runs.observed) > MOSTLY_OUT
    if is_all_out and typical(factor * runs.observed) < typical(runs.observed) / 3:
        return f"It would fit if it were in {unit}; convert it to {DATA_UNITS[quantity]}."
    is_far = own & (np.abs(departures) > FAR)
    rest = np.where(is_far, runs.fitted.mean(axis=0), runs.compressed(runs.observed))
    if 0 < is_far[own].mean() <= FEW and runs.unlikeness(rest) <= 1:
        return "The rest of the data fit, so it may be a fill value or an outlier; make those NaN."
    offset = np.median((runs.compressed(runs.observed) - runs.fitted.mean(axis=0))[own])
    if is_all_out and quantity == SURFACE and typical(runs.observed - offset) < typical(runs.observed) / 2:
        side = "higher" if offset > 0 else "lower"
        return f"All of it is about {abs(offset):.0f} m {side} than theirs; check the datum and the firn."
    return "The prior or the errors may be too narrow, or the model may lack something that this glacier has."


def _worst_place(runs: PriorRuns, departures: np.ndarray) -> str:
    worst = np.argmax(np.abs(departures))
    quantity, year = runs.quantity[worst], runs.year[worst]
    values = np.where(runs.pooling.cell == runs.cell[worst], runs.observed[quantity, year], np.nan)
    node = np.nanargmax(np.sign(departures[worst]) * values)
    when = f" in {runs.problem.years[year]}" if len(runs.problem.years) > 1 else ""
    return (
        f"The {QUANTITIES[quantity]} is farthest out, at {runs.problem.distance_as_given[node] / 1e3:.1f} km{when}: "
        f"{values[node]:.4g} {DATA_UNITS[quantity]}, which is {abs(departures[worst]):.0f} standard deviations from "
        "the simulations."
    )


def check_prior(runs: PriorRuns) -> Check:
    question = "Could the prior have made these data?"
    if len(runs.values) < FEWEST_SOUND_RUNS:
        finding = f"Only {len(runs.values)} of {PRIOR_RUNS} draws of the prior can be simulated."
        return judged("prior", question, np.inf, False, finding, "Narrow it, or check the glacier's units.")
    if not runs.values.std(axis=0).any():
        return unjudged("prior", question, "Its simulations are all alike.")
    values = runs.compressed(runs.observed)
    ratio = runs.unlikeness(values)
    if ratio <= 1:
        return judged("prior", question, ratio, True, f"They are like {len(runs.values)} simulations of it.", "")
    departures = runs.departures(values)
    quantity = runs.quantity[np.argmax(np.abs(departures))]
    finding = f"The prior could hardly have made these data. {_worst_place(runs, departures)}"
    return judged("prior", question, ratio, False, finding, _likely_slip(runs, quantity, departures))
