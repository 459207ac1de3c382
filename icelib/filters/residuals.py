"""A problem with no process noise as least squares: standard normal unknowns in, standard normal residuals out."""

import numpy as np

from icelib.filters.enkf import DivergedError
from icelib.problem.model import Problem
from icelib.problem.pooling import Pooling
from icelib.support.parallel import on_threads

MOST_OBSERVED_CELLS = 2000  # along the line; observations are averaged only on a grid that is twice as fine
RUNS_AT_ONCE = 32


class Residuals:
    """The model less the first years' observations, in units of their errors, given rows of coefficients."""

    def __init__(self, problem: Problem, observations: np.ndarray, years: int) -> None:
        self.problem, self.years, self.failures = problem, years, 0
        self.observer, seen = problem.observer.first_years(years), observations[:, :years]
        stride = max(1, len(problem.glacier.distance) // MOST_OBSERVED_CELLS)
        self.pooling = Pooling.by_stride(self.observer.mask & np.isfinite(seen), stride)
        self.observed = self.pooling(seen).astype(np.float32)

    def _modelled(self, rows: np.ndarray) -> np.ndarray:
        return self.problem.run(self.problem.from_rows(rows), years=self.years - 1).observations

    def centre_on(self, row: np.ndarray) -> np.ndarray:
        """Size the errors by the model at this point, and return its residuals. The noisy data would bias them."""
        modelled = self._modelled(row[None])[0]
        if np.isnan(modelled).any():
            raise DivergedError("The solver fails where the search starts; check the glacier and the prior's mean.")
        self.whiten = self.observer.whitener(self.pooling, modelled)
        return self.whiten(self.pooling(modelled) - self.observed)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """By (member, observation), and NaN for a member whose run fails."""
        residuals = np.empty((len(rows), len(self.observed)))

        def run(start: int) -> None:
            some = slice(start, start + RUNS_AT_ONCE)
            residuals[some] = self.whiten(self.pooling(self._modelled(rows[some])) - self.observed)

        list(on_threads(run, range(0, len(rows), RUNS_AT_ONCE)))
        self.failures += int(np.isnan(residuals).any(axis=1).sum())
        return residuals
