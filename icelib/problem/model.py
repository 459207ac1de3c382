"""A problem: a prior, a simulator and an observation model."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from icelib.problem.basis import Basis, in_use, padded
from icelib.problem.identity import FINGERPRINT_DRAWS, fingerprint_of, probe_of
from icelib.problem.labelling import fields_dataset
from icelib.problem.observations import SPEED, SURFACE, Observer
from icelib.problem.parts import Cases, ProcessNoise, Shelf, TableRows
from icelib.problem.priors import GaussianPrior, Picks, Prior, correlated
from icelib.problem.revising import log_normal_unknown, revised, with_basis
from icelib.problem.summary import summary_html, summary_text
from icelib.problem.validation import check_problem, checked_observations
from icelib.ssa.glacier import AT_THE_ENDS, Glacier, is_impossible
from icelib.ssa.history import History, ThicknessNoise, continued
from icelib.ssa.solver import Numerics, integrate
from icelib.ssa.spinup import at_rate
from icelib.ssa.stepping import ForcingFunction, Simulator, forced, run_simulator, simulator_year, year_by_year
from icelib.support.contents import contents, is_library
from icelib.support.digest import digest
from icelib.support.labels import along_the_line
from icelib.support.randomness import Stream, generator
from icelib.support.variables import labelled

LIKELIHOOD_BATCH = 256  # members whose every year is in memory at once


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Everything a method needs to know, short of the observations. It checks its parts when it is made.

    Coefficients are by (member, field, function). A field with fewer functions than another is padded with zeros.

    Parameters
    ----------
    glacier
        What all members share. Its thickness is their start, unless `surface` is given.
    years
        Consecutive labels of the modelled years.
    bases
        A `Basis` for each unknown field, in any order.
    priors
        One for each basis, in the same order; or one for several together. A prior is any object whose
        ``draw(rng)`` returns a row of coefficients.
    observer
        What is seen, and with what errors.
    numerics
        The solver's settings.
    process_noise
        A `ProcessNoise`, or None for a model with no error.
    surface
        The surface (m) from which all members start.
    shelf
        What lies beyond the grounding line, where that surface does not say.
    warm_up
        Years run before the first modelled year.
    picks
        Those that shaped the bed's prior (m). They are only drawn in figures.
    synthetic
        Whether the glacier is made up, so that results can say so.
    forcing
        As for `simulate`. Its year 0 is the first modelled one, after any warm-up, and its glacier is an ensemble.
    simulator
        Your own model, in place of the solver: ``simulator(glacier, years)`` takes an ensemble, and returns its
        thickness (m) and speed (m/yr), each by (member, years + 1, node). With `years` 0 it only finds the speed. A
        member that it leaves NaN has failed. Process noise, a forcing and the filters call it a year at a time.
    table
        The rows of a user's table, from `flowline_problem`. `estimate` returns its draws on them.
    dhdt
        The rate (m/yr) at which the thickness starts to change. Each member gets the width that gives it this rate, so
        the flux says nothing of its bed. A basis named ``"dhdt"`` makes the rate an unknown, and takes its place.
    """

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

    def __post_init__(self) -> None:
        object.__setattr__(self, "years", np.asarray(self.years))
        for name in ("bases", "priors"):
            parts = getattr(self, name)
            object.__setattr__(self, name, tuple(parts) if isinstance(parts, list | tuple) else (parts,))
        for name in ("surface", "dhdt"):
            if (profile := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(along_the_line(profile, self.glacier.distance, name)))
        check_problem(self)

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some parts changed.

        Fewer `years` keep their own mask and errors. An unknown that varies about the glacier's field follows a new
        glacier's, and any other change that cannot take effect gets a warning.
        """
        return revised(self, changes)

    def copy(self) -> "Problem":
        """The same problem in arrays of its own. The user's own functions and priors are shared, and not copied."""
        own_priors = [prior for prior in self.priors if not is_library(type(prior))]
        shared = (self.forcing, self.simulator, self.glacier.sliding, *own_priors)
        return deepcopy(self, memo={id(part): part for part in shared})

    def with_unknown(
        self, name: str, spread: float = 0.1, functions: int = 1, length: float | None = None
    ) -> "Problem":
        """A copy in which a positive field is unknown, and log-normal about the glacier's, in place of any prior.

        Parameters
        ----------
        name
            Of the field, such as ``"stiffness"`` or ``"accumulation"``; or of one of the glacier's `parameters`.
        spread
            The standard deviation of its logarithm: 0.1 is about 10 %.
        functions
            How many basis functions. One is a single factor for the whole glacier.
        length
            Over which it is correlated, m. By default 1.5 times the spacing of the functions.
        """
        return with_basis(self, *log_normal_unknown(self.glacier, name, spread, functions, length))

    @property
    def distance_as_given(self) -> np.ndarray:
        """The nodes' distances as the user knows them, m. A table may run upstream."""
        return self.glacier.distance if self.table is None else self.table.as_given(self.glacier.distance)

    def basis_of(self, name: str) -> Basis | None:
        """A field's basis, if the field is unknown."""
        return next((basis for basis in self.bases if basis.name == name), None)

    @property
    def fingerprint(self) -> str:
        """Changes with the values of the problem's parts and with the user's own code, as they are now."""
        return fingerprint_of(self)

    def probe(self) -> list[float]:
        """A few numbers that change with what the simulator does now."""
        return probe_of(self)

    @property
    def gaussian_prior(self) -> GaussianPrior:
        """The Gaussian with the priors' mean and covariance, for all the coefficients in one row."""
        known_by = digest(self.draw([np.random.default_rng(0)] * FINGERPRINT_DRAWS), contents(self.priors))
        stored_for, prior = vars(self).get("_gaussian_prior", ("", None))
        if stored_for != known_by:  # it takes thousands of draws, so it is kept until a prior is edited
            parts = [GaussianPrior.like(prior, generator(0, Stream.PRIOR)) for prior in self.priors]
            mean = np.concatenate([part.mean for part in parts])
            prior = GaussianPrior(mean, linalg.block_diag(*(part.factor for part in parts)))
            vars(self)["_gaussian_prior"] = known_by, prior
        return prior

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
        fields, impossible = self.fields(coefficients), np.zeros(len(coefficients), bool)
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

    def log_likelihood(self, coefficients: np.ndarray, observations: np.ndarray | xr.Dataset) -> np.ndarray:
        """The logarithm of the observations' density, for each member. It is minus infinity for one that cannot run.

        Parameters
        ----------
        coefficients
            By (member, field, function).
        observations
            Of one glacier, by (quantity, year, node), in m and m/yr. NaN is missing.
        """
        if self.process_noise is not None:
            raise ValueError(
                "With process noise the likelihood has no closed form; give the problem process_noise=None."
            )
        observed = checked_observations(self, observations)
        result = np.full(len(coefficients), -np.inf)
        for start in range(0, len(coefficients), LIKELIHOOD_BATCH):
            cases = self.run(coefficients[start : start + LIKELIHOOD_BATCH])
            sound = np.flatnonzero(~cases.failed)
            if len(sound):
                result[start + sound] = self.observer.log_density(observed, cases.observations[sound])
        return result

    def dataset(self, cases: Cases) -> xr.Dataset:
        """Cases with names, units and coordinates."""
        cube = ("member", "year", "distance")
        data = fields_dataset(self.bases, cases.coefficients).assign(
            thickness=(cube, cases.thickness),
            surface=(cube, cases.observations[:, SURFACE]),
            speed=(cube, cases.observations[:, SPEED]),
            grounded=(cube, self.realise_possible(cases.coefficients)[0].is_grounded(cases.thickness)),
            failed=("member", cases.failed),
        )
        data = labelled(data.assign_coords(year=self.years[0] + np.arange(cases.thickness.shape[1])))
        return data.assign_attrs(synthetic=1) if self.synthetic else data


def visible(glacier: Glacier, history: History) -> np.ndarray:
    """Surface and speed by (member, quantity, year, node)."""
    return np.stack([glacier.surface_of(history.thickness), history.velocity], axis=1)


def rebedded(problem: Problem, source: np.ndarray, thickness: np.ndarray, coefficients: np.ndarray) -> Glacier:
    """Lay the surfaces of filtered members, whose coefficients are `source`, over other draws.

    Stage two can afford only a few beds, but the surface it finds hardly depends on which.
    """
    members = np.linspace(0, len(source) - 1, len(coefficients)).round().astype(int)
    surface = problem.realise(source[members]).surface_of(thickness[members])
    glacier, _ = problem.realise_possible(coefficients)
    return glacier.replace(thickness=glacier.thickness_under(surface))
