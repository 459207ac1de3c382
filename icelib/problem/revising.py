"""Changed copies of a problem, in which the other parts follow the change."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from icelib.problem.basis import Basis
from icelib.problem.priors import GaussianPrior, Prior, TruncatedPrior
from icelib.problem.validation import check_field_name
from icelib.ssa.glacier import Glacier

if TYPE_CHECKING:
    from icelib.problem.model import Problem

CORRELATION_GAPS = 1.5  # a new unknown's correlation length, over the spacing of its functions


def revised(problem: "Problem", changes: dict[str, Any]) -> "Problem":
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


def log_normal_unknown(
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


def with_basis(problem: "Problem", basis: Basis, prior: Prior) -> "Problem":
    """A copy with this unknown, in place of any of the same name."""
    if problem.basis_of(basis.name) is None:
        return problem.replace(bases=(*problem.bases, basis), priors=(*problem.priors, prior))
    if len(problem.priors) != len(problem.bases):
        raise ValueError(f"The {basis.name} shares its prior with another field, so that cannot be replaced alone.")
    bases, priors = list(problem.bases), list(problem.priors)
    place = [old.name for old in bases].index(basis.name)
    bases[place], priors[place] = basis, prior
    return problem.replace(bases=bases, priors=priors)
