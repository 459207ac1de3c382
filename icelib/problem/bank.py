"""Simulations streamed to disk in chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from icelib.problem.basis import Basis
from icelib.problem.identity import if_probe_agrees, origin_of
from icelib.problem.model import Problem
from icelib.problem.observations import Pooling
from icelib.support.checks import few_failed, warn_of_failed, whole_number
from icelib.support.fingerprints import digest
from icelib.support.randomness import Stream, generator
from icelib.support.storage import Arrays, compute_missing, load_arrays, load_if_sound

CHUNK = 256
BATCH = 32  # members in memory at once
TESTED_MEMBERS = 2  # of a chunk, that are simulated again if its name does not vouch for it
CELLS_PER_CENTRE = 4
FEWEST_CENTRES = 8  # with fewer functions, observations are pooled as if there were
USUAL_PLACES = 32


@dataclass(frozen=True, eq=False)
class Bank:
    """Pairs of coefficients and pooled observations, on disk. `build_bank` makes one.

    Parameters
    ----------
    paths
        Of its files.
    bases
        Of the unknown fields.
    pooling
        How the observations were averaged into cells.
    runs, failed
        How many simulations it has, and how many of those failed.
    problem, seed
        That made it.
    origin
        The problem's fingerprint and probe when it did, since the problem's parts may be edited later.
    """

    paths: tuple[Path, ...]
    bases: tuple[Basis, ...]
    pooling: Pooling
    runs: int
    failed: int
    problem: Problem | None = None
    seed: int | None = None
    origin: dict[str, Any] = field(default_factory=dict)

    @property
    def fingerprint(self) -> str:
        """Changes with the problem, the seed, the sizes and the first runs."""
        first_runs = [values[:TESTED_MEMBERS] for values in self.chunk(0)]
        return digest(self.origin.get("problem"), str(self.seed), self.pooling, str(self.runs), first_runs)

    def chunk(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and pooled observations of one file's runs that did not fail."""
        chunk, _ = load_arrays(self.paths[index])
        return chunk["coefficients"][~chunk["failed"]], chunk["features"][~chunk["failed"]]

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return map(self.chunk, range(len(self.paths)))

    def coefficients(self) -> np.ndarray:
        """Those of every run that did not fail, without reading the observations."""
        parts = []
        for path in self.paths:
            with np.load(path, allow_pickle=False) as chunk:
                parts.append(chunk["coefficients"][~chunk["failed"]])
        return np.concatenate(parts)


def _simulate_chunk(problem: Problem, pooling: Pooling, seed: int, members: range) -> Arrays:
    parts = []
    for start in range(0, len(members), BATCH):
        cases = problem.simulate(seed, Stream.BANK, members[start : start + BATCH])
        parts.append((cases.coefficients.astype(np.float32), pooling(cases.observations), cases.failed))
    return dict(zip(("coefficients", "features", "failed"), map(np.concatenate, zip(*parts, strict=True)), strict=True))


def _pooling(problem: Problem, pooled: bool) -> Pooling:
    mask = problem.observer.mask
    centres = max(basis.count for basis in problem.bases)
    if not pooled:
        return Pooling.by_stride(mask, 1)
    return Pooling.around_centres(mask, centres if centres >= FEWEST_CENTRES else USUAL_PLACES, CELLS_PER_CENTRE)


def _holds(path: Path, problem: Problem, pooling: Pooling, seed: int, members: range) -> bool:
    """Whether a file has the draws that the prior gives now, and the first simulations that they lead to."""
    if not (path.exists() and (stored := load_if_sound(path))):
        return False
    again = _simulate_chunk(problem, pooling, seed, members[:TESTED_MEMBERS])
    again["coefficients"] = problem.draw([generator(seed, Stream.BANK, member) for member in members])
    pairs = [(stored[0][name][: len(values)], values) for name, values in again.items()]
    return all(old.shape == new.shape and np.allclose(old, new, 1e-4, 1e-3, equal_nan=True) for old, new in pairs)


def _chunk_path(
    problem: Problem, origin: dict[str, Any], pooling: Pooling, seed: int, folder: Path, members: range
) -> Path:
    """A chunk's name says what made it. Another processor's probe differs slightly, so its chunks are tried out."""
    stem = f"{members.start:07d}-{members.stop:07d}-{digest(origin['problem'], str(seed), pooling.cell)}"
    path = folder / f"{stem}-{digest(origin['probe'])}.npz"
    if path.exists():
        return path
    others = sorted(folder.glob(f"{stem}-*.npz"))
    return next((other for other in others if _holds(other, problem, pooling, seed, members)), path)


def build_bank(
    problem: Problem, runs: int, folder: str | Path, *, seed: int = 0, pooled: bool = True, client: Any = None
) -> Bank:
    """Simulate members from a problem's prior, and keep them on disk.

    Parameters
    ----------
    problem
        What to simulate.
    runs
        How many members.
    folder
        Chunks that this problem and seed left there are used again. Those of others are left alone.
    seed
        Sets all the random numbers.
    pooled
        Average the observations into four cells for each basis function.
    client
        A `dask.distributed.Client` for the simulations.
    """
    runs, seed = whole_number("runs", runs, 1), whole_number("seed", seed, 0)
    origin = origin_of(problem)
    pooling = _pooling(problem, pooled)
    chunks = [range(start, min(start + CHUNK, runs)) for start in range(0, runs, CHUNK)]
    paths = {chunk: _chunk_path(problem, origin, pooling, seed, Path(folder).expanduser(), chunk) for chunk in chunks}
    task = partial(_simulate_chunk, problem, pooling, seed)
    if client is not None:
        task = partial(if_probe_agrees, problem, origin["probe"], task)
    compute_missing(task, paths, client=client, label="Simulating")
    failed = 0
    for path in paths.values():
        with np.load(path, allow_pickle=False) as chunk:
            failed += int(chunk["failed"].sum())
    if failed > runs / 2:
        cause = "check the prior, and the units of the glacier"
        if problem.simulator is not None:
            cause = "the simulator gave them a missing value or a negative thickness"
        raise RuntimeError(f"{failed} of {runs} simulations failed; {cause}.")
    warn_of_failed([few_failed(failed, runs)])
    return Bank(tuple(paths.values()), problem.bases, pooling, runs, failed, problem, seed, origin)
