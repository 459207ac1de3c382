"""The methods by name: what each cannot do, and one run of each on one glacier's observations."""

import numpy as np

from icelib.filters import Tuning, fit_each_draw, run_filter, run_gauss_newton, run_smoother
from icelib.filters.enkf import FEWEST_HEIGHTS
from icelib.methods.stage_two import run_forward
from icelib.methods.tunings import members_without_localisation, tuning_for
from icelib.problem import SURFACE, Problem
from icelib.support.limits import refuse_too_large
from icelib.support.presets import Preset
from icelib.support.storage import Arrays

FILTERS = ("aug_enkf", "aug_enkf_paper_start", "aug_enkf_local")
JOINT_METHODS = (*FILTERS, "smoother")  # which update one ensemble of all the unknowns
METHODS = ("prior", "npi", *JOINT_METHODS, "gauss_newton")  # a method's place here sets its random numbers
ENSEMBLE_BYTES = 100  # for each member, node and year that is held, in the copies that an analysis makes
MOST_DIRECTIONS = 2000  # unknowns for Gauss-Newton, whose memory grows as their number times the observations'


def why_not(method: str, problem: Problem) -> str:
    """What keeps a method from a problem, if anything does."""
    if method not in METHODS:
        return f"there is no such method; choose among {', '.join(METHODS)}, or give a function"
    if method == "gauss_newton" and problem.process_noise is not None:
        return "it cannot treat process noise; give the problem none, or choose npi or smoother"
    if method == "gauss_newton" and sum(basis.count for basis in problem.bases) > MOST_DIRECTIONS:
        return f"it takes at most {MOST_DIRECTIONS} coefficients; use fewer functions, or choose npi or smoother"
    if method in FILTERS and any(noise.profile is not None for noise in problem.observer.noises):
        return "a filter takes each year's errors as new, and a noise with a profile lasts; choose npi or smoother"
    if method == "aug_enkf_paper_start" and problem.observer.mask[SURFACE, 0].sum() < FEWEST_HEIGHTS:
        return "it starts from the first year's surface, and none is observed; choose aug_enkf"
    return ""


def refuse_unsuited(method: str, problem: Problem) -> None:
    if reason := why_not(method, problem):
        raise ValueError(f"The method {method!r} cannot be used: {reason}.")


def run_method(
    method: str, problem: Problem, observations: np.ndarray, members: int, tuning: Tuning, rng: np.random.Generator
) -> Arrays:
    """One ensemble method from the prior: its final coefficients, thickness and count of failed members."""
    years = 1 if method in FILTERS else len(problem.years)
    refuse_too_large(
        members * years * len(problem.glacier.distance) * ENSEMBLE_BYTES, f"The method {method}", "ask for fewer draws"
    )
    prior = problem.draw([rng] * members)
    if method == "smoother":
        return run_smoother(problem, observations, prior, tuning, rng)._asdict()
    from_surface = method == "aug_enkf_paper_start"
    return run_filter(problem, observations, prior, tuning, rng, augmented=True, from_surface=from_surface)._asdict()


def run_baseline(
    method: str, problem: Problem, observations: np.ndarray, sizes: Preset, draws: int, rng: np.random.Generator
) -> Arrays:
    """A method that needs no network, with at least so many draws, and with its usual settings."""
    if method in JOINT_METHODS:
        members = sizes.joint_members
        if method in ("aug_enkf_local", "smoother"):
            members = max(sizes.local_members, members_without_localisation(problem) or 0)
        return run_method(method, problem, observations, max(members, draws), tuning_for(problem, method), rng)
    fit = run_gauss_newton(problem, observations)
    facts = {name: np.array(getattr(fit, name)) for name in ("misfit", "steps", "converged")}
    result = run_forward(problem, fit_each_draw(problem, observations, fit.draw(problem, draws, rng), rng), rng)
    return result | facts | {"failures": result["failures"] + fit.failures}
