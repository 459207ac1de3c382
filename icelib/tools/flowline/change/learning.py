"""Stage one: learn the forcing from simulations of this glacier, given each draw of its state.

Each member has its own draw of the prior and of the data's errors, and seeks the forcing that fits both best. That is
randomised maximum likelihood, whose answers are draws of the posterior. A round simulates the members and small
offsets from them, fits one linear response to the differences, and takes a Gauss-Newton step. Members over other beds
respond otherwise, so it takes several rounds for each member's own run to fit.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.support.profiles import polynomials
from icelib.support.randomness import Purpose, Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays
from icelib.tools.flowline.change import model
from icelib.tools.flowline.change.errors import BROAD, pattern, usual_thinning
from icelib.tools.flowline.change.forcing import PRIOR, Unknowns

SETTLED_YEARS = 4  # after the record, through which a plausible forcing keeps the thinning steady


class Round(NamedTuple):
    likelihood: float  # the share of it that counts
    misfit: float  # the share of what the linear response leaves that counts as error


# These were chosen on the ITS_LIVE line, withheld from 2019, as were the next two.
ROUNDS = (Round(0.02, 1), Round(0.1, 1), Round(0.5, 0.3), *[Round(1, 0.1)] * 2, *[Round(1, 0.03)] * 5)
STEP_SHARE = 0.7  # share of a Gauss-Newton step
NUGGET = 0.1  # share of each summary's error that is the model's own, so that no fine detail is fitted exactly
FITTED_SHARE = 0.9  # share of the runs to which a linear response is fitted
LONGER, SHORTER = 1.5, 0.5  # factors on a member's step, after one that helped or failed
RUNS_PER_FILE = 256
ERROR_DRAWS = 4096


@dataclass(frozen=True, eq=False)
class Summaries:
    """Trends and curvatures, summed over stretches. None depends on a node's mean, which the state has used."""

    unknowns: Unknowns

    def _cells(self, count: int) -> np.ndarray:
        """(node, cell) membership."""
        position = self.unknowns.position
        cell = ((position - position[0]) / np.ptp(position) * count).astype(int).clip(0, count - 1)
        return (cell[:, None] == np.arange(count)).astype(np.float32)

    @cached_property
    def _filters(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        survey = self.unknowns.survey
        detail = self.unknowns.detail
        filters = []
        for quantity in (SURFACE, SPEED):
            weights = self.unknowns.errors[quantity].by_year ** -2
            terms = polynomials(np.isfinite(survey.observations[quantity]), weights, len(self.unknowns.times))[1:]
            for degree, term in enumerate(terms):
                cells = self._cells(max(3, detail // (4 if degree else 1 + quantity)))
                filters.append((quantity, term.astype(np.float32), cells[:, np.abs(term).sum(axis=0) @ cells > 0]))
        return filters

    @cached_property
    def _reference(self) -> np.ndarray:
        """Taken off first, so that single precision keeps the centimetres."""
        return np.nan_to_num(self.unknowns.survey.observations).max(axis=1, keepdims=True).astype(np.float32)

    def _of_change(self, series: np.ndarray) -> np.ndarray:
        """From (member, quantity, year, node) values."""
        change = np.nan_to_num(series)
        parts = [np.einsum("myn,yn->mn", change[:, quantity], term) @ cells for quantity, term, cells in self._filters]
        return np.hstack(parts)

    @cached_property
    def steady_cells(self) -> np.ndarray:
        survey = self.unknowns.survey
        inland = np.arange(len(survey.distance)) <= min(survey.last_grounded, survey.fronts.min() - 1)
        cells = self._cells(max(3, self.unknowns.detail // 2)) * inland[:, None]
        return cells[:, cells.any(axis=0)]

    def of_run(self, visible: np.ndarray, later_surfaces: np.ndarray) -> np.ndarray:
        """A run's change, then how fast its thinning itself changes, through the record and `SETTLED_YEARS` more.

        A glacier that thins today has been forced for years. Forcing drawn at random would instead start with a
        jolt, which a short record could not rule out. So the prior also holds the thinning to be nearly steady.
        """
        surfaces = np.concatenate([visible[:, SURFACE], later_surfaces], axis=1)
        years = np.arange(surfaces.shape[1]) - (surfaces.shape[1] - 1) / 2
        curvature = np.einsum("myn,y->mn", surfaces - surfaces[:, :1], 2 * np.linalg.pinv(np.vander(years, 3))[0])
        return np.hstack([self._of_change(visible - self._reference), curvature @ self.steady_cells])

    @cached_property
    def observed(self) -> np.ndarray:
        change = self._of_change(self.unknowns.survey.observations[None] - self._reference)[0]
        return np.pad(change, (0, self.steady_cells.shape[1]))

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of what separates the observed summaries from those of the true forcing's run."""
        survey = self.unknowns.survey
        noise = np.empty((count, *survey.observations.shape), np.float32)
        for quantity, errors in enumerate(self.unknowns.errors):
            walk = np.zeros_like(noise[:, 0, 0])
            for year in range(len(survey.years)):
                walk += errors.wander(count, rng)
                noise[:, quantity, year] = walk + errors.fresh(year, count, rng)
        shape = pattern(survey, BROAD, count, rng) + 0.5 * pattern(survey, PRIOR.local, count, rng)
        unsteadiness = (PRIOR.unsteadiness[0] + PRIOR.unsteadiness[1] * usual_thinning(survey)) * shape
        return np.hstack([self._of_change(noise), unsteadiness @ self.steady_cells])


def _simulate(mean: Glacier, summaries: Summaries, weights: np.ndarray, start: int) -> Arrays:
    members = np.arange(start, min(start + RUNS_PER_FILE, len(weights)))
    scenario = summaries.unknowns.scenario(weights[members])
    visible, ensemble = model.run_record(mean.subset(members % len(mean.bed)), scenario, summaries.unknowns.survey)
    surfaces = []
    for _ in range(SETTLED_YEARS):
        ensemble = ensemble.next_year(scenario.forcings[-1])
        surfaces.append(ensemble.visible()[:, SURFACE])
    values = summaries.of_run(visible, np.stack(surfaces, axis=1))
    return {"summaries": np.where(ensemble.failed[:, None], np.nan, values)}


def _response(offsets: np.ndarray, differences: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (weight, summary) straight line through some runs, and the covariance of what it leaves."""
    sound = np.isfinite(differences[:, 0])
    if sound.mean() < 0.5:
        raise RuntimeError(
            f"{np.sum(~sound)} of {len(sound)} simulations failed, as happens when the surface has a cliff or "
            "rises downstream. infer needs no run through time."
        )
    differences = differences[sound]
    design = np.column_stack([np.ones(len(offsets)), offsets])[sound]
    fitted = np.linalg.solve(design.T @ design, design.T @ differences)
    # The few runs in which the ice jumps to another state would otherwise blur the response for all.
    oddness = np.mean(((differences - design @ fitted) / scale) ** 2, axis=1)
    design, differences = (values[oddness <= np.quantile(oddness, FITTED_SHARE)] for values in (design, differences))
    fitted = np.linalg.solve(design.T @ design, design.T @ differences)
    unexplained = differences - design @ fitted
    return fitted[1:], unexplained.T @ unexplained / (len(design) - len(fitted))


class Learned(NamedTuple):
    weights: np.ndarray  # (member, weight), one for each draw of the state
    unlikeness: float  # a typical member's misfit to the observed change, over what the errors alone would give
    p_value: float  # the share of the errors' draws that are at least as large
    failed: int


def _error_draws(summaries: Summaries, count: int, seed: int) -> np.ndarray:
    """At least so many (draw, summary) errors."""
    parts = range(count // RUNS_PER_FILE + 1)
    errors = np.vstack([summaries.errors(RUNS_PER_FILE, generator(seed, Stream.TUNING, part)) for part in parts])
    errors += NUGGET * errors.std(axis=0) * generator(seed, Stream.TUNING).standard_normal(errors.shape)
    return errors


def _simulate_round(
    mean: Glacier, summaries: Summaries, weights: np.ndarray, index: int, folder: Path, client: Any
) -> np.ndarray:
    """The (run, summary) values of all these weights. Finished pieces are kept in the folder."""
    starts = range(0, len(weights), RUNS_PER_FILE)
    paths = {start: folder / "bank" / f"round{index}-{start:07d}.npz" for start in starts}
    label = f"Simulating, round {index + 1} of {len(ROUNDS)}"
    compute_missing(partial(_simulate, mean, summaries, weights), paths, client=client, label=label)
    return np.concatenate([load_arrays(path)[0]["summaries"] for path in paths.values()]).astype(float)


class Search:
    """Each member's search for the weights that fit its own draw of the data and its own draw of the prior."""

    def __init__(self, data: np.ndarray, anchors: np.ndarray) -> None:
        self.data = data  # (member, summary)
        self.anchors = anchors  # (member, weight)
        self.best = np.zeros_like(anchors)  # the weights with the least cost so far
        self.best_run = np.full(data.shape, np.nan)  # and their summaries
        self.shares = np.ones((len(anchors), 1))  # of the next Gauss-Newton step

    def _cost(self, weights: np.ndarray, run: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Twice each member's negative log posterior; infinite if its run failed."""
        misfits = self.data - run
        cost = np.sum(misfits @ precision * misfits, axis=1) + np.sum((weights - self.anchors) ** 2, axis=1)
        return np.nan_to_num(cost, nan=np.inf)

    def record(self, weights: np.ndarray, run: np.ndarray, precision: np.ndarray, longest: float) -> None:
        """Keep what helped. A member whose last step made it worse goes back, and will try a shorter one."""
        better = self._cost(weights, run, precision) <= self._cost(self.best, self.best_run, precision)
        self.best[better] = weights[better]
        self.best_run[better] = run[better]
        self.shares = np.where(better[:, None], np.minimum(LONGER * self.shares, longest), SHORTER * self.shares)

    def step(self, response: np.ndarray, precision: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The next weights to try."""
        downhill = np.nan_to_num(self.data - self.best_run) @ precision @ response.T + self.anchors - self.best
        return self.best + self.shares * downhill @ covariance


def learn(mean: Glacier, unknowns: Unknowns, runs: int, seed: int, folder: Path, client: Any = None) -> Learned:
    """Simulate the members and `runs` offsets in each round, keeping finished pieces in `folder`."""
    summaries = Summaries(unknowns)
    count = len(mean.bed)
    size = sum(unknowns.sizes)
    errors = _error_draws(summaries, max(min(2 * runs, ERROR_DRAWS), count), seed)
    error_covariance = errors.T @ errors / len(errors)
    anchors = generator(seed, *Purpose.FORCING_ANCHORS).standard_normal((count, size))
    search = Search(summaries.observed + errors[:count], anchors)

    owners = np.arange(runs) % count  # the member from which each offset starts
    weights = np.zeros((count, size))
    covariance = np.eye(size)  # of the weights' posterior, as far as it is known
    failed = 0
    for index, shares in enumerate(ROUNDS):
        offsets = generator(seed, Stream.BANK, index).standard_normal((runs, size)) @ np.linalg.cholesky(covariance).T
        tried = np.vstack([weights, weights[owners] + offsets])
        simulated = _simulate_round(mean, summaries, tried, index, folder, client)
        failed += int(np.isnan(simulated[:, 0]).sum())

        response, unexplained = _response(offsets, simulated[count:] - simulated[owners], errors.std(axis=0))
        noise = error_covariance / shares.likelihood + shares.misfit * unexplained
        precision = np.linalg.inv(noise + 1e-6 * np.diag(np.diag(noise)))
        covariance = np.linalg.inv(np.eye(size) + response @ precision @ response.T)

        search.record(weights, simulated[:count], precision, STEP_SHARE if shares.likelihood == 1 else 1)
        weights = search.step(response, precision, covariance)

    change = slice(-summaries.steady_cells.shape[1])
    misfits = summaries.observed - search.best_run
    return Learned(search.best, *_unlikeness(misfits[:, change], errors[:, change]), failed)


def _unlikeness(misfits: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The size of a typical member's misfit, over that of a typical error; and its p-value."""
    observed, by_chance = (np.sqrt(np.mean((part / errors.std(axis=0)) ** 2, axis=1)) for part in (misfits, errors))
    typical = np.nanmedian(observed)
    return float(typical / np.median(by_chance)), float((1 + np.sum(by_chance >= typical)) / (1 + len(by_chance)))
