"""The forward half of a problem: draw coefficients, make glaciers of them, run those, and observe them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from icelib.problem.basis import Basis, in_use, padded
from icelib.problem.observations import Observer
from icelib.problem.priors import Picks, Prior, correlated
from icelib.ssa.glacier import AT_THE_ENDS, Glacier, is_impossible
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.spinup import at_rate
from icelib.ssa.stepping import (
    ForcingFunction,
    History,
    Simulator,
    ThicknessNoise,
    continued,
    forced,
    run_simulator,
    simulator_year,
    year_by_year,
)
from icelib.support.randomness import Stream, generator


class ProcessNoise(NamedTuple):
    """A random change to the thickness each year, which stands for the model's errors. The defaults are the paper's.

    Parameters
    ----------
    fraction
        Its standard deviation, as a share of the thickness.
    limit
        The most that this may be, m.
    length
        Of its exponential correlation along the line, m.
    """

    fraction: float = 0.02
    limit: float = 20.0
    length: float = 50e3 / 3


class Shelf(NamedTuple):
    """The ice beyond the grounding line, which no unknown bed changes."""

    node: int  # the last grounded one
    length: float | None = 61.7e3  # m over which it thins by a factor of e, as in the paper; None keeps the glacier's


class TableRows(Protocol):
    """What the core needs to know of the table from which a problem was made."""

    def as_given(self, distance: np.ndarray) -> np.ndarray:
        """The model's distances as the table measures them, m."""

    def on_rows(self, problem: Any, draws: xr.Dataset) -> xr.Dataset:
        """Draws on the model's grid, as draws on the table's rows."""


class Cases(NamedTuple):
    """Simulated glaciers and what would be seen of them. Failed ones are NaN."""

    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, year, node)
    observations: np.ndarray  # (member, quantity, year, node)
    failed: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class ForwardModel:
    """The parts of a `Problem`, which describes each of them, and the way from its prior to its observations."""

    glacier: Glacier
    years: np.ndarray
    bases: tuple[Basis, ...]
    priors: tuple[Prior, ...]
    observer: Observer
    numerics: Numerics = field(default_factory=Numerics)
    process_noise: ProcessNoise | None = None
    surface: np.ndarray | None = None
    shelf: Shelf | None = None
    warm_up: int = 0
    picks: Picks | None = None
    synthetic: bool = False
    forcing: ForcingFunction | None = None
    simulator: Simulator | None = None
    table: TableRows | None = None
    dhdt: np.ndarray | None = None

    @property
    def distance_as_given(self) -> np.ndarray:
        """The nodes' distances as the user knows them, m. A table may run upstream."""
        return self.glacier.distance if self.table is None else self.table.as_given(self.glacier.distance)

    def basis_of(self, name: str) -> Basis | None:
        """A field's basis, if the field is unknown."""
        return next((basis for basis in self.bases if basis.name == name), None)

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """(member, field, function) coefficients from (member, coefficient) rows that hold each field's in turn."""
        return padded(self.bases, rows)

    def as_rows(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `from_rows`."""
        return np.ascontiguousarray(coefficients[:, in_use(self.bases)])

    def draw(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """(member, field, function) prior coefficients, one member for each generator."""
        rows = [np.hstack([prior.draw(rng) for prior in self.priors]) for rng in rngs]
        return self.from_rows(np.array(rows, float))

    def fields(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """The unknown fields, as a `Glacier` takes them."""
        shape = in_use(self.bases).shape
        if np.shape(coefficients)[1:] != shape:
            raise ValueError(
                f"The coefficients have shape {np.shape(coefficients)}; give (member, {shape[0]}, {shape[1]}), "
                "by member, field and function."
            )
        fields = {basis.name: basis.expand(coefficients[:, index]) for index, basis in enumerate(self.bases)}
        numbers = (*AT_THE_ENDS, *self.glacier.parameters)
        return {name: values[:, :1] if name in numbers else values for name, values in fields.items()}

    def possible_fields(self, coefficients: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """`fields`, and which members are impossible, as with a negative friction. Those get the glacier's own."""
        fields = self.fields(coefficients)
        impossible = np.zeros(len(coefficients), bool)
        for name, values in fields.items():
            wrong = is_impossible(name, values)
            values[wrong] = self.glacier.arrays.get(name, 0.0)
            impossible |= wrong
        return fields, impossible

    def _with_fields(self, fields: dict[str, np.ndarray]) -> Glacier:
        dhdt = fields.pop("dhdt", self.dhdt)
        glacier = self.glacier.replace(**fields)
        if self.surface is not None:
            glacier = self.filled_to(glacier, self.surface)
        if dhdt is None:
            return glacier
        glacier = glacier.replace(thickness=glacier.thickness + 0 * np.atleast_2d(dhdt))  # a row for each rate
        return at_rate(continued(glacier, self._unforced(glacier, 0)), dhdt)

    def _unforced(self, glacier: Glacier, years: int, noise: ThicknessNoise | None = None) -> History:
        if self.simulator is None:
            return integrate(glacier, years, self.numerics, noise=noise)
        return run_simulator(self.simulator, glacier, years)

    def realise(self, coefficients: np.ndarray) -> Glacier:
        """The ensemble that these coefficients describe, before any warm-up. An impossible member is refused."""
        return self._with_fields(self.fields(coefficients))

    def realise_possible(self, coefficients: np.ndarray) -> tuple[Glacier, np.ndarray]:
        """`realise` with `possible_fields`."""
        fields, impossible = self.possible_fields(coefficients)
        return self._with_fields(fields), impossible

    def filled_to(self, glacier: Glacier, surface: np.ndarray) -> Glacier:
        """An ensemble with ice up to this surface (m), and the problem's shelf if it has one."""
        thickness = glacier.thickness_under(surface)
        if self.shelf is None:
            return glacier.replace(thickness=thickness)
        node, length = self.shelf
        afloat = np.arange(len(glacier.distance)) > node
        if length is None:
            bed = np.where(afloat, self.glacier.bed, glacier.bed)
            return glacier.replace(bed=bed, thickness=np.where(afloat, self.glacier.thickness, thickness))
        beyond = glacier.distance[afloat] - glacier.distance[node]
        thickness[..., afloat] = np.maximum(thickness[..., [node]] * np.exp(-beyond / length), 1.0)
        return glacier.replace(thickness=thickness)

    def start(self, coefficients: np.ndarray) -> tuple[Glacier, np.ndarray]:
        """The ensemble in the first modelled year, and which members failed to reach it."""
        glacier, impossible = self.realise_possible(coefficients)
        if not self.warm_up:
            return glacier, impossible
        if self.simulator is None:
            history = integrate(glacier, 1, self.numerics, interval=self.warm_up)
        else:
            history = run_simulator(self.simulator, glacier, self.warm_up)
        glacier = continued(glacier, history)
        return glacier.after(self.warm_up) if glacier.is_forced else glacier, impossible | history.failed

    def noise_patterns(self, rngs: Sequence[np.random.Generator], years: int) -> np.ndarray | None:
        """Standardised process noise by (member, year, node)."""
        if self.process_noise is None:
            return None
        white = np.empty((len(rngs), years, len(self.glacier.distance)), np.float32)
        for rng, pattern in zip(rngs, white, strict=True):
            rng.standard_normal(dtype=np.float32, out=pattern)
        return correlated(white, self.glacier.spacing, self.process_noise.length)

    def advance(self, glacier: Glacier, years: int, patterns: np.ndarray | None = None, year: int = 0) -> History:
        """Run an ensemble on, with any `noise_patterns`. A forcing needs the `year` that it has reached, from 0."""
        noise = None
        if patterns is not None and self.process_noise is not None:
            noise = ThicknessNoise(patterns, self.process_noise.fraction, self.process_noise.limit)
        if not years and self.forcing:  # the speed at the end of a year is that under the year's own forcing
            glacier = forced(self.forcing, max(year - 1, 0), glacier).replace(thickness=glacier.thickness)
        if not years or (self.forcing is None and (self.simulator is None or noise is None)):
            return self._unforced(glacier, years, noise)

        def step(start: Glacier, elapsed: int) -> History:
            kick = noise.of_year(elapsed) if noise else None
            if self.simulator is None:
                return integrate(start, 1, self.numerics, noise=kick)
            return simulator_year(self.simulator, start, kick)

        return year_by_year(step, glacier, years, self.forcing, year)

    def run(self, coefficients: np.ndarray, patterns: np.ndarray | None = None, years: int | None = None) -> Cases:
        """Run through the modelled years, or `years` after the first, with no observation error or mask."""
        glacier, failed = self.start(coefficients)
        history = self.advance(glacier, len(self.years) - 1 if years is None else years, patterns)
        history.thickness[failed] = history.velocity[failed] = np.nan
        return Cases(coefficients, history.thickness, visible(glacier, history), failed | history.failed)

    def simulate(self, seed: int, stream: Stream, members: Sequence[int]) -> Cases:
        """Draw, run and observe. A member depends on the seed, the stream and its index alone."""
        rngs = [generator(seed, stream, member) for member in members]
        cases = self.run(self.draw(rngs), self.noise_patterns(rngs, len(self.years) - 1))
        for truth, rng in zip(cases.observations, rngs, strict=True):
            truth[:] = self.observer.observe(truth, rng)
        return cases


def visible(glacier: Glacier, history: History) -> np.ndarray:
    """Surface and speed by (member, quantity, year, node)."""
    return np.stack([glacier.surface_of(history.thickness), history.velocity], axis=1)


def rebedded(problem: ForwardModel, source: np.ndarray, thickness: np.ndarray, coefficients: np.ndarray) -> Glacier:
    """Lay the surfaces of filtered members, whose coefficients are `source`, over other draws.

    Stage two can afford only a few beds, but the surface it finds hardly depends on which.
    """
    members = np.linspace(0, len(source) - 1, len(coefficients)).round().astype(int)
    surface = problem.realise(source[members]).surface_of(thickness[members])
    glacier, _ = problem.realise_possible(coefficients)
    return glacier.replace(thickness=glacier.thickness_under(surface))
