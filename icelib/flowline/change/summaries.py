"""A record's change, and a run's, in a few hundred numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icelib.flowline.change.forcing import PRIOR, Unknowns
from icelib.flowline.change.record import BROAD
from icelib.problem.observations import SPEED, SURFACE
from icelib.problem.trends import polynomials

SETTLED_YEARS = 4  # after the record, through which a plausible forcing keeps the thinning steady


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
        record, detail, filters = self.unknowns.record, self.unknowns.detail, []
        for quantity in (SURFACE, SPEED):
            weights = record.errors[quantity].by_year ** -2
            terms = polynomials(np.isfinite(record.values[quantity]), weights, len(self.unknowns.times))[1:]
            for degree, term in enumerate(terms):
                cells = self._cells(max(3, detail // (4 if degree else 1 + quantity)))
                filters.append((quantity, term.astype(np.float32), cells[:, np.abs(term).sum(axis=0) @ cells > 0]))
        return filters

    @cached_property
    def _reference(self) -> np.ndarray:
        """Taken off first, so that single precision keeps the centimetres."""
        return np.nan_to_num(self.unknowns.record.values).max(axis=1, keepdims=True).astype(np.float32)

    def _of_change(self, series: np.ndarray) -> np.ndarray:
        """From (member, quantity, year, node) values."""
        change = np.nan_to_num(series)
        parts = [np.einsum("myn,yn->mn", change[:, quantity], term) @ cells for quantity, term, cells in self._filters]
        return np.hstack(parts)

    @cached_property
    def _steady_cells(self) -> np.ndarray:
        record = self.unknowns.record
        inland = np.arange(len(record.distance)) <= min(record.section.last, record.fronts.min() - 1)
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
        return np.hstack([self._of_change(visible - self._reference), curvature @ self._steady_cells])

    @cached_property
    def observed(self) -> np.ndarray:
        change = self._of_change(self.unknowns.record.values[None] - self._reference)[0]
        return np.pad(change, (0, self._steady_cells.shape[1]))

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of what separates the observed summaries from those of the true forcing's run."""
        record = self.unknowns.record
        noise = np.empty((count, *record.values.shape), np.float32)
        for quantity in (SURFACE, SPEED):
            walk = np.zeros_like(noise[:, 0, 0])
            for year in range(len(record.years)):
                walk += record.wander(quantity, count, rng)
                noise[:, quantity, year] = walk + record.fresh_error(quantity, year, count, rng)
        pattern = record.pattern(rng, count, BROAD) + 0.5 * record.pattern(rng, count, PRIOR.local)
        unsteadiness = (PRIOR.unsteadiness[0] + PRIOR.unsteadiness[1] * record.thinning) * pattern
        return np.hstack([self._of_change(noise), unsteadiness @ self._steady_cells])
