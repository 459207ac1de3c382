"""Stage one: learn the forcing from simulations of this glacier, given each draw of its state.

The same data need another forcing over another bed, so every draw of the state has its own centre, and all share one
spread. A round simulates offsets from those centres and fits the difference that an offset makes. Asked about the
difference between the observations and a centre's own run, the fit then moves that centre. The early rounds are
Gauss-Newton steps on a growing share of the likelihood, which bring the simulations near the data. The last takes the
rest of the likelihood, so the data count once.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icelib.flowline.change import model
from icelib.flowline.change.errors import BROAD, pattern, usual_thinning
from icelib.flowline.change.forcing import PRIOR, Unknowns
from icelib.problem import Stream, generator
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.resemblance import Resemblance, distances
from icelib.problem.trends import polynomials
from icelib.ssa import Glacier
from icelib.storage import Arrays, compute_missing, load_arrays

SETTLED_YEARS = 4  # after the record, through which a plausible forcing keeps the thinning steady
SHARES = (0.02, 0.1, 0.25, 0.75)  # of the likelihood: in all after each early round, and then the rest
USUAL = 0.9  # share of the runs to which a linear response is fitted
CHUNK = 256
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
        survey, detail, filters = self.unknowns.survey, self.unknowns.detail, []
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
    members = np.arange(start, min(start + CHUNK, len(weights)))
    scenario = summaries.unknowns.scenario(weights[members])
    visible, ensemble = model.run(mean.subset(members % len(mean.bed)), scenario, summaries.unknowns.survey)
    surfaces = []
    for _ in range(SETTLED_YEARS):
        ensemble = ensemble.next_year(scenario.forcings[-1])
        surfaces.append(ensemble.visible()[:, SURFACE])
    values = summaries.of_run(visible, np.stack(surfaces, axis=1))
    return {"summaries": np.where(ensemble.failed[:, None], np.nan, values)}


class Update(NamedTuple):
    """What differences in the summaries say of the offsets, if the two are jointly Gaussian."""

    gain: np.ndarray  # (summary, weight)
    bias: np.ndarray  # the mean difference, which a curved response makes
    root: np.ndarray  # of the covariance that remains

    @classmethod
    def fit(cls, offsets: np.ndarray, differences: np.ndarray, errors: np.ndarray, prior: np.ndarray) -> "Update":
        """Given the offsets' `prior` precision. What the straight-line response leaves counts as more error."""
        design = np.column_stack([np.ones(len(offsets)), offsets])
        fitted = np.linalg.solve(design.T @ design, design.T @ differences)
        # The few runs in which the ice jumps to another state would otherwise blur the response for all.
        oddness = np.mean(((differences - design @ fitted) / errors.std(axis=0)) ** 2, axis=1)
        design, differences = (values[oddness <= np.quantile(oddness, USUAL)] for values in (design, differences))
        fitted = np.linalg.solve(design.T @ design, design.T @ differences)
        bias, response, unexplained = fitted[0], fitted[1:], differences - design @ fitted
        noise = unexplained.T @ unexplained / (len(design) - len(fitted)) + errors.T @ errors / len(errors)
        weighted = np.linalg.solve(noise + 1e-6 * np.diag(np.diag(noise)), response.T)
        covariance = np.linalg.inv(prior + response @ weighted)
        return cls(weighted @ covariance, bias, np.linalg.cholesky(covariance))

    def __call__(self, differences: np.ndarray) -> np.ndarray:
        return (differences - self.bias) @ self.gain


class Learned(NamedTuple):
    weights: np.ndarray  # (member, weight), one for each draw of the state
    likeness: Resemblance  # of the observed change to the prior's
    failed: int


def learn(mean: Glacier, unknowns: Unknowns, runs: int, seed: int, folder: Path, client: Any = None) -> Learned:
    """Simulate `runs` members in the last round and half as many in each other, keeping finished pieces in `folder`."""
    summaries, draws, size, failed = Summaries(unknowns), len(mean.bed), sum(unknowns.sizes), 0
    centres, root = np.zeros((draws, size)), np.eye(size)
    errors = np.vstack(
        [
            summaries.errors(CHUNK, generator(seed, Stream.TUNING, part))
            for part in range(min(runs, ERROR_DRAWS) // CHUNK + 1)
        ]
    )
    for index, share in enumerate(SHARES):
        last, rng = index == len(SHARES) - 1, generator(seed, Stream.BANK, index)
        offsets = rng.standard_normal((runs if last else max(runs // 2, 6 * size), size))
        owners = np.arange(len(offsets)) % draws
        weights = np.vstack([centres, centres[owners] + offsets @ root.T])
        paths = {start: folder / "bank" / f"round{index}-{start:07d}.npz" for start in range(0, len(weights), CHUNK)}
        label = f"Simulating, round {index + 1} of {len(SHARES)}"
        compute_missing(partial(_simulate, mean, summaries, weights), paths, client=client, label=label)
        simulated = np.concatenate([load_arrays(path)[0]["summaries"] for path in paths.values()]).astype(float)

        differences = simulated[draws:] - simulated[owners]
        sound = np.isfinite(differences[:, 0])
        failed += int(np.isnan(simulated[:, 0]).sum())
        if sound.mean() < 0.5:
            raise RuntimeError(
                f"{np.sum(~sound)} of {len(sound)} simulations failed, as happens when the surface has a cliff or "
                "rises downstream. infer needs no run through time."
            )
        if index == 0:  # these runs know nothing of the observed change
            noisy = simulated[draws:][sound] + rng.choice(errors, sound.sum())
            change = slice(-summaries.steady_cells.shape[1])
            likeness = distances(noisy[:, change], summaries.observed[change])
        offsets, differences = offsets[sound], differences[sound]
        misfits = np.nan_to_num(summaries.observed - simulated[:draws])  # a centre whose run failed stays where it is
        # An early round weighs its data against the first prior, so that it forgets the errors of those before it.
        update = Update.fit(offsets, differences, errors / np.sqrt(share), np.eye(size) if last else root.T @ root)
        pull = 0 if last else centres @ root @ update.root @ update.root.T
        centres += (update(misfits) - pull) @ root.T
        root = root @ update.root

    white = generator(seed, Stream.POSTERIOR, 2).standard_normal(centres.shape)
    return Learned(centres + white @ root.T, likeness, failed)
