"""Synthetic glaciers with physics that the calibrated model lacks, for testing the whole procedure."""

import numpy as np
import xarray as xr
from scipy import ndimage

from icelib.io.units import ICE_DENSITY, WATER_DENSITY
from icelib.problem.priors import correlated_noise
from icelib.ssa import Glacier, simulate, spin_up
from icelib.variables import labelled

LENGTH = 200e3
YEARS = np.arange(2010, 2021)


def twin_truth(seed: int = 0, nodes: int = 401) -> xr.Dataset:
    """A thinning outlet glacier, by (year, distance) from 2010 to 2020.

    It has lateral drag, regularised Coulomb friction and a stiffness that varies along the line,
    none of which a default calibration has, and it softens throughout.
    """
    rng = np.random.default_rng([seed, 7])
    extra = nodes // 8  # inland of the line, to keep the truth's own inflow boundary out of sight
    distance = np.arange(-extra, nodes) * LENGTH / (nodes - 1)

    def random_field(length: float, smoothing: float) -> np.ndarray:
        fine = ndimage.gaussian_filter1d(correlated_noise(rng, (2301,), 100.0, length).astype(float), smoothing / 100)
        return np.interp(distance, np.linspace(-30e3, LENGTH, 2301), fine)

    glacier = Glacier(
        distance=distance,
        bed=np.interp(distance, [0, 140e3, 160e3, LENGTH], [-900, -600, -1050, -1500]) + 90 * random_field(20e3, 700),
        thickness=np.interp(distance, [0, 145e3, LENGTH], [2200, 850, 400]),
        friction=0.009 * np.exp(0.5 * random_field(10e3, 1500)),
        stiffness=0.55 * np.exp(0.15 * random_field(50e3, 5e3)),
        width=np.exp(-distance / 180e3 + 0.08 * random_field(40e3, 4e3)),
        channel_width=120e3,
        coulomb_speed=3000.0,
        accumulation=0.5 + 0.4 * distance / LENGTH,
        basal_melt=10.0,
        inflow_speed=130.0,
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )
    glacier, states = spin_up(glacier, tolerance=0.02), []
    for _ in range(20 + len(YEARS)):
        glacier = glacier.replace(stiffness=0.997 * glacier.stiffness, friction=0.998 * glacier.friction)
        state = simulate(glacier, 1, precision="float64").isel(year=-1, drop=True)
        glacier = glacier.replace(thickness=state.thickness.values, velocity=state.velocity.values)
        states.append(state[["thickness", "velocity", "surface", "grounded"]])
    truth = xr.concat(states[-len(YEARS) :], "year").assign_coords(year=YEARS)
    static = {name: ("distance", getattr(glacier, name)) for name in ("bed", "friction", "width", "accumulation")}
    truth = truth.assign(static).assign(basal_melt=("distance", np.full(len(distance), glacier.basal_melt)))
    return labelled(truth.isel(distance=slice(extra, None))).assign_attrs(synthetic=1)


def observation_errors(truth: xr.Dataset, seed: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Errors of the surface (m) and the speed (m/yr), like those of altimetry and feature tracking."""
    rng, spacing = np.random.default_rng([seed, 8]), float(truth.distance[1])

    def noise(*lengths: float) -> np.ndarray:
        return sum(correlated_noise(rng, truth.surface.shape, spacing, length) for length in lengths) / np.sqrt(
            len(lengths)
        )

    weather = 0.12 * noise(30e3).cumsum(axis=0)  # snowfall that the model's constant climate lacks
    surface = truth.surface.copy(data=weather + 0.15 * noise(5e3) + 2 * noise(1e3)[0])
    return surface, (5 + 0.012 * truth.velocity) * noise(500.0, 30e3)


def twin_flowline(seed: int = 0, nodes: int = 401) -> xr.Dataset:
    """A synthetic flowline table of `twin_truth`, with 25 bed picks, no width and a reference bed."""
    truth = twin_truth(seed, nodes)
    surface_error, speed_error = observation_errors(truth, seed)
    grounded = (~truth.grounded.all("year")).cumsum() == 0
    rng = np.random.default_rng([seed, 9])
    picked = np.isin(np.arange(nodes), rng.choice(nodes, 25, replace=False))
    variables = {
        "surface": (truth.surface + surface_error).where(grounded),
        "speed": (truth.velocity + speed_error).where(truth.year >= 2013),
        "accumulation": truth.accumulation,
        "basal_melt": truth.basal_melt,
        "bed": (truth.bed + rng.normal(0, 20, nodes)).where(picked),
        "bed_reference": truth.bed,
    }
    return labelled(xr.Dataset(variables)).assign_attrs(
        synthetic=1, title=f"Synthetic twin {seed}", bed_picks="synthetic"
    )
