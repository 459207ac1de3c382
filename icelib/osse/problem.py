"""The synthetic glacier of the paper's observing system simulation experiment (OSSE)."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from icelib.problem.basis import Basis, fields_dataset
from icelib.problem.forward import Cases, ProcessNoise
from icelib.problem.model import Problem
from icelib.problem.observations import QUANTITIES, SPEED, SURFACE, Noise, Observer
from icelib.problem.priors import (
    Exponential,
    FrictionPrior,
    GaussianPrior,
    Picks,
    averaged,
    condition_bed,
    local_regression,
)
from icelib.scores import grounding_line
from icelib.ssa import Glacier, spin_up
from icelib.ssa.solver import Numerics
from icelib.support.presets import Preset, get_preset
from icelib.support.randomness import Stream

PROTOCOLS = ("published", "blind", "altimetry")
LENGTH = 800e3
YEARS = 20
# The paper's observations:
PICKS, PICK_NOISE = 50, 20.0  # and m
MOST_PICKS = 2000  # one for each node; more are averaged, since kriging's memory grows as their square
SURFACE_ERRORS = {"published": 10.0, "blind": 10.0, "altimetry": 1.0}  # m
FAST_SPEED_ERROR, SLOW_SPEED_SHARE = 20.0, 0.25  # m/yr, but at most this share of the speed
FULL_YEARS = 8  # the last ones, in which the speed is seen everywhere
PATCH_LENGTH, PATCH_CHANCES = (
    10e3,
    (0.1, 0.6),
)  # m; before those years, each is seen by this chance: upstream, and below
BED_COVARIANCE = Exponential(4000.0, 50e3 / 3, 200.0)
STEADY_RATE = 0.05  # m/yr, at which the paper ends its spin-up
LONGER_STEP = 1 / 26  # years, where the paper's week is not being reproduced; the solver shortens it if need be
METHOD = "revision 4"  # of the experiment; pieces of a run from another revision are never resumed
GLACIER_SEED = 9  # the first whose grounding line settles between 340 and 450 km under both flotation rules

# The paper's radii, 5 and 8 km, over the spacing of its 150 centres.
BED_RADIUS, FRICTION_RADIUS = 5e3 * 149 / LENGTH, 8e3 * 149 / LENGTH


def midpoint_displacement(rng: np.random.Generator, levels: int = 12, spread: float = 500.0) -> np.ndarray:
    """A rough profile of 2^levels + 1 points that is zero at both ends."""
    profile = np.zeros(2)
    for level in range(levels):
        middles = (profile[:-1] + profile[1:]) / 2 + rng.normal(0, spread / 2 ** (0.7 * level), len(profile) - 1)
        profile = np.insert(profile, np.arange(1, len(profile)), middles)
    return profile


def synthetic_glacier(nodes: int = 2001, seed: int = GLACIER_SEED) -> Glacier:
    """The paper's glacier before spin-up: a rough bed, wavy friction and a wedge of stiff ice.

    Parameters
    ----------
    nodes
        How many, over 800 km.
    seed
        Sets the bed's roughness.
    """
    distance = np.linspace(0, LENGTH, nodes)
    rough = midpoint_displacement(np.random.default_rng(seed))
    trend = np.interp(distance, [0, 450e3, LENGTH], [-600, -150, -1900])
    phase = 2 * np.pi * distance / LENGTH
    return Glacier(
        distance=distance,
        bed=trend + np.interp(distance, np.linspace(0, LENGTH, len(rough)), rough),
        friction=0.02 + 0.015 * np.sin(5 * phase) * np.sin(100 * phase),
        thickness=np.maximum(2000 * (1 - distance / LENGTH), 10),
        velocity=0.001 * distance,
        stiffness=0.4,
    )


@cache
def steady_glacier(nodes: int = 2001, rule: str = "subgrid") -> Glacier:
    """The synthetic glacier at steady state, before its ice is softened."""
    return spin_up(synthetic_glacier(nodes), tolerance=STEADY_RATE, grounding_line=rule)


def bed_picks(glacier: Glacier, count: int = PICKS) -> Picks:
    """Synthetic radar picks. A smaller survey is part of any larger one, so that picks can be added one by one."""
    rng = np.random.default_rng([GLACIER_SEED, 1])
    distance = np.sort(rng.uniform(0, LENGTH, PICKS))
    errors = rng.normal(0, PICK_NOISE, PICKS)
    order = np.append(rng.permutation(PICKS), np.arange(PICKS, count))
    more = rng.random((max(count - PICKS, 0), 2))
    distance = np.append(distance, LENGTH * more[:, 0])[order[:count]]
    errors = np.append(errors, PICK_NOISE * ndtri(more[:, 1]))[order[:count]]
    distance, errors = np.sort(distance), errors[np.argsort(distance)]
    return Picks(distance, np.interp(distance, glacier.distance, glacier.bed) + errors, np.full(count, PICK_NOISE))


def steady_grounding_line(problem: Problem) -> float:
    """Where the synthetic glacier comes afloat before its ice is softened, m.

    Parameters
    ----------
    problem
        From `osse_problem`.
    """
    glacier = problem.glacier
    bed = glacier.bed - glacier.sea_level
    return float(grounding_line(glacier.thickness, bed, glacier.distance, glacier.density_ratio))


def _mask(glacier: Glacier, years: int, observed: list[str]) -> np.ndarray:
    """No surface afloat; until the last years, speed in patches, and few of them upstream."""
    mask = np.ones((2, years + 1, len(glacier.distance)), bool)
    mask[SURFACE] = glacier.is_grounded(glacier.thickness)
    patch = (glacier.distance // PATCH_LENGTH).astype(int)
    chance = np.where(np.arange(patch[-1] + 1) < patch[-1] / 2, *PATCH_CHANCES)
    seen = np.random.default_rng([GLACIER_SEED, 2]).random((max(years + 1 - FULL_YEARS, 0), len(chance))) < chance
    mask[SPEED, : len(seen)] = seen[:, patch]
    mask[[name not in observed for name in QUANTITIES]] = False
    return mask


def _noises(surface_error: float, speed_error: float) -> tuple[Noise, Noise]:
    for name, error in {"surface_error": surface_error, "speed_error": speed_error}.items():
        if not 0 < error < np.inf:
            raise ValueError(f"{name} must be positive; found {error}.")
    # The share grows with a larger error, or it would hide that error on most of the line.
    share = SLOW_SPEED_SHARE * max(speed_error / FAST_SPEED_ERROR, 1)
    return Noise(SURFACE, float(surface_error)), Noise(SPEED, float(speed_error), fraction=share)


def _bed_and_prior(steady: Glacier, picks: Picks, centres: int) -> tuple[Basis, GaussianPrior]:
    """The bed's broad shape is always that through the paper's 50 picks. The given ones tie down its detail."""
    usual = bed_picks(steady)
    trend = local_regression(usual.distance, usual.bed, steady.distance, span=0.25)
    picks = averaged(picks, MOST_PICKS)
    mean, covariance = condition_bed(steady.distance, picks, BED_COVARIANCE, trend)
    basis = Basis("bed", steady.distance, mean, centres, BED_RADIUS * (LENGTH / (centres - 1)))
    return basis, GaussianPrior.on_basis(basis, covariance)


def _check(protocol: str) -> None:
    if protocol not in PROTOCOLS:
        raise ValueError(f"Unknown protocol {protocol!r}; choose one of {', '.join(PROTOCOLS)}.")


def osse_settings(
    experiment: str | Problem, sizes: Preset, seed: int, methods: list[str] | None = None
) -> dict[str, Any]:
    """What a run folder records of the experiment: a protocol by its name, and any other problem by its fingerprint."""
    if isinstance(experiment, Problem):
        protocol = "custom"
        fingerprint = experiment.fingerprint
    else:
        _check(experiment)
        protocol = experiment
        fingerprint = None
    choices = {"protocol": protocol, "problem": fingerprint, "methods": methods, "preset": asdict(sizes), "seed": seed}
    probe = {"probe": experiment.probe()} if isinstance(experiment, Problem) else {}
    return {"study": "osse", "synthetic": True, **choices, **probe, "method": METHOD}


def osse_problem(
    protocol: str = "published",
    preset: str | Preset = "quick",
    *,
    years: int = YEARS,
    surface_error: float | None = None,
    speed_error: float = FAST_SPEED_ERROR,
    process_noise: bool | ProcessNoise | None = None,
    observed: str | Iterable[str] = QUANTITIES,
    picks: int = PICKS,
    friction_range: float = 10e3,
    friction_floor: float = 1e-3,
) -> Problem:
    """The paper's synthetic experiment, or a variation of it.

    Parameters
    ----------
    protocol
        ``"published"``: all draws start from one thickness. ``"blind"``: from one surface.
        ``"altimetry"``: from one surface, observed to 1 m, with no process noise.
    preset
        Sets the grid and the basis.
    years
        How long the glacier runs. It is observed at the start and after each year.
    surface_error
        The standard deviation of the surface's error, m. By default the protocol's: 10, or 1 for altimetry.
    speed_error
        The same for the speed, m/yr. On ice slower than 80 m/yr it may be less, in proportion to the speed.
    process_noise
        Whether the thickness gets a random change each year, or a `ProcessNoise` that sizes it. By default it does, but
        for altimetry.
    observed
        ``"surface"``, ``"speed"`` or both.
    picks
        How many radar picks narrow the bed's prior.
    friction_range, friction_floor
        Of the friction prior, in m and MPa (yr/m)^(1/3). The paper's text has 2500 and 1e-6.

    Examples
    --------
    >>> problem = icelib.osse_problem("blind", "smoke", years=10, observed=["speed"])
    >>> [basis.name for basis in problem.with_unknown("stiffness", spread=0.1).bases]
    ['bed', 'friction', 'stiffness']
    """
    _check(protocol)
    observed = [observed] if isinstance(observed, str) else list(observed)
    if not observed or not set(observed) <= set(QUANTITIES):
        raise ValueError(f"observed is {observed}; choose surface, speed or both.")
    for name, count in {"years": years, "picks": picks}.items():
        if not (count >= 0 and count == int(count)):
            raise ValueError(f"{name} must be a whole number from 0 up; found {count}.")
    noises = _noises(SURFACE_ERRORS[protocol] if surface_error is None else surface_error, speed_error)
    if process_noise is None:
        process_noise = protocol != "altimetry"
    if not isinstance(process_noise, ProcessNoise | bool | np.bool_):
        raise ValueError(f"process_noise is {process_noise!r}; give True, False or a ProcessNoise.")

    sizes = get_preset(preset)
    rule = "node" if protocol == "published" else "subgrid"
    steady = deepcopy(steady_glacier(sizes.nodes, rule))  # so that an edit in place reaches no later problem
    radar = bed_picks(steady, int(picks))
    bed, bed_prior = _bed_and_prior(steady, radar, sizes.centres)
    friction = Basis("friction", steady.distance, np.log(0.02), sizes.centres, FRICTION_RADIUS * bed.gap, True)
    noise = process_noise if isinstance(process_noise, ProcessNoise) else ProcessNoise()
    return Problem(
        glacier=steady.replace(stiffness=0.3),
        years=np.arange(int(years) + 1),
        bases=(bed, friction),
        priors=(bed_prior, FrictionPrior(friction, range=friction_range, floor=friction_floor)),
        observer=Observer(steady.distance, _mask(steady, int(years), observed), noises),
        numerics=Numerics(rule, adaptive=False) if protocol == "published" else Numerics(rule, LONGER_STEP),
        process_noise=noise if process_noise else None,
        surface=None if protocol == "published" else steady.surface_of(steady.thickness),
        picks=radar,
        synthetic=True,
    )


def test_cases(problem: Problem, count: int = 1) -> Cases:
    """The first few of the synthetic experiment's test cases.

    Parameters
    ----------
    problem
        From `osse_problem`.
    count
        How many cases.
    """
    return problem.simulate(0, Stream.TEST, range(count))


def fields(problem: Problem, coefficients: np.ndarray) -> xr.Dataset:
    """The bed and friction that (member, field, function) coefficients describe.

    Parameters
    ----------
    problem
        Its bases expand the coefficients.
    coefficients
        By (member, field, function), as `Problem.draw` gives them.
    """
    return fields_dataset(problem.bases, coefficients).assign_attrs(synthetic=1)
