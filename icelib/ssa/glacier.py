"""The description of a flowline glacier. Units are metres, years and MPa."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icelib.ssa.laws import SlidingLaw, parameters_of
from icelib.support.variables import along_the_line

MAXIMUM_NODES = 1_000_000
MOST_UNEVEN = 0.005  # share of the spacing, as rounded distances have; the speed is out by up to three times as much
POSITIVE_FIELDS = ("thickness", "stiffness", "width", "channel_width")
NOT_NEGATIVE = ("friction", "weakening_height", "inflow_speed")
TRENDS = ("friction_trend", "buttressing_trend", "inflow_speedup")
AT_THE_ENDS = ("inflow_speed", "inflow_trend", "inflow_speedup", "buttressing", "buttressing_trend")
PROFILES = ("bed", "friction", "accumulation", "basal_melt", "velocity", "weakening_height", "friction_trend")
FIELDS = (*PROFILES, *POSITIVE_FIELDS, *AT_THE_ENDS)
# Laws, problems and results use these, so a parameter may not.
TAKEN_NAMES = ("speed", "height", "surface", "dhdt", "year", "member", "coefficients", "grounded", "failed")

# For each field: the least and the most that its typical size can be on Earth, with room to spare; and its unit.
PLAUSIBLE = {
    "stiffness": (0.005, 50.0, "MPa yr^(1/3), in which ice has 0.2 to 1"),
    "friction": (0.0, 10.0, "MPa (yr/m)^m, in which most beds have under 0.1"),
    "thickness": (5.0, 10e3, "metres"),
    "bed": (0.0, 20e3, "metres"),
    "accumulation": (0.0, 50.0, "metres of ice a year"),
    "basal_melt": (0.0, 1000.0, "metres of ice a year"),
    "channel_width": (100.0, np.inf, "metres"),
    "ice_density": (300.0, 1100.0, "kg/m³"),
    "gravity": (1.0, 30.0, "m/s²"),
}
SHORTEST = 2.0  # ice thicknesses; a shallow model means nothing on a shorter line


@dataclass(frozen=True, eq=False)
class Glacier:
    """A glacier along a flowline, or an ensemble of them.

    Each field along the line is a scalar, a ``(distance,)`` array or a ``(member, distance)`` array. Those of
    the inflow and the buttressing are a scalar or a ``(member, 1)`` array. Defaults are the constants of Vu et al.

    Parameters
    ----------
    distance
        Evenly spaced, increasing positions of the nodes, m. The last is the calving front.
    bed, thickness
        Bed elevation and ice thickness, m.
    friction
        Coefficient c in the basal stress c u^m, MPa (yr/m)^m.
    stiffness
        B in Glen's law with exponent 3, MPa yr^(1/3).
    accumulation, basal_melt
        Ice gained at the surface, and lost under floating ice, m/yr.
    width
        Flow-band width in mass continuity. Only its ratios matter.
    channel_width
        Distance between the walls that exert lateral drag, m. Infinite means no drag.
    velocity
        First guess for the velocity solver, m/yr. It changes the cost, not the answer.
    inflow_speed
        Speed at the first node, m/yr. Zero makes it an ice divide.
    inflow_trend
        Rate of thickness change held at an inflow boundary, m/yr.
    friction_exponent
        The exponent m.
    coulomb_speed
        u0 in the regularised Coulomb stress c (u u0 / (u + u0))^m, m/yr. Infinite gives Weertman's law.
    sea_level
        Height of the sea on the bed's datum, m.
    ice_density, water_density, gravity
        kg/m³ and m/s².
    buttressing
        Share of the force at the last node that is held back from beyond it, by a shelf, mélange or more ice.
    weakening_height
        Friction is multiplied by N / (N + weakening_height), where N is the height above flotation, m.
    friction_trend, buttressing_trend, inflow_speedup
        Relative rates of change, 1/yr, of the friction, of both the buttressing and the lateral drag, and of
        the inflow speed.
    cavity
        Depth of water under the ice, m, up to which the melt grows in proportion. Zero gives full melt at once.
    sliding
        Your own law, in place of the power law: a function of the speed (m/yr), the `friction` and the height above
        flotation (m), which returns the basal stress (MPa). It is compiled, so it may use only arithmetic and NumPy's
        abs, sqrt, cbrt, exp, log, tanh, minimum, maximum, clip and where. Any further arguments are `parameters`.
    parameters
        Numbers of your own law or forcing, by name. Each is one number, or one for each member, which is kept as a
        ``(member, 1)`` array. A new value needs no new compilation, and a problem can make one an unknown.

    Examples
    --------
    >>> distance = np.linspace(0, 400e3, 101)
    >>> glacier = icelib.Glacier(distance, bed=-300 - 0.001 * distance, thickness=1800 - 0.004 * distance)
    >>> glacier.replace(friction=[[0.01], [0.02]]).members
    2
    """

    distance: Any
    bed: Any
    thickness: Any
    friction: Any = 0.02
    stiffness: Any = 0.3
    accumulation: Any = 0.5
    basal_melt: Any = 0.0
    width: Any = 1.0
    channel_width: Any = np.inf
    velocity: Any = 100.0
    inflow_speed: Any = 0.0
    inflow_trend: Any = 0.0
    friction_exponent: float = 1 / 3
    coulomb_speed: float = np.inf
    sea_level: float = 0.0
    ice_density: float = 910.0
    water_density: float = 1028.0
    gravity: float = 9.81
    buttressing: Any = 0.0
    weakening_height: Any = 0.0
    friction_trend: Any = 0.0
    buttressing_trend: Any = 0.0
    inflow_speedup: Any = 0.0
    cavity: float = 0.0
    sliding: SlidingLaw | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "distance", _checked_distance(self.distance))
        for name in FIELDS:
            values = along_the_line(getattr(self, name), self.distance, name)
            values = _checked_field(name, values, 1 if name in AT_THE_ENDS else len(self.distance))
            # One inflow for all members stays a number, which callers print and store.
            plain = name in ("inflow_speed", "inflow_trend") and values.ndim == 0
            object.__setattr__(self, name, np.float64(values) if plain else values)
        parameters = {name: _checked_parameter(name, values) for name, values in dict(self.parameters).items()}
        object.__setattr__(self, "parameters", parameters)
        counts = {name: len(values) for name, values in self.arrays.items() if values.ndim == 2}
        if len(set(counts.values()) - {1}) > 1 or 0 in counts.values():
            raise ValueError(f"Fields need one number of members, above zero; found {counts}.")
        if not 0 < self.ice_density < self.water_density:
            raise ValueError("ice_density must be positive and below water_density.")
        for name in ("friction_exponent", "coulomb_speed", "gravity"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive; found {getattr(self, name)}.")
        if not (np.isfinite(self.sea_level) and self.cavity >= 0):
            raise ValueError("sea_level must be finite, and cavity not negative.")
        if self.sliding is not None and not callable(self.sliding):
            raise ValueError(f"sliding must be a function(speed, friction, height); found {self.sliding!r}.")
        if self.sliding is not None and (self.friction_exponent != 1 / 3 or self.coulomb_speed != np.inf):
            raise ValueError("friction_exponent and coulomb_speed shape the built-in law, and not your own.")

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All that may differ between members, by name: the fields and the `parameters`."""
        return {name: getattr(self, name) for name in FIELDS} | dict(self.parameters)

    @property
    def members(self) -> int | None:
        """Size of the ensemble, or None for a single glacier."""
        return max((len(values) for values in self.arrays.values() if values.ndim == 2), default=None)

    @property
    def spacing(self) -> float:
        """Distance between nodes, m."""
        return float(self.distance[-1] - self.distance[0]) / (len(self.distance) - 1)

    @property
    def density_ratio(self) -> float:
        """Ice density over water density."""
        return self.ice_density / self.water_density

    @property
    def is_forced(self) -> bool:
        """Whether it has any trend."""
        return any(getattr(self, name).any() for name in TRENDS)

    def replace(self, **changes: Any) -> "Glacier":
        """A copy with some fields changed. One of its `parameters` may be changed by its name, as a field is."""
        named = {name: changes.pop(name) for name in self.parameters if name in changes}
        if named:
            changes["parameters"] = {**changes.get("parameters", self.parameters), **named}
        return replace(self, **changes)

    def _with_each(self, change: Callable[[np.ndarray], np.ndarray]) -> "Glacier":
        """A copy with each of its `arrays` changed, and not checked again."""
        other = copy(self)
        for name in FIELDS:
            object.__setattr__(other, name, change(getattr(self, name)))
        object.__setattr__(other, "parameters", {name: change(values) for name, values in self.parameters.items()})
        return other

    def copy(self) -> "Glacier":
        """The same glacier in arrays of its own, which may be changed in place."""
        twin = self._with_each(copy)
        object.__setattr__(twin, "distance", self.distance.copy())
        return twin

    def subset(self, members: slice | np.ndarray) -> "Glacier":
        """Some members of an ensemble."""
        part = self._with_each(lambda values: values[members] if values.ndim == 2 and len(values) > 1 else values)
        if not all(values.size for values in part.arrays.values()):
            raise ValueError(f"Choose at least one of the {self.members} members.")
        return part

    def first(self, nodes: int) -> "Glacier":
        """The glacier as far as a new calving front."""
        if nodes == len(self.distance):
            return self
        fields = {name: getattr(self, name) for name in FIELDS}
        return self.replace(distance=self.distance[:nodes], **{n: v[..., :nodes] for n, v in fields.items() if v.ndim})

    def after(self, years: float) -> "Glacier":
        """The same ice under the forcing that its trends give after so many years."""
        held = np.exp(self.buttressing_trend * years)
        return self.replace(
            friction=self.friction * np.exp(self.friction_trend * years),
            buttressing=self.buttressing * held,
            channel_width=self.channel_width * held ** (-3 / 4),  # lateral drag goes as its power -4/3
            inflow_speed=self.inflow_speed * np.exp(self.inflow_speedup * years),
        )

    def _bed_like(self, values: np.ndarray) -> np.ndarray:
        bed = (self.bed - self.sea_level).astype(values.dtype if values.dtype.kind == "f" else float)
        return bed[:, None] if bed.ndim == 2 and values.ndim == 3 else bed

    def is_grounded(self, thickness: ArrayLike) -> np.ndarray:
        """Where ice of this thickness (m) rests on the bed."""
        thickness = np.asarray(thickness)
        return self._bed_like(thickness) + self.density_ratio * thickness > 0

    def sliding_stress(self, speed: np.ndarray, friction: np.ndarray, height: np.ndarray) -> np.ndarray:
        """What its law gives (MPa) at this speed (m/yr) and height above flotation (m), before any weakening."""
        if self.sliding is None:
            return friction * (speed / (1 + speed / self.coulomb_speed)) ** self.friction_exponent
        named = {name: self.parameters[name].copy() for name in parameters_of(self.sliding, self.parameters)}
        arguments = (np.array(values, float) for values in np.broadcast_arrays(speed, friction, height))
        return self.sliding(*arguments, **named) + np.zeros(np.shape(speed))

    def melt_under(self, thickness: np.ndarray) -> np.ndarray:
        """The melt (m/yr) that acts on ice of this thickness."""
        water = -(self._bed_like(thickness) + self.density_ratio * thickness)
        return self.basal_melt * (np.clip(water / self.cavity, 0, 1) if self.cavity else water >= 0)

    def surface_of(self, thickness: ArrayLike) -> np.ndarray:
        """Surface elevation (m) of ice of this thickness, grounded or afloat."""
        thickness = np.asarray(thickness)
        return self.sea_level + np.maximum(self._bed_like(thickness) + thickness, (1 - self.density_ratio) * thickness)

    def thickness_under(self, surface: ArrayLike) -> np.ndarray:
        """Thickness (m) that gives this surface; the inverse of `surface_of`, but at least 1 m."""
        height = np.asarray(surface) - self.sea_level
        return np.maximum(np.minimum(height - self._bed_like(height), height / (1 - self.density_ratio)), 1.0)


def _checked_distance(values: ArrayLike) -> np.ndarray:
    distance: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if distance.ndim != 1 or not 3 <= len(distance) <= MAXIMUM_NODES:
        raise ValueError(f"distance must be one row of 3 to {MAXIMUM_NODES:,} nodes; found shape {distance.shape}.")
    steps = np.diff(distance)
    if not (steps > 0).all():
        raise ValueError(f"distance must increase, but does not after node {np.argmin(steps > 0)}.")
    if np.abs(distance - np.linspace(distance[0], distance[-1], len(distance))).max() > MOST_UNEVEN * steps.mean():
        raise ValueError("distance must be evenly spaced; interpolate the fields onto numpy.linspace first.")
    return distance


def _checked_parameter(name: str, values: ArrayLike) -> np.ndarray:
    if name in Glacier.__dataclass_fields__ or name in TAKEN_NAMES or not str(name).isidentifier():
        raise ValueError(f"A parameter cannot be called {name!r}; give it a name in one word that icelib does not use.")
    values = np.ma.asarray(values)
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"The parameter {name} has shape {values.shape}; give a number, or one for each member.")
    return _checked_field(name, values.reshape(-1, 1) if values.ndim else values, 1)


def is_impossible(name: str, field: np.ndarray) -> np.ndarray:
    """Which rows of a (member, node) field a `Glacier` would refuse."""
    least = field.min(axis=1)
    most = field.max(axis=1)
    too_small = least <= 0 if name in POSITIVE_FIELDS else (least < 0) & (name in NOT_NEGATIVE)
    return too_small | ~np.isfinite(least + most)


def _checked_field(name: str, values: ArrayLike, nodes: int) -> np.ndarray:
    if np.ma.is_masked(values):  # as netCDF4 and rasterio give; the number under the mask is a fill
        raise ValueError(f"{name} has masked values, which are missing; fill them first.")
    field = np.asarray(values)
    if field.dtype != np.float32:
        field = field.astype(float, copy=False)
    if field.ndim > 2 or (field.ndim and field.shape[-1] not in (1, nodes)):
        raise ValueError(f"{name} has shape {field.shape}; give a scalar, ({nodes},) or (member, {nodes}).")
    least = field.min(initial=np.inf)
    most = field.max(initial=-np.inf)
    if np.isnan(least) or (name != "channel_width" and (least == -np.inf or most == np.inf)):
        raise ValueError(f"{name} has missing or infinite values; fill them first.")
    if name in POSITIVE_FIELDS and least <= 0:
        raise ValueError(f"{name} must be positive; its smallest value is {least:g}.")
    if name in NOT_NEGATIVE and least < 0:
        raise ValueError(f"{name} must not be negative; its smallest value is {least:g}.")
    return field


def warn_if_implausible(glacier: Glacier) -> None:
    cautions = []
    for name, (least, most, unit) in PLAUSIBLE.items():
        size = float(np.abs(getattr(glacier, name)).mean())
        has_own_unit = name == "friction" and glacier.sliding is not None
        if not (least <= size <= most or has_own_unit):
            cautions.append(f"The {name} is about {size:.3g}; give it in {unit}.")
    length = np.ptp(glacier.distance)
    nodes = len(glacier.distance)
    if length < SHORTEST * glacier.thickness.mean():
        cautions.append(
            f"The distance spans only {length:g} m, under ice {glacier.thickness.mean():.0f} m thick; is it in km?"
        )
    for name in FIELDS:
        if name not in AT_THE_ENDS and getattr(glacier, name).shape == (nodes, 1):
            cautions.append(
                f"The {name} is a column, so it is taken as {nodes} members with one value each. If it is one profile "
                "along the line, flatten it."
            )
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
