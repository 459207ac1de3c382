"""Synthetic glaciers with their truth: twins with physics that the model lacks, and those of the network's world."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from icelib.problem.priors import correlated_noise
from icelib.ssa import Glacier, simulate, spin_up
from icelib.support.randomness import Stream, generator
from icelib.support.units import ICE_DENSITY, WATER_DENSITY
from icelib.support.variables import labelled
from icelib.tools.pretrained.sensing import observe
from icelib.tools.pretrained.world import Glaciers, glacier_nodes, simulate_glaciers

TWIN_LENGTH = 200e3
TWIN_YEARS = np.arange(2010, 2021)
RUN_IN = 20  # years of forcing before the first observation

GLACIERS_TRIED = 4  # glaciers tried of each size, of which the first that settles is kept


def _random_field(rng: np.random.Generator, distance: np.ndarray, length: float, smoothing: float) -> np.ndarray:
    """The same profile on any grid, with a correlation `length` and a `smoothing` in m."""
    fine = ndimage.gaussian_filter1d(correlated_noise(rng, (2301,), 100.0, length).astype(float), smoothing / 100)
    return np.interp(distance, np.linspace(-30e3, TWIN_LENGTH, 2301), fine)


def _outlet(rng: np.random.Generator, nodes: int) -> Glacier:
    """An outlet before its spin-up. It starts inland of the line, to keep its own inflow boundary out of sight."""
    distance = np.arange(-(nodes // 8), nodes) * TWIN_LENGTH / (nodes - 1)
    random_field = partial(_random_field, rng, distance)
    return Glacier(
        distance=distance,
        bed=np.interp(distance, [0, 140e3, 160e3, TWIN_LENGTH], [-900, -600, -1050, -1500])
        + 90 * random_field(20e3, 700),
        thickness=np.interp(distance, [0, 145e3, TWIN_LENGTH], [2200, 850, 400]),
        friction=0.009 * np.exp(0.5 * random_field(10e3, 1500)),
        stiffness=0.55 * np.exp(0.15 * random_field(50e3, 5e3)),
        width=np.exp(-distance / 180e3 + 0.08 * random_field(40e3, 4e3)),
        channel_width=120e3,
        coulomb_speed=3000.0,
        accumulation=0.5 + 0.4 * distance / TWIN_LENGTH,
        basal_melt=10.0,
        inflow_speed=130.0,
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )


def _history(glacier: Glacier, forced: Callable[[Glacier, int], Glacier], years: np.ndarray) -> xr.Dataset:
    """Force a steady glacier from `RUN_IN` years before the first of `years`, and keep those."""
    states = []
    for year in range(years[0] - RUN_IN, years[-1] + 1):
        glacier = forced(glacier, year)
        state = simulate(glacier, 1, precision="float64").isel(year=-1, drop=True)
        glacier = glacier.replace(thickness=state.thickness.values, velocity=state.velocity.values)
        speed = np.abs(glacier.velocity)
        drag = glacier.friction * np.cbrt(speed / (1 + speed / glacier.coulomb_speed))
        drag += 2 * glacier.stiffness * glacier.thickness * np.cbrt(5 * speed / glacier.channel_width**4)
        melt = np.broadcast_to(glacier.basal_melt, speed.shape)
        state = state[["thickness", "velocity", "surface", "grounded"]]
        states.append(state.assign(basal_stress=("distance", drag * state.grounded.values), melt=("distance", melt)))
    truth = xr.concat(states[-len(years) :], "year").assign_coords(year=years)
    static = {name: ("distance", getattr(glacier, name)) for name in ("bed", "friction", "width", "accumulation")}
    truth = truth.assign(static).assign(basal_melt=truth.melt.sel(year=TWIN_YEARS).mean("year")).drop_vars("melt")
    return labelled(truth.sel(distance=slice(0, None))).assign_attrs(synthetic=1)


def twin_truth(seed: int = 0, nodes: int = 401) -> xr.Dataset:
    """A thinning outlet glacier, by (year, distance) from 2010 to 2020.

    It has lateral drag, regularised Coulomb friction and a stiffness that varies along the line,
    none of which a default calibration has, and it softens throughout.
    """

    def softened(glacier: Glacier, _: int) -> Glacier:
        return glacier.replace(stiffness=0.997 * glacier.stiffness, friction=0.998 * glacier.friction)

    return _history(spin_up(_outlet(np.random.default_rng([seed, 7]), nodes), tolerance=0.02), softened, TWIN_YEARS)


def changing_truth(seed: int, nodes: int = 401, last_year: int = 2050) -> xr.Dataset:
    """An outlet on a sill, behind a confined shelf that melts ever faster, from 2010 to `last_year`.

    Its friction falls near the sea and its ice softens, each at a rate that changes twice, at random times.
    """
    rng = np.random.default_rng([seed, 17])
    glacier = _outlet(rng, nodes)
    distance = glacier.distance
    melt = rng.uniform(4, 14)
    sill = rng.uniform(0, 150) * np.exp(-(((distance - 141e3) / 6e3) ** 2))
    trough = rng.uniform(0, 150) * np.exp(-(((distance - 122e3) / 12e3) ** 2))
    walls = np.interp(distance, [100e3, 145e3], [120e3, rng.uniform(35e3, 80e3)])
    glacier = spin_up(
        glacier.replace(bed=glacier.bed + sill - trough, channel_width=walls, basal_melt=melt), tolerance=0.05
    )
    warming = rng.uniform(0, 0.03)
    reach = np.exp(-np.maximum(145e3 - distance, 0) / rng.uniform(20e3, 100e3))
    changes = np.sort(rng.uniform(2005, 2045, 2))
    slipping, softening = rng.uniform(-0.002, 0.008, 3), rng.uniform(0, 0.004, 3)  # 1/yr, before and after each change

    def forced(glacier: Glacier, year: int) -> Glacier:
        period = np.searchsorted(changes, year)
        return glacier.replace(
            friction=glacier.friction * np.exp(-slipping[period] * reach),
            stiffness=glacier.stiffness * np.exp(-softening[period]),
            basal_melt=glacier.basal_melt + warming * melt,
        )

    return _history(glacier, forced, np.arange(TWIN_YEARS[0], last_year + 1))


def observation_errors(truth: xr.Dataset, seed: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Errors of the surface (m) and the speed (m/yr), like those of altimetry and feature tracking."""
    rng = np.random.default_rng([seed, 8])
    spacing = float(truth.distance[1])

    def noise(*lengths: float) -> np.ndarray:
        return sum(correlated_noise(rng, truth.surface.shape, spacing, length) for length in lengths) / np.sqrt(
            len(lengths)
        )

    weather = 0.12 * noise(30e3).cumsum(axis=0)  # snowfall that the model's constant climate lacks
    surface = truth.surface.copy(data=weather + 0.15 * noise(5e3) + 2 * noise(1e3)[0])
    return surface, (5 + 0.012 * truth.velocity) * noise(500.0, 30e3)


def observed_table(truth: xr.Dataset, seed: int, *, shelf: bool = False) -> xr.Dataset:
    """A table of a truth's years to 2020, with 25 picks, references and no width. A `shelf` is seen and flagged."""
    truth, nodes = truth.sel(year=TWIN_YEARS), len(truth.distance)
    surface_error, speed_error = observation_errors(truth, seed)
    grounded = (~truth.grounded.all("year")).cumsum() == 0
    rng = np.random.default_rng([seed, 9])
    picked = np.isin(np.arange(nodes), rng.choice(nodes, 25, replace=False))
    variables = {
        "surface": (truth.surface + surface_error).where(grounded | shelf),
        "speed": (truth.velocity + speed_error).where(truth.year >= 2013),
        "accumulation": truth.accumulation,
        "basal_melt": truth.basal_melt,
        "bed": (truth.bed + rng.normal(0, 20, nodes)).where(picked),
        "bed_reference": truth.bed,
        "basal_stress_reference": truth.basal_stress.mean("year").where(grounded),
        "friction_reference": (truth.basal_stress / np.cbrt(truth.velocity)).mean("year").where(grounded),
    }
    line = xr.Dataset(variables | ({"grounded": grounded.astype(float)} if shelf else {}))
    return labelled(line).assign_attrs(synthetic=1, title=f"Synthetic twin {seed}", bed_picks="synthetic")


def twin_flowline(seed: int = 0, nodes: int = 401) -> xr.Dataset:
    """A synthetic flowline table of `twin_truth`."""
    return observed_table(twin_truth(seed, nodes), seed)


def world_flowlines(count: int, *, nodes: int = 128, seed: int = 0) -> list[xr.Dataset]:
    """Synthetic flowlines that the network never saw, each with references for bed, friction and basal stress.

    Parameters
    ----------
    count
        How many.
    nodes
        Rows in each.
    seed
        Sets all the random numbers.
    """
    lines = list[xr.Dataset]()
    attempt = 0
    while len(lines) < count:
        rng = generator(seed, Stream.TEST, attempt)
        attempt = attempt + 1
        glaciers = simulate_glaciers(rng, glacier_nodes(nodes), GLACIERS_TRIED)
        if not len(glaciers.surface):
            continue
        seen = observe(Glaciers(*(values[:1] for values in glaciers)), nodes, rng)
        if not len(seen.bed):
            continue
        given = seen.lines
        columns = {"surface": given.surface, "speed": given.speed, "width": given.width, "dhdt": given.rate}
        columns |= {"accumulation": given.accumulation, "bed_error": given.pick_error, "grounded": 1 + 0 * seen.bed}
        columns = {name: values for name, values in columns.items() if np.isfinite(values).any()}
        columns |= {"bed": given.picks, "bed_reference": seen.bed, "friction_reference": seen.friction}
        columns["basal_stress_reference"] = seen.friction * np.cbrt(seen.speed)
        variables = {name: ("distance", values[0].astype(float)) for name, values in columns.items()}
        attributes = {"synthetic": 1, "title": f"Simulated glacier {len(lines)}", "bed_picks": "synthetic"}
        lines.append(labelled(xr.Dataset(variables, {"distance": given.spacing.item() * np.arange(nodes)}, attributes)))
    return lines
