"""A problem: a prior, a simulator and an observation model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from icelib.problem.basis import Basis, expand_all, in_use, padded
from icelib.problem.observations import SPEED, SURFACE, Observer
from icelib.problem.priors import GaussianPrior, Picks, Prior, correlated
from icelib.problem.summary import summary_html, summary_text
from icelib.problem.validation import check_field_name, check_problem, checked_observations
from icelib.ssa.glacier import AT_THE_ENDS, Glacier
from icelib.ssa.solver import History, Numerics, ThicknessNoise, integrate
from icelib.support.digest import digest
from icelib.support.randomness import Stream, generator
from icelib.support.variables import labelled

CORRELATION_GAPS = 1.5  # a new unknown's correlation length, over the spacing of its functions
FINGERPRINT_DRAWS = 64  # by which a prior is known, since it may be any object
LIKELIHOOD_BATCH = 256  # members whose every year is in memory at once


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
    """An unobserved shelf that thins exponentially from the grounding line's node."""

    node: int
    length: float = 61.7e3


class Cases(NamedTuple):
    """Simulated glaciers and what would be seen of them. Failed ones are NaN."""

    coefficients: np.ndarray  # (member, field, function)
    thickness: np.ndarray  # (member, year, node)
    observations: np.ndarray  # (member, quantity, year, node)
    failed: np.ndarray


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
        An assumed shelf, where that surface has none.
    warm_up
        Years run before the first modelled year.
    picks
        Those that shaped the bed's prior (m). They are only drawn in figures.
    synthetic
        Whether the glacier is made up, so that results can say so.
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "years", np.asarray(self.years))
        for name in ("bases", "priors"):
            parts = getattr(self, name)
            object.__setattr__(self, name, tuple(parts) if isinstance(parts, list | tuple) else (parts,))
        check_problem(self)

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some parts changed. With fewer `years` and no new observer, the first years' mask is kept."""
        if "years" in changes and "observer" not in changes:
            changes["observer"] = self.observer.first_years(np.size(changes["years"]))
        return replace(self, **changes)

    def with_unknown(
        self, name: str, spread: float = 0.1, functions: int = 1, length: float | None = None
    ) -> "Problem":
        """A copy in which a positive field is unknown, and log-normal about the glacier's, in place of any prior.

        Parameters
        ----------
        name
            Of the field, such as ``"stiffness"`` or ``"accumulation"``.
        spread
            The standard deviation of its logarithm: 0.1 is about 10 %.
        functions
            How many basis functions. One is a single factor for the whole glacier.
        length
            Over which it is correlated, m. By default 1.5 times the spacing of the functions.
        """
        check_field_name(name)
        values = np.ravel(getattr(self.glacier, name))
        if not (values.min() > 0 and np.isfinite(values).all()):
            raise ValueError(
                f"A log-normal {name} needs a positive, finite one to vary about, and the glacier's runs from "
                f"{values.min():g} to {values.max():g}. Change the glacier, or give the problem a Basis and a prior."
            )
        if not 0 < spread < np.inf or (length is not None and not length > 0):
            raise ValueError(f"The spread and the length of the {name} must be positive; found {spread} and {length}.")
        basis = Basis(name, self.glacier.distance, np.log(values).squeeze(), functions, logarithmic=True)
        prior = GaussianPrior.smooth(basis, spread, length or CORRELATION_GAPS * basis.gap)
        if self.basis_of(name) is None:
            return self.replace(bases=(*self.bases, basis), priors=(*self.priors, prior))
        if len(self.priors) != len(self.bases):
            raise ValueError(f"The {name} shares its prior with another field, so that cannot be replaced alone.")
        pairs = [
            (basis, prior) if old.name == name else (old, kept)
            for old, kept in zip(self.bases, self.priors, strict=True)
        ]
        bases, priors = zip(*pairs, strict=True)
        return self.replace(bases=bases, priors=priors)

    def basis_of(self, name: str) -> Basis | None:
        """A field's basis, if the field is unknown."""
        return next((basis for basis in self.bases if basis.name == name), None)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that would change a simulation."""
        draws = self.draw([np.random.default_rng(0)] * FINGERPRINT_DRAWS)
        model = (
            self.glacier,
            len(self.years),
            self.numerics,
            self.process_noise,
            self.surface,
            self.shelf,
            self.warm_up,
        )
        return digest(model, self.bases, self.priors, draws, self.observer)

    @cached_property
    def gaussian_prior(self) -> GaussianPrior:
        """The Gaussian with the priors' mean and covariance, for all the coefficients in one row."""
        parts = [GaussianPrior.like(prior, generator(0, Stream.PRIOR)) for prior in self.priors]
        mean = np.concatenate([part.mean for part in parts])
        return GaussianPrior(mean, linalg.block_diag(*(part.factor for part in parts)))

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
        return {name: values[:, :1] if name in AT_THE_ENDS else values for name, values in fields.items()}

    def realise(self, coefficients: np.ndarray) -> Glacier:
        """The ensemble that these coefficients describe, before any warm-up."""
        glacier = self.glacier.replace(**self.fields(coefficients))
        return glacier if self.surface is None else self.filled_to(glacier, self.surface)

    def filled_to(self, glacier: Glacier, surface: np.ndarray) -> Glacier:
        """An ensemble with ice up to this surface (m), and the problem's shelf if it has one."""
        thickness = glacier.thickness_under(surface)
        if self.shelf is not None:
            node = self.shelf.node
            beyond = glacier.distance[node + 1 :] - glacier.distance[node]
            shelf = thickness[..., [node]] * np.exp(-beyond / self.shelf.length)
            thickness[..., node + 1 :] = np.maximum(shelf, 1.0)
        return glacier.replace(thickness=thickness)

    def start(self, coefficients: np.ndarray) -> tuple[Glacier, np.ndarray]:
        """The ensemble in the first modelled year, and which members failed to reach it."""
        glacier = self.realise(coefficients)
        if not self.warm_up:
            return glacier, np.zeros(len(coefficients), bool)
        history = integrate(glacier, 1, self.numerics, interval=self.warm_up)
        glacier = continued(glacier, history)
        return glacier.after(self.warm_up) if glacier.is_forced else glacier, history.failed

    def noise_patterns(self, rngs: Sequence[np.random.Generator], years: int) -> np.ndarray | None:
        """Standardised process noise by (member, year, node)."""
        if self.process_noise is None:
            return None
        white = np.empty((len(rngs), years, len(self.glacier.distance)), np.float32)
        for rng, pattern in zip(rngs, white, strict=True):
            rng.standard_normal(dtype=np.float32, out=pattern)
        return correlated(white, self.glacier.spacing, self.process_noise.length)

    def advance(self, glacier: Glacier, years: int, patterns: np.ndarray | None = None) -> History:
        noise = None
        if patterns is not None and self.process_noise is not None:
            noise = ThicknessNoise(patterns, self.process_noise.fraction, self.process_noise.limit)
        return integrate(glacier, years, self.numerics, noise=noise)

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
        """The logarithm of the observations' density, for each member. It is minus infinity where the solver fails.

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
            grounded=(cube, self.realise(cases.coefficients).is_grounded(cases.thickness)),
            failed=("member", cases.failed),
        )
        data = labelled(data.assign_coords(year=self.years[0] + np.arange(cases.thickness.shape[1])))
        return data.assign_attrs(synthetic=1) if self.synthetic else data


def fields_dataset(bases: tuple[Basis, ...], coefficients: np.ndarray) -> xr.Dataset:
    """Draws of the unknown fields by (member, distance)."""
    fields = {name: (("member", "distance"), values) for name, values in expand_all(bases, coefficients).items()}
    return labelled(xr.Dataset(fields, coords={"distance": bases[0].distance}))


def visible(glacier: Glacier, history: History) -> np.ndarray:
    """Surface and speed by (member, quantity, year, node)."""
    return np.stack([glacier.surface_of(history.thickness), history.velocity], axis=1)


def continued(glacier: Glacier, history: History) -> Glacier:
    """The glacier at the end of a run. Failed members keep their start, so callers must track them."""
    thickness, velocity, failed = history.thickness[:, -1].copy(), history.velocity[:, -1].copy(), history.failed
    for end, start in ((thickness, glacier.thickness), (velocity, glacier.velocity)):
        end[failed] = np.broadcast_to(start, end.shape)[failed]
    return glacier.replace(thickness=thickness, velocity=velocity)


def rebedded(problem: Problem, source: np.ndarray, thickness: np.ndarray, coefficients: np.ndarray) -> Glacier:
    """Lay the surfaces of filtered members, whose coefficients are `source`, over other draws.

    Stage two can afford only a few beds, but the surface it finds hardly depends on which.
    """
    members = np.linspace(0, len(source) - 1, len(coefficients)).round().astype(int)
    surface = problem.realise(source[members]).surface_of(thickness[members])
    glacier = problem.realise(coefficients)
    return glacier.replace(thickness=glacier.thickness_under(surface))
