"""Check that a problem's parts fit each other, and that observations fit the problem."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.problem.forward import ForwardModel
from icelib.problem.observations import QUANTITIES
from icelib.ssa.glacier import AT_THE_ENDS, TRENDS, Glacier, is_impossible, warn_if_implausible
from icelib.ssa.laws import parameters_of
from icelib.ssa.stepping import forced
from icelib.support.checks import counted
from icelib.support.fingerprints import name_of_function
from icelib.support.units import factor_to
from icelib.support.variables import SAME_PLACE, VARIABLES, metres

OF_MASS_ALONE = ("accumulation", "basal_melt", "width", "inflow_trend", "cavity", *TRENDS)  # they take time to act
TRIAL_DRAWS = 4  # from the prior, to see that it gives glaciers


def check_field_name(name: str, glacier: Glacier) -> None:
    choices = [field for field in glacier.arrays if field != "velocity"]  # which is only the solver's first guess
    if name not in choices:
        raise ValueError(
            f"{name!r} cannot be an unknown; choose one of {', '.join(choices)}, or add it to the glacier's parameters."
        )


def _check_grid(problem: ForwardModel, distance: np.ndarray, part: str) -> None:
    own = problem.glacier.distance
    if distance.shape != own.shape or not np.allclose(distance, own, rtol=0, atol=SAME_PLACE * problem.glacier.spacing):
        raise ValueError(
            f"The {part} has {len(distance)} nodes up to {distance[-1]:g} m, and the glacier {len(own)} up to "
            f"{own[-1]:g} m; give both the same distance."
        )


def _check_bases(problem: ForwardModel) -> None:
    names = [basis.name for basis in problem.bases]
    if not names:
        raise ValueError("A problem needs at least one unknown; give it a basis and a prior.")
    for basis in problem.bases:
        if basis.name != "dhdt":
            check_field_name(basis.name, problem.glacier)
        _check_grid(problem, basis.distance, f"basis of the {basis.name}")
        if names.count(basis.name) > 1:
            raise ValueError(f"The {basis.name} has two bases; keep one.")
        if basis.name in (*AT_THE_ENDS, *problem.glacier.parameters) and basis.count > 1:
            raise ValueError(f"The {basis.name} is a single number, so its basis may have only one function.")
    if "width" in names and (problem.dhdt is not None or "dhdt" in names):
        raise ValueError("The width cannot be an unknown where the rate dhdt sets it; give the problem dhdt=None.")
    if "thickness" in names and problem.surface is not None:
        raise ValueError("The thickness cannot be an unknown where the surface sets it; give the problem surface=None.")


def _check_priors(problem: ForwardModel) -> None:
    rng = np.random.default_rng(0)
    sizes = []
    for number, prior in enumerate(problem.priors, 1):
        if not callable(getattr(prior, "draw", None)):
            raise ValueError(f"Prior {number}, a {type(prior).__name__}, has no method draw(rng); give it one.")
        row = np.atleast_1d(prior.draw(rng))
        if row.ndim != 1 or not np.isfinite(row).all():
            raise ValueError(f"Prior {number} must draw one row of finite coefficients; it drew shape {row.shape}.")
        sizes.append(len(row))
    counts = [basis.count for basis in problem.bases]
    if not sizes or sum(sizes) != sum(counts) or not set(np.cumsum(sizes)) <= set(np.cumsum(counts)):
        wanted = ", ".join(f"{basis.name} {basis.count}" for basis in problem.bases)
        raise ValueError(
            f"The priors draw {sizes} coefficients, but the bases have these functions: {wanted}. "
            "Give each basis a prior of its size, in the same order."
        )
    starts = dict(zip(np.cumsum(counts) - counts, problem.bases, strict=True))
    for number, (prior, start) in enumerate(zip(problem.priors, np.cumsum(sizes) - sizes, strict=True), 1):
        own = getattr(getattr(prior, "basis", None), "name", None)
        given = starts[start].name
        if own not in (None, given):
            raise ValueError(f"Prior {number} is of the {own}, but stands for the {given}; order them as the bases.")
    draws = problem.draw([rng] * TRIAL_DRAWS)
    for name, values in problem.fields(draws).items():
        if is_impossible(name, values).mean() > 0.5:
            raise ValueError(f"The prior drew a negative {name}; make its basis logarithmic, or give it a floor.")
    warn_if_implausible(problem.realise_possible(draws)[0].subset(slice(1)))


def _warn_of_idle_forcing(problem: ForwardModel) -> None:
    """With one year or two, a forcing is called for year 0 alone. With one, no time then passes."""
    if problem.forcing is None or len(problem.years) > 2:
        return
    given = problem.realise_possible(problem.draw([np.random.default_rng(0)] * TRIAL_DRAWS))[0]
    before, after = (vars(glacier) | glacier.arrays for glacier in (given, forced(problem.forcing, 0, given)))
    changed = {name for name in before.keys() - {"parameters"} if np.any(before[name] != after.get(name))}
    if not changed - set(OF_MASS_ALONE if len(problem.years) == 1 else ()):
        warnings.warn(
            f"The forcing {name_of_function(problem.forcing)} has no effect: the problem has "
            f"{counted(len(problem.years), 'year')}, and it changes nothing that can act in so short a time.",
            stacklevel=4,
        )


def warn_of_idle_parameters(problem: ForwardModel) -> None:
    law, parameters = problem.glacier.sliding, problem.glacier.parameters
    if problem.forcing is None and problem.simulator is None:  # which may read any of them
        idle = set(parameters) - set(parameters_of(law, parameters) if law else ())
        for name in sorted(idle & {basis.name for basis in problem.bases}):
            warnings.warn(
                f"The unknown {name} has no effect: no sliding law takes it, and there is no forcing.", stacklevel=3
            )


def check_problem(problem: ForwardModel) -> None:
    """Raise a ValueError that names the first part that is wrong."""
    glacier, years, observer = problem.glacier, problem.years, problem.observer
    if (glacier.members or 1) > 1:
        raise ValueError(f"The glacier is an ensemble of {glacier.members}; give a single one, as with subset.")
    if years.ndim != 1 or not len(years) or (np.diff(years) != 1).any():
        raise ValueError("The years must be a row of consecutive labels, such as numpy.arange(2010, 2021).")
    _check_grid(problem, observer.distance, "observer")
    if observer.mask.shape[1] != len(years):
        raise ValueError(f"The problem has {len(years)} years, but its observer's mask has {observer.mask.shape[1]}.")
    if not observer.mask.any():
        raise ValueError("Nothing is observed: the observer's mask is False everywhere.")
    for name, values in {"surface": problem.surface, "dhdt": problem.dhdt}.items():
        if values is not None and (np.shape(values) != glacier.distance.shape or not np.isfinite(values).all()):
            raise ValueError(f"The {name} must have a finite value at each of the {len(glacier.distance)} nodes.")
    noise = problem.process_noise
    if noise is not None and not (hasattr(noise, "limit") and min(noise) >= 0):
        raise ValueError(f"process_noise must be None, or a ProcessNoise with no negative value; found {noise}.")
    if problem.warm_up < 0:
        raise ValueError(f"warm_up must not be negative; found {problem.warm_up}.")
    for name, arguments in {"forcing": "year, glacier", "simulator": "glacier, years"}.items():
        if not (getattr(problem, name) is None or callable(getattr(problem, name))):
            raise ValueError(f"The {name} must be a function({arguments}); found {getattr(problem, name)!r}.")
    _check_bases(problem)
    _check_priors(problem)
    _warn_of_idle_forcing(problem)


def _in_the_problems_years(problem: ForwardModel, series: xr.DataArray) -> xr.DataArray:
    if "year" not in series.coords:
        return series
    years = series.year.dt.year.values if series.year.dtype.kind == "M" else series.year.values
    span = f"{problem.years[0]} to {problem.years[-1]}"
    if problem.years[0] != 0 and np.array_equal(np.sort(years), np.arange(len(problem.years))):
        warnings.warn(f"The observations count their years from 0, and are taken as those of {span}.", stacklevel=5)
        years = years + problem.years[0]
    if len(set(years)) < len(years):
        raise ValueError("The observations have a year twice; average them by year first.")
    if not (set(years) <= set(problem.years) or set(years) >= set(problem.years)):
        raise ValueError(
            f"The observations are of {years.min():g} to {years.max():g}, and the problem's years are {span}; select "
            "those, or change the problem's."
        )
    return series.assign_coords(year=years).reindex(year=problem.years)


def _at_the_problems_nodes(problem: ForwardModel, series: xr.DataArray) -> xr.DataArray:
    if "distance" not in series.coords:
        return series
    nodes = problem.glacier.distance
    tolerance = SAME_PLACE * problem.glacier.spacing
    series = series.assign_coords(distance=metres(series.distance)).sortby("distance")
    is_stray = pd.Index(nodes).get_indexer(series.distance.values, "nearest", tolerance=tolerance) < 0
    if is_stray.any():
        stray = series.distance.values[is_stray][0]
        raise ValueError(
            f"The observations have a distance of {stray:g} m, where the problem has no node; interpolate them to "
            "problem.glacier.distance, or use flowline_problem."
        )
    return series.reindex(distance=nodes, method="nearest", tolerance=tolerance)


def _by_labels(problem: ForwardModel, data: xr.Dataset) -> np.ndarray:
    """A data set's (quantity, year, node) values, by its names, its coordinates and its units."""
    if "velocity" in data and "speed" not in data:  # as `simulate` calls it
        data = data.rename(velocity="speed")
    unused = [str(name) for name in data.data_vars if name not in QUANTITIES]
    if unused and "failed" not in data:  # a simulation holds its own truth too, which nobody means as data
        warnings.warn(
            f"Only a surface and a speed can be observed, so these have no effect: {', '.join(unused)}.", stacklevel=4
        )
    values = np.full(problem.observer.mask.shape, np.nan)
    for index, name in enumerate(QUANTITIES):
        if name not in data:
            if name in problem.observer.observed:
                warnings.warn(f"The problem observes the {name}, but the data set has no such variable.", stacklevel=4)
            continue
        series = data[name].squeeze("member", drop=True) if data[name].sizes.get("member") == 1 else data[name]
        if set(series.dims) != {"year", "distance"}:
            raise ValueError(f"The {name} is by {series.dims}; give that of one glacier, by year and distance.")
        factor = factor_to(str(series.attrs.get("units", "")), VARIABLES[name][0], f"The {name}")
        series = _at_the_problems_nodes(problem, _in_the_problems_years(problem, series)).transpose("year", "distance")
        if series.shape != values.shape[1:]:
            raise ValueError(f"The {name} has shape {series.shape}, and the problem's is {values.shape[1:]}.")
        values[index] = factor * series.values
    return values


def checked_observations(problem: ForwardModel, observations: Any) -> np.ndarray:
    """One glacier's (quantity, year, node) observations, with NaN wherever the problem observes nothing."""
    mask = problem.observer.mask
    if isinstance(observations, xr.DataArray) and len(others := set(observations.dims) - {"year", "distance"}) == 1:
        quantity = others.pop()
        if observations[quantity].dtype.kind not in "OU" and observations.sizes[quantity] == len(QUANTITIES):
            observations = observations.assign_coords({quantity: list(QUANTITIES)})
        observations = observations.to_dataset(quantity)
    if isinstance(observations, xr.Dataset):
        observations = _by_labels(problem, observations)
    values: np.ndarray = np.ma.filled(np.ma.asarray(observations, float), np.nan)
    if values.shape != mask.shape:
        raise ValueError(
            f"The observations have shape {values.shape}, and the problem's are {mask.shape}, by (quantity, year, "
            "node). Give those of one glacier, such as case.observations[0]."
        )
    if not (mask & np.isfinite(values)).any():
        raise ValueError("The observations have no value where the problem's mask expects one.")
    for name, unused in zip(QUANTITIES, np.isfinite(values) & ~mask, strict=True):
        if unused.any():
            message = (
                f"The problem's mask leaves out {counted(unused.sum(), 'value')} of the {name}, which have no effect."
            )
            warnings.warn(message, stacklevel=3)
    return np.where(mask & np.isfinite(values), values, np.nan)
