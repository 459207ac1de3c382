"""The world of simulated glaciers from which the shipped network learns.

Each glacier is designed in broad outline, so that its size, speed and driving stress are plausible, and is then
run by the solver until its surface and speed have settled over its own bed and friction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from icelib.ssa import Glacier
from icelib.ssa.solver import Numerics, integrate
from icelib.support.units import ICE_DENSITY, ICE_WEIGHT, WATER_DENSITY

Range = tuple[float, float]

SPACING = 0.4  # of the mean ice thickness; a shallow model means nothing at shorter lengths
SPARE_NODES = (44, 120)  # least and most by which a glacier is longer than the lines that are cut from it
MARGIN = 8  # nodes beside the inflow boundary, which are simulated but never shown


@dataclass(frozen=True)
class Sampler:
    """Each draw has one row for each of `count` glaciers."""

    rng: np.random.Generator
    count: int
    nodes: int

    def uniform(self, limits: Range) -> np.ndarray:
        return self.rng.uniform(*limits, (self.count, 1))

    def scale(self, limits: Range) -> np.ndarray:
        """Uniform in the logarithm, for sizes that are known only to a factor."""
        return np.exp(self.uniform((np.log(limits[0]), np.log(limits[1]))))

    def chance(self, probability: float) -> np.ndarray:
        return self.uniform((0, 1)) < probability

    def profile(self, length: Range, smoothness: Range = (3, 4)) -> np.ndarray:
        """A Matérn process of unit variance, whose power falls as the wavenumber to the -`smoothness`."""
        spare = int(1.5 * length[1])  # so that the ends do not wrap round
        size = 2 * fft.next_fast_len(self.nodes // 2 + 1 + spare, real=True)
        wavenumber = 2 * np.pi * fft.rfftfreq(size).astype(np.float32)
        lengths, powers = self.scale(length).astype(np.float32), self.uniform(smoothness).astype(np.float32)
        amplitude = np.exp(-powers / 4 * np.log(1 + (wavenumber * lengths) ** 2))
        power = 2 * np.sum(amplitude**2, axis=1, keepdims=True) - amplitude[:, :1] ** 2 - amplitude[:, -1:] ** 2
        white = fft.rfft(self.rng.standard_normal((self.count, size), np.float32))
        return fft.irfft(white * amplitude, size)[:, : self.nodes] * np.sqrt(size / power)

    def patchy(self, strength: Range = (0.1, 0.8)) -> np.ndarray:
        """A factor near 1 that makes some stretches rougher than others, as real beds and real errors are."""
        strength_here = self.uniform(strength)
        return np.exp(strength_here * self.profile((8, 60), (4, 4)) - strength_here**2 / 2)

    def stretch(self, length: Range) -> np.ndarray:
        """True over one stretch of each line."""
        return np.abs(np.arange(self.nodes) - self.uniform((0, self.nodes))) < self.scale(length) / 2


@dataclass(frozen=True)
class World:
    """Ranges of the glaciers' properties. Lengths are in nodes unless a unit is given.

    They were set wide around the development lines of benchmarks/real_beds.py and textbook values for valley glaciers.
    """

    thickness: Range = (500.0, 3200.0)  # m, of ice-sheet outlets
    small_thickness: Range = (80.0, 600.0)  # m, of valley glaciers and ice caps
    small_share: float = 0.2
    land_share: float = 0.15  # of the outlets; it is 0.6 of the small glaciers
    inflow_speed: Range = (10.0, 4000.0)  # m/yr
    fastest: float = 14e3  # m/yr, a little over Jakobshavn's
    speed_ratio: Range = (1.0, 80.0)  # of the end to the start
    driving_stress: Range = (0.02, 0.3)  # MPa, from Siple Coast streams to Greenland's outlets
    stiffness: Range = (0.2, 0.8)  # MPa yr^(1/3), from temperate ice to -25 °C
    relief: Range = (0.03, 0.28)  # spread of the logarithm of the thickness, under 1000 m of ice
    relief_length: Range = (6.0, 80.0)
    friction_spread: Range = (0.15, 1.1)  # of its logarithm
    hard_highs: Range = (0.3, 0.97)  # its correlation with the bed: highs are bare rock, and sediment fills the lows
    form_drag: tuple[float, float] = (1.0, 1.0)  # mean and spread of -d ln(friction) / d ln(thickness), beyond that
    steps_in_ice: Range = (0.5, 1.1)  # share of the surface's steps that is in the thickness, not in the bed
    diversion: Range = (0.1, 1.2)  # share of a bump that the ice goes round, not over
    squeezing: Range = (0.02, 0.3)  # spread of the flux's logarithm that the neighbouring ice causes
    wall_share: Range = (0.0, 0.8)  # root of the share of the resistance that the margins give
    coulomb_speed: Range = (0.3, 10.0)  # over the glacier's typical speed, where the sliding law is not a power
    balance_limit: Range = (0.5, 10.0)  # m/yr, of accumulation less thickening
    width_ratio: float = 300.0  # most, of the widest to the narrowest
    travel: float = 45.0  # nodes that the slower ice moves while the glacier settles


WORLD = World()


class Glaciers(NamedTuple):
    """Settled glaciers. Profiles are (glacier, node), and the rest (glacier, 1)."""

    surface: np.ndarray  # m above the sea
    thickness: np.ndarray  # m
    speed: np.ndarray  # m/yr, at the surface
    width: np.ndarray  # of the flow band, relative
    balance: np.ndarray  # m/yr: accumulation less thickening
    friction: np.ndarray  # all the resistance, over the cube root of the speed
    spacing: np.ndarray  # m
    stiffness: np.ndarray
    shelf: np.ndarray  # the last node is a grounding line


class Outline(NamedTuple):
    """A glacier's smooth design."""

    thickness: np.ndarray
    speed: np.ndarray
    driving_stress: np.ndarray


class Design(NamedTuple):
    """A batch near its steady state."""

    glacier: Glacier  # its Coulomb speed is in metres per `unit`
    sheared: np.ndarray  # share of the motion that is deformation
    unit: np.ndarray  # years in which each glacier's slower ice moves a node


def _outline(sampler: Sampler, typical: float, land: bool) -> Outline:
    along = np.linspace(0, 1, sampler.nodes)
    to_end = np.arange(sampler.nodes)[::-1]
    small = typical < WORLD.thickness[0]
    inflow = sampler.scale((WORLD.inflow_speed[0], 300.0) if land or small else WORLD.inflow_speed)
    most = np.minimum(np.log(WORLD.fastest / inflow), np.log(WORLD.speed_ratio[1]) * min(1, sampler.nodes / 160))
    rise = np.exp(sampler.uniform((0, 3)) * along + sampler.uniform((0, 1.2)) * sampler.profile((10, 60), (4, 5)))
    rise = np.cumsum(rise, axis=1) / rise.sum(axis=1, keepdims=True)
    speed = inflow * np.exp(most * sampler.uniform((-0.1, 1)) * (0.4 if land else 1) * rise)
    thickness = np.exp(sampler.uniform((-0.4, 0.9)) * (0.5 - along))
    stress = sampler.scale((0.06, 0.25) if land or small else WORLD.driving_stress)
    stress = stress * np.exp(sampler.uniform((0.05, 0.4)) * sampler.profile((30, 120), (4, 4)))
    stress *= (speed / speed[:, [sampler.nodes // 2]]) ** sampler.uniform((-0.1, 0.4))
    if land:  # the snout thins and slows
        taper = np.tanh((to_end + sampler.uniform((1, 4))) / sampler.scale((8, 50)))
        thickness, speed = thickness * taper**0.5, speed * taper ** sampler.uniform((0.3, 1))
    else:  # thinner toward the sea, and often an ice plain before it
        thickness *= 1 - sampler.uniform((-0.1, 0.55)) * np.exp(-to_end / sampler.scale((10, 60)))
        stress *= 1 - sampler.uniform((0, 0.85)) * np.exp(-((to_end / sampler.scale((3, 40))) ** 2))
    return Outline(typical * thickness / thickness.mean(axis=1, keepdims=True), speed, np.clip(stress, 0.005, 0.6))


def _width(sampler: Sampler, flux: np.ndarray, spacing: float, land: bool) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the width, and the balance (m/yr), that together feed this flux."""
    limit = sampler.scale(WORLD.balance_limit)
    needed = np.gradient(flux, spacing, axis=1) * sampler.uniform((0.5, 1) if land else (0, 1))
    balance = limit * np.tanh(needed / limit + 0.3 * sampler.profile((10, 100)))
    balance = np.clip(balance, -0.1 * flux / spacing, 0.1 * flux / spacing)
    return np.cumsum(balance / flux, axis=1) * spacing - np.log(flux), balance


def _design(sampler: Sampler, typical: float, land: bool) -> Design:
    spacing = SPACING * typical
    outline = _outline(sampler, typical, land)
    relief = sampler.scale(WORLD.relief) * min(1000 / typical, 2) ** 0.5  # thicker ice is not over rougher land
    bumps = relief * sampler.patchy((0, 0.7)) * sampler.profile(WORLD.relief_length, (2.3, 4.5))
    bumps = 0.9 * np.tanh(bumps / 0.9)  # positive where the ice is thick
    broad = gaussian_filter1d(bumps, 20, mode="nearest")
    thickness = outline.thickness * np.exp(bumps)

    # Ice goes round part of each bump, and is drawn into troughs. Its neighbours squeeze it too.
    diverted = sampler.uniform(WORLD.diversion) * (bumps - broad) + sampler.uniform((0.3, 1.3)) * broad
    squeezed = sampler.scale(WORLD.squeezing) * sampler.profile((8, 60), (3.5, 4.5))
    flux = outline.speed * outline.thickness * np.exp(diverted + squeezed)
    log_width, balance = _width(sampler, flux, spacing, land)

    stiffness = sampler.scale(WORLD.stiffness)
    stretching = np.cbrt(np.gradient(outline.speed, spacing, axis=1))
    pull = gaussian_filter1d(2 * stiffness * outline.thickness * stretching, 4, mode="nearest")
    resistance = np.maximum(outline.driving_stress + np.gradient(pull, spacing, axis=1), 0.2 * outline.driving_stress)

    # Shearing obeys a cube law as Weertman sliding does, so the two add up to one friction.
    sheared = 0.4 * (resistance / (stiffness * sampler.scale((0.5, 1)))) ** 3 * outline.thickness / outline.speed
    sheared = np.minimum(sheared, 0.95)
    highs = sampler.uniform((-0.6, 0.6)) * broad - gaussian_filter1d(bumps, 2)
    tie = sampler.uniform(WORLD.hard_highs)
    geology = tie * highs / (0.8 * relief) + np.sqrt(1 - tie**2) * sampler.profile((2, 25), (2, 4))
    stickiness = sampler.scale(WORLD.friction_spread) * geology
    stickiness = stickiness + sampler.rng.normal(*WORLD.form_drag, (sampler.count, 1)) * highs
    shearing = sheared * np.exp(bumps)
    ease = (1 - sheared) * np.exp(-4.5 * np.tanh(stickiness / 1.5)) + shearing

    walls = np.maximum(sampler.uniform(WORLD.wall_share) ** 2, 1e-6)
    channel_width = (2 * stiffness * outline.thickness * np.cbrt(5 * outline.speed) / (walls * resistance)) ** 0.75
    law = sampler.rng.choice(("weertman", "coulomb", "linear"), p=(0.55, 0.35, 0.1))
    unit = spacing / np.quantile(outline.speed, 0.3, axis=1, keepdims=True)
    coulomb_speed = spacing * float(sampler.scale(WORLD.coulomb_speed)[0, 0]) if law == "coulomb" else np.inf
    exponent = 1.0 if law == "linear" else 1 / 3

    def sliding(speed: np.ndarray) -> np.ndarray:
        return (speed / (1 + speed * unit / coulomb_speed)) ** exponent

    friction = (1 - walls) * resistance / sliding(outline.speed) / np.cbrt(ease)
    speed = flux / thickness
    extra = friction * sliding(speed) + resistance * (walls * np.exp(bumps) * np.cbrt(speed / outline.speed) - 1)
    driving = outline.driving_stress + gaussian_filter1d(extra, 6, mode="nearest")
    surface = np.cumsum((driving / (ICE_WEIGHT * thickness))[:, ::-1], axis=1)[:, ::-1] * spacing
    # The bed does not follow the surface's steps, so the ice takes them up.
    padded = np.pad(surface, [(0, 0), (150, 150)], mode="reflect", reflect_type="odd")
    steps = (padded - gaussian_filter1d(padded, 50, truncate=3))[:, 150:-150] * sampler.uniform(WORLD.steps_in_ice)
    thickness = thickness * (1 + 0.35 * np.tanh(steps / (0.35 * thickness)))
    speed = flux / thickness
    glacier = Glacier(
        distance=spacing * np.arange(sampler.nodes),
        bed=surface - thickness + 10 * typical,  # far above the sea, whose level is chosen afterwards
        thickness=thickness,
        friction=friction,
        stiffness=stiffness,
        accumulation=balance,
        width=np.exp(log_width - log_width[:, :1]),
        channel_width=channel_width,
        velocity=speed,
        inflow_speed=speed[:, :1],
        friction_exponent=exponent,
        coulomb_speed=coulomb_speed,
        ice_density=ICE_DENSITY,
        buttressing=1 - pull[:, -1:] / (0.5 * ICE_WEIGHT * thickness[:, -1:] ** 2),
    )
    return Design(glacier, shearing / ease, unit)


def _sea_level(
    sampler: Sampler, surface: np.ndarray, thickness: np.ndarray, land: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A level (m) at which every node is grounded, and which glaciers then end at a grounding line."""
    floats_at = surface - (1 - ICE_DENSITY / WATER_DENSITY) * thickness
    highest = floats_at[:, MARGIN:].min(axis=1, keepdims=True)
    if land:
        return highest - thickness[:, -1:] - sampler.scale((10, 4000)), np.zeros_like(highest, bool)
    shelf = sampler.chance(0.6) & (floats_at[:, -1:] - highest < 0.01 * thickness[:, -1:])
    return highest - np.where(shelf, sampler.scale((0.001, 0.02)), sampler.scale((0.003, 0.5))) * thickness[
        :, -1:
    ], shelf


def glacier_nodes(line_nodes: int) -> int:
    """How long a glacier is made, so that a line fits it even if its picks overstate the thickness."""
    return line_nodes + int(np.clip(line_nodes // 2, *SPARE_NODES))


def simulate_glaciers(rng: np.random.Generator, nodes: int, count: int = 32) -> Glaciers:
    """Glaciers of one size and one sliding law. Those that fail or do not settle are left out."""
    sampler = Sampler(rng, count, nodes + MARGIN)
    small = rng.random() < WORLD.small_share
    typical = float(sampler.scale(WORLD.small_thickness if small else WORLD.thickness)[0, 0])
    land = rng.random() < (0.6 if small else WORLD.land_share)
    glacier, sheared, unit = _design(sampler, typical, land)

    # Each glacier is run in its own unit of time, so that slow and fast ones settle together.
    rescaled = glacier.replace(
        velocity=glacier.velocity * unit,
        inflow_speed=glacier.inflow_speed * unit,
        accumulation=glacier.accumulation * unit,
        stiffness=glacier.stiffness / np.cbrt(unit),
        friction=glacier.friction / unit**glacier.friction_exponent,
    )
    history = integrate(rescaled, 1, Numerics(time_step=0.25, adaptive=False), interval=WORLD.travel)
    thickness = history.thickness[:, -1]
    velocity = history.velocity[:, -1] / unit

    with np.errstate(invalid="ignore", divide="ignore"):
        flux = glacier.width * velocity * thickness
        balance = np.diff(flux, axis=1, prepend=flux[:, :1]) / (glacier.width * glacier.spacing)
        wall_drag = 2 * glacier.stiffness * thickness * np.cbrt(5 * velocity / glacier.channel_width**4)
        sliding = (velocity / (1 + velocity * unit / glacier.coulomb_speed)) ** glacier.friction_exponent
        speed = velocity * (1 + sheared / 4)  # shearing ice moves a quarter faster at its surface than on average
        friction = (glacier.friction * sliding + wall_drag) / np.cbrt(speed)
    sea_level, shelf = _sea_level(sampler, glacier.bed + thickness, thickness, land)
    sound = (velocity.min(axis=1) > 1) & (speed.max(axis=1) < 2 * WORLD.fastest)
    sound &= (thickness.min(axis=1) > 0.04 * typical) & (np.abs(balance).mean(axis=1) < 2 * WORLD.balance_limit[1])
    sound &= np.ptp(np.log(glacier.width), axis=1) < np.log(WORLD.width_ratio)
    profiles = (glacier.bed + thickness - sea_level, thickness, speed, glacier.width, balance, friction)
    numbers = (np.full((count, 1), glacier.spacing), glacier.stiffness, shelf)
    return Glaciers(*(values[sound].astype(np.float32) for values in (*(p[:, MARGIN:] for p in profiles), *numbers)))
