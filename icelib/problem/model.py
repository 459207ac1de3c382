"""A problem: a prior, a simulator and an observation model, which can be checked, changed and described."""

import warnings
from copy import deepcopy
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from icelib.problem.basis import Basis, fields_dataset
from icelib.problem.forward import Cases, ForwardModel
from icelib.problem.identity import FINGERPRINT_DRAWS, fingerprint_of, probe_of
from icelib.problem.observations import QUANTITIES, SPEED, SURFACE, Noise
from icelib.problem.priors import GaussianPrior, Prior, TruncatedPrior
from icelib.problem.validation import check_field_name, check_problem, checked_observations
from icelib.ssa.glacier import Glacier
from icelib.support.checks import counted
from icelib.support.fingerprints import contents, digest, is_library, name_of_function
from icelib.support.randomness import Stream, generator
from icelib.support.variables import VARIABLES, along_the_line, labelled

LIKELIHOOD_BATCH = 256  # members whose every year is in memory at once

CORRELATION_GAPS = 1.5  # a new unknown's correlation length, over the spacing of its functions

SUMMARY_DRAWS = 100  # from the prior, to measure its width


@dataclass(frozen=True, eq=False, repr=False)
class Problem(ForwardModel):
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
        return "\n".join(["Problem", *(f"  {name}: {text}" for name, text in _summary(self).items())])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = [f"<tr><th {left}>{escape(name)}<td {left}>{escape(text)}" for name, text in _summary(self).items()]
        return f"<table>{''.join(rows)}</table>"

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some parts changed.

        Fewer `years` keep their own mask and errors. An unknown that varies about the glacier's field follows a new
        glacier's, and any other change that cannot take effect gets a warning.
        """
        return _revised(self, changes)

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
        return _with_basis(self, *_log_normal_unknown(self.glacier, name, spread, functions, length))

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


def _revised(problem: Problem, changes: dict[str, Any]) -> Problem:
    """The work of `Problem.replace`."""
    if "years" in changes and "observer" not in changes:
        years = np.atleast_1d(changes["years"])
        is_within = len(years) and np.isin(years, problem.years).all()
        first = int(years[0] - problem.years[0]) if is_within else 0
        changes["observer"] = problem.observer.in_years(slice(first, first + len(years)))
    if "glacier" in changes and "bases" not in changes:
        # A prior that holds its own basis would not follow.
        fixed = [getattr(prior, "basis", None) for prior in problem.priors]
        changes["bases"] = [
            _following(basis, problem.glacier, changes["glacier"], basis in fixed) for basis in problem.bases
        ]
    changed = replace(problem, **changes)
    has_new_thickness = not np.array_equal(changed.glacier.thickness, problem.glacier.thickness)
    if has_new_thickness and changed.surface is not None and "surface" not in changes:
        warnings.warn(
            "The new glacier's thickness has no effect, since all members start from the problem's surface. "
            "Give a new surface too, or surface=None.",
            stacklevel=3,
        )
    if changed.dhdt is not None and not np.array_equal(changed.glacier.width, problem.glacier.width):
        warnings.warn(
            "The new glacier's width has no effect, since the problem's dhdt sets it. Give dhdt=None too.", stacklevel=3
        )
    return changed


def _following(basis: Basis, old: Glacier, new: Glacier, is_fixed: bool) -> Basis:
    """A basis whose mean was the old glacier's field, about the new one's."""
    if basis.name == "dhdt":  # which is the problem's, and no field of a glacier
        return basis
    check_field_name(basis.name, new)
    before, after = (np.squeeze(glacier.arrays[basis.name]) for glacier in (old, new))
    if np.array_equal(before, after) or len(new.distance) != len(basis.distance):
        return basis
    if not is_fixed and np.allclose(np.exp(basis.mean) if basis.logarithmic else basis.mean, before):
        return replace(basis, mean=np.log(after) if basis.logarithmic else after)
    warnings.warn(
        f"The new glacier's {basis.name} has no effect, since it is an unknown that varies about the mean of its "
        "basis. Change that basis, or call with_unknown again.",
        stacklevel=5,
    )
    return basis


def _log_normal_unknown(
    glacier: Glacier, name: str, spread: float, functions: int, length: float | None
) -> tuple[Basis, Prior]:
    """A basis about one of the glacier's fields, and its prior. The arguments are those of `Problem.with_unknown`."""
    check_field_name(name, glacier)
    values = np.ravel(glacier.arrays[name])
    if not (values.min() > 0 and np.isfinite(values).all()):
        raise ValueError(
            f"A log-normal {name} needs a positive, finite one to vary about, and the glacier's runs from "
            f"{values.min():g} to {values.max():g}. Change the glacier, or give the problem a Basis and a prior."
        )
    if not 0 < spread < np.inf or (length is not None and not length > 0):
        raise ValueError(f"The spread and the length of the {name} must be positive; found {spread} and {length}.")
    basis = Basis(name, glacier.distance, np.log(values).squeeze(), functions, logarithmic=True)
    if name == "buttressing" and values.max() < 1:  # a share, which cannot pass 1
        return basis, TruncatedPrior(spread, -np.log(values.max()))
    return basis, GaussianPrior.smooth(basis, spread, length or CORRELATION_GAPS * basis.gap)


def _with_basis(problem: Problem, basis: Basis, prior: Prior) -> Problem:
    """A copy with this unknown, in place of any of the same name."""
    if problem.basis_of(basis.name) is None:
        return problem.replace(bases=(*problem.bases, basis), priors=(*problem.priors, prior))
    if len(problem.priors) != len(problem.bases):
        raise ValueError(f"The {basis.name} shares its prior with another field, so that cannot be replaced alone.")
    bases, priors = list(problem.bases), list(problem.priors)
    place = [old.name for old in bases].index(basis.name)
    bases[place], priors[place] = basis, prior
    return problem.replace(bases=bases, priors=priors)


def _error(noise: Noise) -> str:
    unit = ("m", "m/yr")[noise.quantity]
    text = f"{np.median(noise.spread):.3g} {unit}"
    if noise.fraction is not None:
        text += f" (at most {noise.fraction:.0%} of the value)"
    if noise.length:
        text += f", correlated over {noise.length / 1e3:.3g} km"
    return text if noise.profile is None else f"{text}, lasting"


def _summary(problem: Problem) -> dict[str, str]:
    distance, years, noise = problem.glacier.distance, problem.years, problem.process_noise
    label = " (synthetic)" if problem.synthetic else ""
    rows = {
        "Glacier": f"{np.ptp(distance) / 1e3:.4g} km in {len(distance)} nodes{label}",
        "Years": f"{years[0]} to {years[-1]}",
        "All draws start from": "one thickness" if problem.surface is None else "one surface",
        "Process noise": "none" if noise is None else f"{noise.fraction:.1%} of the thickness, up to {noise.limit:g} m",
    }
    own = {"Sliding law": problem.glacier.sliding, "Forcing": problem.forcing, "Simulator": problem.simulator}
    rows |= {name: name_of_function(function) for name, function in own.items() if function is not None}
    known = {name: value for name, value in problem.glacier.parameters.items() if problem.basis_of(name) is None}
    rows |= {f"Parameter {name}": f"{value.item():g}" for name, value in known.items()}
    draws = problem.fields(problem.draw([np.random.default_rng(0)] * SUMMARY_DRAWS))
    for basis in problem.bases:
        spread = np.sqrt(draws[basis.name].var(axis=0).mean())
        size = "a single number" if basis.count == 1 else counted(basis.count, "function")
        unit = VARIABLES.get(basis.name, ("",))[0].removeprefix("1")
        rows[f"Unknown {basis.name}"] = f"{size}; prior standard deviation {spread:.2g} {unit}".strip()
    for index, (name, seen) in enumerate(zip(QUANTITIES, problem.observer.mask, strict=True)):
        errors = " and ".join(_error(noise) for noise in problem.observer.noises if noise.quantity == index)
        text = f"{counted(seen.sum(), 'value')}; error {errors or 'none'}"
        rows[f"Observed {name}"] = text if seen.any() else "none"
    return rows
