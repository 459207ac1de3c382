"""The checks of `estimate`. Could the prior have made these data? Do the draws fit them, and did the method work?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from icelib import scores
from icelib.problem import SPEED, SURFACE, Problem
from icelib.problem.forward import Cases
from icelib.problem.observations import LEAST_VARIANCE, QUANTITIES, Pooling
from icelib.support.checks import FEWEST_FOR_INTERVALS, Check, judged, unjudged
from icelib.support.parallel import run_tasks
from icelib.support.randomness import Stream
from icelib.support.units import DAYS_PER_YEAR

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

PREDICTIONS = 96  # draws that are run forward; the data are the worst fitted of 97 in about one sound case of 100
LEAST_SHARE = 0.85  # of the data; intervals that hold so many pass, even if chance would explain less
MOST_MISS = 2.5  # times a draw's squared miss of its own data; it then misses the real ones by twice the errors
TESTED_COEFFICIENTS = 63  # for a collapse; with their centre they fill whole blocks of the solver
COLLAPSED_SPREAD = 0.5  # share of the least standard deviation that the data allow
MOST_COLLAPSED = 0.2  # share of the coefficients
INFORMATION_CELLS = 400  # along the line, in which the data's information is counted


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


class Predicted(NamedTuple):
    intervals: np.ndarray  # (statistic, quantity, year, node): the low end of the 95 %, the mean and the high end
    checks: list[Check]


def _predictions(problem: Problem, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Two (member, quantity, year, node) sets of data that the draws might give, less the draws that fail."""
    rngs = rng.spawn(len(draws))

    def predict(start: int) -> list[list[np.ndarray]]:
        some = slice(start, start + RUNS_EACH)

        def run() -> Cases:
            return problem.run(draws[some], problem.noise_patterns(rngs[some], len(problem.years) - 1))

        first = run()
        second = first if problem.process_noise is None else run()
        return [
            [problem.observer.observe(cases.observations[member], rngs[some][member]) for cases in (first, second)]
            for member in np.flatnonzero(~(first.failed | second.failed))
        ]

    parts = dict(run_tasks(predict, range(0, len(draws), RUNS_EACH)))
    pairs = [pair for start in sorted(parts) for pair in parts[start]]
    return np.reshape(pairs, (-1, 2, *problem.observer.mask.shape)).swapaxes(0, 1)


def _check_misses(observed: np.ndarray, predicted: np.ndarray, again: np.ndarray) -> Check:
    """Whether each draw comes as near to the data as to other data of its own, as a true posterior's draw does.

    Draws that are far too wide hold the data in their intervals, and so pass the checks of the fit.
    """
    findings = []
    worst = 0.0
    passed = True
    for index, name in enumerate(QUANTITIES):
        if not (known := np.isfinite(observed[index])).any():
            continue
        first = predicted[:, index][:, known]
        by_chance = (again[:, index][:, known] - first) ** 2
        scale = by_chance.mean(axis=0) + LEAST_VARIANCE
        # Medians over the data, since a few places at the grounding line would rule a mean.
        own_misses = np.median(by_chance / scale, axis=1)
        misses = np.median((observed[index][known] - first) ** 2 / scale, axis=1)
        usual = max(np.median(own_misses), LEAST_VARIANCE)
        typical = np.median(misses) / usual
        passed &= typical <= max(MOST_MISS, own_misses.max() / usual)
        # A prediction has errors of its own, which are half of what two sets of data differ by.
        times = np.sqrt(max(2 * typical - 1, 0))
        findings.append(f"the {name} by {times:.1f}")
        worst = max(worst, times)
    finding = f"A typical draw misses {' and '.join(findings)} times the errors."
    advice = "So the draws have learned too little, or the problem cannot fit these data; try another method."
    return judged("each_fit", "Does each draw fit the data?", worst, passed, finding, advice)


def check_fit(problem: Problem, observed: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator) -> Predicted:
    """The draws' predictions of the data, with fresh errors; whether they hold them; and whether each comes near."""
    draws = coefficients[np.linspace(0, len(coefficients) - 1, PREDICTIONS).round().astype(int)]
    predicted, again = _predictions(problem, draws, rng)
    if len(predicted) < FEWEST_FOR_INTERVALS:
        reason = f"Only {len(predicted)} of {PREDICTIONS} draws can be run forward."
        check = judged("fit", "Do the draws fit the data?", 0, False, reason, "They are not those of a glacier.")
        return Predicted(np.full((3, *observed.shape), np.nan), [check])

    low, high = scores.interval(predicted)
    checks = []
    for index, name in enumerate(QUANTITIES):
        if not (known := np.isfinite(observed[index])).any():
            continue
        values = np.concatenate([observed[None, index], predicted[:, index]])[:, known]
        shares = np.mean((low[index][known] <= values) & (values <= high[index][known]), axis=1)
        # Correlated errors make that share vary, so it is set beside the predictions' own.
        share = shares[0]
        by_chance = shares[1:].min()
        finding = f"Run forward, the draws' 95 % intervals hold {share:.0%} of the observed {name}."
        advice = "The data are more precise than the draws can follow, or the method failed; see plots.predictions."
        passed = share >= min(LEAST_SHARE, by_chance)
        checks.append(judged(f"{name}_fit", f"Do the draws fit the {name}?", share, passed, finding, advice))
    checks.append(_check_misses(observed, predicted, again))
    return Predicted(np.array([low, predicted.mean(axis=0), high]), checks)


def _least_spreads(
    problem: Problem, observed: np.ndarray, centre: np.ndarray, prior_rows: np.ndarray, tested: np.ndarray
) -> np.ndarray:
    """The standard deviation of each tested coefficient, were all the others and the process noise known.

    No posterior can be narrower. It takes one run for each, in which that coefficient alone is moved.
    """
    spreads = prior_rows.std(axis=0) + 1e-30
    standard = (prior_rows - prior_rows.mean(axis=0)) / spreads
    precision = np.linalg.inv(standard.T @ standard / len(standard) + 1e-6 * np.eye(len(spreads)))
    steps = (spreads / np.sqrt(np.diag(precision)))[tested]
    rows = np.repeat(centre[None], len(tested) + 1, axis=0)
    rows[np.arange(len(tested)) + 1, tested] += steps
    modelled = problem.run(problem.from_rows(rows)).observations
    if np.isnan(modelled[0]).any():
        return np.full(len(tested), np.nan)
    pooling = Pooling.by_stride(np.isfinite(observed), max(1, observed.shape[-1] // INFORMATION_CELLS))
    responses = problem.observer.whitener(pooling, modelled[0])(pooling(modelled[1:] - modelled[0]))
    return steps / np.sqrt(1 + np.sum(responses**2, axis=1))


def check_spread(problem: Problem, observed: np.ndarray, coefficients: np.ndarray, prior: np.ndarray) -> Check:
    """Whether the draws are as wide as the data leave them, given (member, field, function) draws of the prior."""
    question = "Did the ensemble keep its spread?"
    if len(coefficients) < FEWEST_FOR_INTERVALS:
        return unjudged("spread", question, "There are too few draws to tell.")
    rows = problem.as_rows(coefficients).astype(float)
    tested = np.unique(np.linspace(0, rows.shape[1] - 1, TESTED_COEFFICIENTS).round().astype(int))
    least = _least_spreads(problem, observed, rows.mean(axis=0), problem.as_rows(prior), tested)
    if np.isnan(least).all():
        return unjudged("spread", question, "The draws' mean cannot be simulated.")
    share = np.mean(rows.std(axis=0)[tested] < COLLAPSED_SPREAD * least - 1e-20)
    finding = f"{share:.0%} of the coefficients have under half the least spread that these data allow."
    advice = "So the ensemble has collapsed, and its intervals are too narrow; localise it, or give it more members."
    return judged("spread", question, share, share <= MOST_COLLAPSED, finding, advice)


def check_search(facts: dict[str, float]) -> Iterator[Check]:
    """Of Gauss-Newton, given its `steps`, its `misfit` and whether it `converged`."""
    if "converged" in facts:
        outcome = "converged" if facts["converged"] else "did not converge"
        finding = f"Gauss-Newton {outcome} in {facts['steps']} steps. Its misfit is {facts['misfit']:.3g}; 1 is right."
        advice = (
            "The draws are too sure of themselves. The observations may be of another problem, or this one too far "
            "from linear."
        )
        yield judged("converged", "Did the search converge?", facts["misfit"], facts["converged"], finding, advice)
