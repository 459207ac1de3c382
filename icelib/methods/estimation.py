"""`estimate`: a problem and its observations in, draws out; by a method's name, or by the user's own function."""

import tempfile
import zlib
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from icelib.filters import Tuning, fit_each_draw, run_filter, run_gauss_newton, run_smoother
from icelib.filters.enkf import FEWEST_HEIGHTS, DivergedError
from icelib.methods.checks import PriorRuns, check_fit, check_prior, check_search, check_spread
from icelib.methods.stage_two import run_forward, stage_two, with_thickness
from icelib.methods.tunings import members_without_localisation, training_for, tuning_for
from icelib.problem import SURFACE, Problem, build_bank
from icelib.problem.basis import draws_dataset, in_use
from icelib.problem.observations import QUANTITIES
from icelib.problem.validation import checked_observations, warn_of_idle_parameters
from icelib.scores import METHOD_NAMES
from icelib.support.checks import Check, as_attributes, enough_draws, few_failed, warn_of_failed, whole_number
from icelib.support.fingerprints import digest, name_of_function
from icelib.support.folder import provenance
from icelib.support.parallel import refuse_too_large
from icelib.support.presets import PRESETS, Preset, get_preset
from icelib.support.randomness import Purpose, Stream, generator
from icelib.support.storage import Arrays
from icelib.support.variables import labelled, nan_where_masked

FILTERS = ("aug_enkf", "aug_enkf_paper_start", "aug_enkf_local")
JOINT_METHODS = (*FILTERS, "smoother")  # which update one ensemble of all the unknowns
METHODS = ("prior", "npi", *JOINT_METHODS, "gauss_newton")  # a method's place here sets its random numbers
ENSEMBLE_BYTES = 100  # for each member, node and year that is held, in the copies that an analysis makes
MOST_DIRECTIONS = 2000  # unknowns for Gauss-Newton, whose memory grows as their number times the observations'

OwnMethod = Callable[[Problem, np.ndarray, int, np.random.Generator], Any]
Method = str | OwnMethod

TAKEN_NAMES = set(METHOD_NAMES) - {"mcmc"}  # by rows of scores, such as the baseline "kriging"; icelib has no MCMC

if TYPE_CHECKING:
    from icelib.neural import Network

DRAW_BYTES = 100  # for each member and node: the fields, the thickness and their copies
SMALL_PROBLEM = 100  # coefficients, up to which, and for a table's line, these smaller sizes are enough:
SMALL = replace(PRESETS["quick"], name="small", runs=4096, epochs=6, state_members=50, joint_members=400)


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


def method_name(method: Method) -> str:
    """The name under which a method is scored and drawn."""
    if isinstance(method, str):
        return method
    if not callable(method):
        raise ValueError(f"A method is a name or a function(problem, observations, draws, rng); found {method!r}.")
    if (name := name_of_function(method)) in METHODS:
        raise ValueError(f"The function {name} has the name of one of icelib's methods; rename it.")
    return f"{name} (own)" if name in TAKEN_NAMES else name


def method_number(name: str) -> int:
    """Sets a method's random numbers, whatever other methods run beside it."""
    return METHODS.index(name) if name in METHODS else zlib.crc32(name.encode())


def run_own(
    method: OwnMethod, problem: Problem, observations: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The method's (member, field, function) coefficients, checked."""
    name = name_of_function(method)
    used = in_use(problem.bases)
    returned = method(problem.copy(), observations.copy(), draws, rng)
    try:
        coefficients = nan_where_masked(returned).astype(float)
    except (TypeError, ValueError):
        coefficients = np.empty(())
    if coefficients.shape[1:] != used.shape or not len(coefficients):
        found = f"shape {coefficients.shape}" if coefficients.ndim else f"a {type(returned).__name__}"
        raise ValueError(
            f"The method {name} returned {found}; it must return coefficients of shape {(draws, *used.shape)}, by "
            "(member, field, function). problem.from_rows makes those from one row for each member."
        )
    if missing := np.sum(~np.isfinite(coefficients[:, used]).all(axis=1)):
        raise ValueError(
            f"The method {name} returned NaN or infinity in {missing} of its {len(coefficients)} members. The "
            "observations are NaN where they are missing, and so is a member whose run failed."
        )
    return np.where(used, coefficients, 0)


def _refuse_too_many(draws: int, problem: Problem) -> None:
    refuse_too_large(draws * len(problem.glacier.distance) * DRAW_BYTES, "These draws", "ask for fewer")


def _trained(problem: Problem, sizes: Preset, seed: int) -> tuple["Network", int]:
    """A network for this problem, and how many of its bank's runs failed."""
    from icelib.neural import train  # loads Keras

    architecture, patience = training_for(problem)
    with tempfile.TemporaryDirectory(prefix="icelib-") as folder:
        bank = build_bank(problem, sizes.runs, folder, seed=seed)
        return train(bank, patience * sizes.epochs, seed=seed, architecture=architecture), bank.failed


def _suited(network: "Network | str | Path", problem: Problem) -> "Network":
    from icelib.neural import Network  # loads Keras

    network = network if isinstance(network, Network) else Network.load(network)
    network.check_suits(problem)
    return network


def _run(
    method: Method,
    problem: Problem,
    observed: np.ndarray,
    network: "Network | None",
    sizes: Preset,
    draws: int,
    seed: int,
) -> Arrays:
    """A method's coefficients, their last thickness, and its count of failed runs."""
    rng = generator(seed, *Purpose.ONE_GLACIERS_METHOD, method_number(method_name(method)))
    if callable(method):
        coefficients = run_own(method, problem, observed, draws, rng)
        _refuse_too_many(len(coefficients), problem)
        return with_thickness(problem, observed, coefficients, sizes, rng)
    if method == "prior":
        return run_forward(problem, problem.draw([rng] * draws), rng)
    if method != "npi":
        return run_baseline(method, problem, observed, sizes, draws, rng)
    failed = 0
    if network is None:
        seen = problem.replace(observer=replace(problem.observer, mask=np.isfinite(observed)))
        network, failed = _trained(seen, sizes, seed)
    coefficients = network.sample(observed, draws, generator(seed, Stream.POSTERIOR))
    return stage_two(problem, observed, coefficients, sizes, rng) | {"failed_in_bank": np.array(failed)}


def _with_predictions(draws: xr.Dataset, problem: Problem, observed: np.ndarray, intervals: np.ndarray) -> xr.Dataset:
    """The data and their predictive intervals ride along as coordinates, so that every variable is still a draw."""
    labels: dict[str, Any] = {"year": problem.years, "statistic": ["low", "mean", "high"]}
    for index, name in enumerate(QUANTITIES):
        labels[f"fitted_{name}"] = (("year", "distance"), observed[index])
        labels[f"predicted_{name}"] = (("statistic", "year", "distance"), intervals[:, index])
    return draws.assign_coords(labels)


def estimate(
    problem: Problem,
    observations: np.ndarray | xr.Dataset,
    method: Method = "npi",
    *,
    draws: int = 200,
    seed: int = 0,
    network: "Network | str | Path | None" = None,
    preset: str | Preset | None = None,
    checks: bool = True,
) -> xr.Dataset:
    """Draw a problem's unknowns from their posterior, given one glacier's observations.

    Parameters
    ----------
    problem
        From `osse_problem` or `flowline_problem`, or built from the parts in `icelib.problem`.
    observations
        By (quantity, year, node): the surface (m) and then the speed (m/yr), with NaN where missing. Or a data set
        with `surface` and `speed` by `year` and `distance`, which is read by its labels.
    method
        ``"npi"``, the paper's network and its stage two; ``"gauss_newton"``, for a problem with no process noise;
        ``"aug_enkf"``, ``"aug_enkf_paper_start"`` or ``"aug_enkf_local"``, which are filters; ``"smoother"``; or
        ``"prior"``, which ignores the observations. Or your own function ``method(problem, observations, draws,
        rng)``, which gets the observations as an array and returns coefficients by (member, field, function).
    draws
        How many to return. Any whose run fails are left out. Of your own method, all that it gives are returned.
    seed
        Sets all the random numbers.
    network
        For ``"npi"``: one from `icelib.neural.train`, or its file. With none, one is trained and then discarded.
    preset
        The sizes of the bank, the training and the ensembles. By default ``"quick"``, or less for a small problem.
    checks
        Test whether the prior could have made the data, whether the draws fit them, and whether an ensemble collapsed.
        That takes 600 more simulations. Failed runs, too few draws and a stuck search are always reported.

    Returns
    -------
    xarray.Dataset
        Each unknown field, and the last year's `thickness` (m), by (member, distance); each unknown parameter, by
        member; and the `coefficients`. The attribute `failed` counts failed simulations, `passed_<name>` holds each
        check's verdict, and `warning` the failed ones' sentences. Gauss-Newton adds its `steps`, whether it
        `converged`, and its final `misfit`: the mean square of the residuals over their errors, which should be near 1.

    Warns
    -----
    UserWarning
        Of each check that fails. `course.checks` lists them all, and `plots.predictions` draws the fit.

    Examples
    --------
    >>> problem = icelib.osse_problem("altimetry", "smoke", years=5)
    >>> case = problem.simulate(0, icelib.problem.Stream.TEST, [0])  # synthetic
    >>> icelib.estimate(problem, case.observations[0], "gauss_newton", draws=50).bed.shape
    (50, 201)
    """
    name = method_name(method)
    if isinstance(method, str):
        refuse_unsuited(method, problem)
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    _refuse_too_many(draws, problem)
    if network is not None and method != "npi":
        raise ValueError(f"The method {name!r} uses no network; choose npi, or leave the network out.")
    observed = checked_observations(problem, observations)
    warn_of_idle_parameters(problem)
    trained = None if network is None else _suited(network, problem)
    is_small = sum(basis.count for basis in problem.bases) <= SMALL_PROBLEM or problem.table is not None
    sizes = get_preset(preset or (SMALL if is_small else "quick"))

    # The data are tested first, so that a slip is heard of before any long training.
    prior_runs = PriorRuns(problem, observed, seed) if checks else None
    of_data = [check_prior(prior_runs)] if prior_runs else []
    doubts = warn_of_failed(of_data)
    try:
        result = _run(method, problem, observed, trained, sizes, draws, seed)
        if not len(result["coefficients"]):
            raise DivergedError(f"None of the draws of {name} can be simulated.")
    except DivergedError as error:
        raise DivergedError(" ".join([str(error), *doubts])) from None
    # icelib's own ensembles are in no order, so their first members are a fair sample. A chain's are not.
    kept = slice(None if callable(method) else draws)
    coefficients = result["coefficients"][kept]
    failed = int(result["failures"])
    found = draws_dataset(problem.bases, coefficients)
    for number in problem.glacier.parameters.keys() & found.keys():
        found[number] = found[number].isel(distance=0, drop=True).assign_attrs(long_name=number, units="as given")
    found["thickness"] = (("member", "distance"), result["thickness"][kept])

    facts: dict[str, Any] = {"method": name, "seed": seed, "preset": sizes.name}
    facts["failed"] = failed + int(result.get("failed_in_bank", 0))  # a bank warns of its own
    if method == "gauss_newton":
        facts |= {"misfit": float(result["misfit"]), **{fact: int(result[fact]) for fact in ("steps", "converged")}}
    members = len(result["coefficients"])
    of_draws: list[Check] = [
        *check_search(facts),
        few_failed(failed, members + failed),
        enough_draws(len(coefficients)),
    ]
    if prior_runs:
        predicted = check_fit(problem, observed, coefficients, generator(seed, Stream.CHECK))
        found = _with_predictions(found, problem, observed, predicted.intervals)
        of_draws += [*predicted.checks, check_spread(problem, observed, coefficients, prior_runs.coefficients)]
        facts |= {f"{check.name}_share": check.value for check in predicted.checks if check.name != "each_fit"}
    warn_of_failed(of_draws)

    settings = {"method": name, "draws": draws, "seed": seed, "preset": asdict(sizes), "problem": problem.fingerprint}
    facts |= provenance([observations, network], settings | {"data": digest(observed)})
    facts |= as_attributes(of_data + of_draws)
    found = labelled(found).assign_attrs(facts, synthetic=int(problem.synthetic))
    return found if problem.table is None else problem.table.on_rows(problem, found)
