"""Stage one: learn the forcing from simulations of this glacier.

Every round simulates the same members, fits their weights to summaries of their change, and moves each member by
the difference between the fit at the observed summaries and at its own. The rounds share the likelihood between them,
so the data count once. The early fits are linear, and bring the simulations near the data; the last is a network.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from icelib.flowline.change import model
from icelib.flowline.change.forcing import Unknowns
from icelib.flowline.change.record import BROAD, Record
from icelib.flowline.checks import Resemblance, distances
from icelib.problem import Stream, generator
from icelib.problem.observations import SPEED, SURFACE
from icelib.ssa import Glacier
from icelib.storage import Arrays, compute_missing, load_arrays

SHARES = (0.1, 0.25, 0.65)  # of the likelihood, in each round
CHUNK = 256
SETTLED_YEARS = 4  # after the record, through which a plausible forcing keeps the thinning steady
STEADINESS = (0.008, 0.04)  # m/yr each year, plus this share of the rate: it may change by a half in about ten years


def _polynomials(known: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """(degree, year, node) filters for each node's trend, curvature and so on, over the years that it has."""
    times = np.linspace(-1, 1, len(known))[:, None]
    weights, basis = weights[:, None] * known, list[np.ndarray]()
    for power in range(degree + 1):
        term = times**power * known
        for earlier in basis:
            term = term - earlier * np.sum(weights * earlier * term, axis=0)
        norm = np.sqrt(np.sum(weights * term**2, axis=0))
        basis.append(term / np.where(norm > 1e-6, norm, np.inf))
    return np.array(basis[1:]) * weights


@dataclass(frozen=True, eq=False)
class Summaries:
    """A record's change in a few hundred numbers. None depends on a node's mean, which the state has used."""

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
            terms = _polynomials(np.isfinite(record.values[quantity]), weights, len(self.unknowns.times))
            for degree, term in enumerate(terms):
                cells = self._cells(max(3, detail // (4 if degree else 1 + quantity)))
                filters.append((quantity, term.astype(np.float32), cells[:, np.abs(term).sum(axis=0) @ cells > 0]))
        return filters

    def of_change(self, series: np.ndarray) -> np.ndarray:
        """From (member, quantity, year, node) values."""
        change = np.nan_to_num(series - np.nan_to_num(self.unknowns.record.values).max(axis=1, keepdims=True))
        parts = [np.einsum("myn,yn->mn", change[:, quantity], term) @ cells for quantity, term, cells in self._filters]
        return np.hstack(parts)

    def of_unsteadiness(self, surfaces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """How fast each member's thinning changes, plus as much as is plausible. The prior takes it to be zero.

        A glacier that thins today has been forced for years. Forcing drawn at random would instead start with a
        jolt, and a short record could not rule that out.
        """
        record, years = self.unknowns.record, surfaces.shape[1]
        curvature = 2 * np.linalg.pinv(np.vander(np.arange(years) - (years - 1) / 2, 3))[0]
        found = np.einsum("myn,y->mn", surfaces - surfaces[:, :1], curvature)
        pattern = record.pattern(rng, len(found), BROAD) + 0.5 * record.pattern(rng, len(found), 3)
        steady = np.arange(found.shape[1]) <= min(record.section.last, record.fronts.min() - 1)
        cells = self._cells(max(3, self.unknowns.detail // 2)) * steady[:, None]
        return (found + (STEADINESS[0] + STEADINESS[1] * record.thinning) * pattern) @ cells[:, cells.any(axis=0)]


def with_errors(visible: np.ndarray, record: Record, rng: np.random.Generator) -> np.ndarray:
    """Noise-free (member, quantity, year, node) runs as they would be observed."""
    seen = visible.copy()
    for quantity in (SURFACE, SPEED):
        walk = np.zeros_like(seen[:, 0, 0])
        for year in range(seen.shape[2]):
            walk += record.wander(quantity, len(seen), rng)
            seen[:, quantity, year] += walk + record.fresh_error(quantity, year, len(seen), rng)
    return seen


def _simulate(state: Glacier, summaries: Summaries, weights: np.ndarray, rng_key: tuple[int, int], start: int) -> Arrays:
    members = np.arange(start, min(start + CHUNK, len(weights)))
    record, rng = summaries.unknowns.record, generator(rng_key[0], Stream.BANK, rng_key[1], start)
    scenario = summaries.unknowns.scenario(weights[members])
    run = model.run(model.first_year(state.subset(members % len(state.bed)), scenario, record), scenario, record)
    after = model.run_on(run.last, scenario.forcings[-1], None, SETTLED_YEARS, rng)
    surfaces = np.concatenate([run.visible[:, SURFACE], *(e.visible()[:, None, SURFACE] for e in after)], axis=1)
    change = summaries.of_change(with_errors(run.visible, record, rng))
    return {"change": change, "unsteadiness": summaries.of_unsteadiness(surfaces, rng), "failed": after[-1].failed}


class Linear(NamedTuple):
    """A least-squares fit of (member, output) values, and what it misses of each member when that one is left out."""

    centre: np.ndarray
    slopes: np.ndarray
    mean: np.ndarray
    residuals: np.ndarray

    @classmethod
    def fit(cls, inputs: np.ndarray, outputs: np.ndarray) -> "Linear":
        centre, spread, mean = inputs.mean(axis=0), inputs.std(axis=0) + 1e-12, outputs.mean(axis=0)
        scaled = (inputs - centre) / spread
        solver = np.linalg.solve(scaled.T @ scaled + 1e-3 * np.eye(len(centre)), scaled.T)
        slopes, leverage = solver @ (outputs - mean), np.einsum("mk,km->m", scaled, solver)
        residuals = (outputs - mean - scaled @ slopes) / np.sqrt(1 - leverage[:, None].clip(None, 0.9))
        return cls(centre, slopes / spread[:, None], mean, residuals)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self.mean + (inputs - self.centre) @ self.slopes


class Learned(NamedTuple):
    """(member, weight) draws, the first of which go with the state's draws in order."""

    weights: np.ndarray
    linear_weights: np.ndarray  # with a linear fit in the last round too: an ensemble smoother
    likeness: Resemblance
    failed: int


def learn(state: Glacier, unknowns: Unknowns, runs: int, epochs: int, seed: int, folder: Path, client: Any) -> Learned:
    """Simulate `runs` members in each round, keeping finished pieces in `folder`."""
    from icelib.neural.correction import corrected  # loads Keras

    summaries, draws, failed = Summaries(unknowns), len(state.bed), 0
    weights = generator(seed, Stream.PRIOR, 2).standard_normal((runs, sum(unknowns.sizes)))
    for index, share in enumerate(SHARES):
        paths = {start: folder / "bank" / f"round{index}-{start:07d}.npz" for start in range(0, runs, CHUNK)}
        task = partial(_simulate, state, summaries, weights, (seed, index))
        compute_missing(task, paths, client=client, label=f"Simulating, round {index + 1} of {len(SHARES)}")
        chunks = [load_arrays(path)[0] for path in paths.values()]
        bank = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
        failed += int(bank["failed"].sum())
        if bank["failed"].mean() > 0.5:
            raise RuntimeError(
                f"{bank['failed'].sum()} of {runs} simulations failed, as happens when the surface has a cliff or rises "
                "downstream. `infer` needs no simulation."
            )
        simulated = np.hstack([bank["change"], bank["unsteadiness"]]).astype(float)
        observed = np.pad(summaries.of_change(unknowns.record.values[None])[0], (0, bank["unsteadiness"].shape[1]))

        # A failed member takes a sound one's place. Then the scatter that the weights do not explain is widened
        # until it holds only this round's share of the information.
        rng = generator(seed, Stream.TUNING, index)
        kept = np.where(bank["failed"], rng.choice(np.flatnonzero(~bank["failed"]), runs), np.arange(runs))
        weights, simulated = weights[kept], simulated[kept]
        scatter = Linear.fit(weights, simulated).residuals
        widened = simulated + np.sqrt(1 / share - 1) * scatter[rng.permutation(runs)] * rng.choice([-1, 1], (runs, 1))
        fit = Linear.fit(widened, weights)
        weights = fit(observed) + fit.residuals
    residuals = corrected(widened, fit.residuals, observed, draws, epochs, seed, folder / "network.npz")
    changes = slice(bank["change"].shape[1])
    return Learned(fit(observed) + residuals, weights[:draws], distances(simulated[:, changes], observed[changes]), failed)
