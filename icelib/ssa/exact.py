"""Glaciers whose steady states are known, for verification and teaching."""

import numpy as np
from scipy.optimize import brentq

from icelib.ssa.glacier import Glacier

SECONDS_PER_YEAR = 31_556_926.0


def stiffness_from_rate_factor(rate_factor: float) -> float:
    """B in MPa yr^(1/3) from Glen's A in Pa^-3 s^-1."""
    return float((rate_factor * SECONDS_PER_YEAR) ** (-1 / 3) * 1e-6)


def _shelf(
    distance: np.ndarray, thickness: float, speed: float, balance: float, spreading: float
) -> tuple[np.ndarray, np.ndarray]:
    """Thickness and velocity of a free shelf whose strain rate is (spreading × thickness)³."""
    flux = speed * thickness + balance * distance
    velocity = (speed**4 + spreading**3 / balance * (flux**4 - (speed * thickness) ** 4)) ** 0.25
    return flux / velocity, velocity


def van_der_veen_shelf(nodes: int) -> Glacier:
    """A steady 200 km shelf; its `thickness` (m) and `velocity` (m/yr) are exact.

    Parameters
    ----------
    nodes
        How many, along the shelf.
    """
    distance = np.linspace(0, 200e3, nodes)
    stiffness = stiffness_from_rate_factor(1.4579e-25)
    thickness, velocity = _shelf(distance, 500.0, 50.0, 0.3, 900e-6 * 9.8 * 0.1 / (4 * stiffness))
    return Glacier(
        distance=distance,
        bed=-5000.0,
        thickness=thickness,
        velocity=velocity,
        stiffness=stiffness,
        accumulation=0.3,
        inflow_speed=50.0,
        ice_density=900.0,
        water_density=1000.0,
        gravity=9.8,
    )


def bueler_marine_sheet(nodes: int) -> Glacier:
    """Bueler's (2014) steady marine ice sheet, grounded to 350 km; `thickness` and `velocity` are exact."""
    distance = np.linspace(0, 390e3, nodes)
    dome, length, gradient, equilibrium, offset, grounding = 3000.0, 500e3, 0.003, 2000.0, 100e3, 350e3
    weight, ratio = 910e-6 * 9.81, 910 / 1028
    sliding = 9 * equilibrium / (gradient * length**2)
    from_dome = np.minimum(distance, grounding) + offset
    sheet = dome * (1 - (from_dome / length) ** 2)
    strain_rate = 2 * dome / (sliding * length**2)
    stress = (1 - ratio) * weight * sheet[-1] ** 2 / 2
    stiffness = stress / (2 * sheet * np.cbrt(strain_rate))
    balance = gradient * (sheet - equilibrium)
    shelf, shelf_speed = _shelf(
        np.maximum(distance - grounding, 0),
        sheet[-1],
        strain_rate * from_dome[-1],
        balance[-1],
        weight * (1 - ratio) / (4 * stiffness[-1]),
    )
    return Glacier(
        distance=distance,
        bed=0.0,
        thickness=np.where(distance <= grounding, sheet, shelf),
        velocity=np.where(distance <= grounding, strain_rate * from_dome, shelf_speed),
        friction=sliding * weight * sheet,
        friction_exponent=1.0,
        stiffness=stiffness,
        accumulation=balance,
        inflow_speed=strain_rate * offset,
        sea_level=ratio * sheet[-1],
    )


def _mismip_bed(experiment: str, distance: np.ndarray) -> np.ndarray:
    polynomials = {"1a": [720, -778.5], "3a": [729, 0, -2184.8, 0, 1031.72, 0, -151.72]}
    return np.polynomial.polynomial.polyval(distance / 750e3, polynomials[experiment])


def mismip(experiment: str, rate_factor: float, spacing: float) -> Glacier:
    """MISMIP experiment ``"1a"`` or ``"3a"``, from 10 m of ice, for a rate factor in Pa^-3 s^-1."""
    distance = np.linspace(0, 1800e3, round(1800e3 / spacing) + 1)
    return Glacier(
        distance=distance,
        bed=_mismip_bed(experiment, distance),
        thickness=10.0,
        friction=7.624 / np.cbrt(SECONDS_PER_YEAR),
        stiffness=stiffness_from_rate_factor(rate_factor),
        accumulation=0.3,
        ice_density=900.0,
        water_density=1000.0,
        gravity=9.8,
    )


def schoof_positions(experiment: str, rate_factor: float) -> list[float]:
    """Steady grounding lines (m), stable or not, from Schoof's (2007) boundary-layer flux."""
    glacier = mismip(experiment, rate_factor, 1000.0)
    weight = glacier.ice_density * glacier.gravity * 1e-6
    ratio = glacier.density_ratio
    factor = (weight**4 * ((1 - ratio) / (4 * glacier.stiffness)) ** 3 / glacier.friction) ** 0.75

    def surplus(distance: np.ndarray) -> np.ndarray:
        thickness = np.maximum(-_mismip_bed(experiment, distance) / ratio, 0)
        return factor * thickness**4.75 - glacier.accumulation * distance

    nodes = glacier.distance[1:]
    return [brentq(surplus, nodes[i], nodes[i + 1]) for i in np.flatnonzero(np.diff(np.sign(surplus(nodes))))]
