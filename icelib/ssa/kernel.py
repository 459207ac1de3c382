"""The compiled shallow-shelf solver, for one block of members.

Thickness and velocity share the nodes; stresses and fluxes lie between them.
Arrays are (node, lane). A field that is uniform along the line has one row.
docs/method.md gives the equations.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from icelib.ssa.lanes import (
    absolute,
    any_positive,
    if_positive,
    inverse_cube_root,
    lanes_of,
    load,
    maximum,
    minimum,
    power,
    store,
)

MINIMUM_THICKNESS = 1.0  # m; melt stops here, so the shelf stays connected
MAXIMUM_SPEED = 2e6  # m/yr; a member that needs shorter steps than this implies has failed
STRAIN_FLOOR = 1e-6  # 1/yr; keeps the viscosity finite where the ice does not stretch
SPEED_FLOOR = 1e-3  # m/yr; does the same for the drag at a divide
HEIGHT_FLOOR = 1e-6  # m; keeps the weakening defined at flotation
COURANT = 0.9
TILE = 128  # nodes that are transposed at a time, so that they stay in the nearest cache

UNCONVERGED, RUNAWAY = 1.0, 2.0
STATUS, RESIDUAL, SUBSTEPS = 0, 1, 2

STOP, STEPS_TAKEN = 0, 1  # entries of the array through which another thread stops a block, and watches it


def compiled(function: Any) -> Any:
    try:
        return njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install nor the user's cache can be written
        return njit(nogil=True, error_model="numpy")(function)


# Within a loop over nodes, give an inlined function that branches no arrays: numba would count references to them at
# every node, which triples the run's time.
inlined = njit(inline="always")


class Fields(NamedTuple):
    bed: np.ndarray  # relative to sea level
    friction: np.ndarray
    spring: np.ndarray  # stiffness between nodes, over the cube root of the spacing
    accumulation: np.ndarray
    melt: np.ndarray
    width: np.ndarray
    inverse_area: np.ndarray  # 1 / (width * spacing)
    wall_drag: np.ndarray
    friction_trend: np.ndarray
    weakening: np.ndarray  # the height above flotation at which friction halves, times the density ratio
    inflow_speed: np.ndarray
    inflow_trend: np.ndarray
    inflow_speedup: np.ndarray
    buttressing: np.ndarray
    buttressing_trend: np.ndarray


class Constants(NamedTuple):
    spacing: float
    ice_weight: float  # MPa/m
    density_ratio: float
    friction_exponent: float
    inverse_coulomb_speed: float
    time_step: float
    steps: float  # between outputs
    tolerance: float
    iterations: int
    noise_fraction: float
    noise_limit: float
    subgrid: bool
    walls: bool
    weakening: bool
    melting: bool
    inverse_cavity: float  # 1 / the depth of water at which melt is full, or zero
    forced: bool


@inlined
def _at(field: np.ndarray, node: int) -> Any:
    return load(field, min(node, len(field) - 1))


@inlined
def _grounding(constants: Constants, excess: Any, inland_excess: Any) -> Any:
    """A cell's friction weight at each end, and twice its mean height above the floating surface."""
    if not any_positive(maximum(excess, inland_excess)):  # a short cut for the shelf
        nothing = lanes_of(excess, 0.0)
        return nothing, nothing, nothing
    above = maximum(excess, 0.0) + maximum(inland_excess, 0.0)
    share, inland_share = if_positive(excess, 0.5, 0.0), if_positive(inland_excess, 0.5, 0.0)
    if constants.subgrid and any_positive(absolute(share - inland_share)):
        # Integrate each node's hat function over the grounded part of the cell.
        grounded = above / (absolute(excess) + absolute(inland_excess) + 1e-20)
        corner = 0.5 * grounded * grounded
        share = if_positive(excess, grounded - corner, corner)
        inland_share, above = grounded - share, above * grounded
    return share, inland_share, above


@inlined
def _sliding(constants: Constants, speed: Any) -> Any:
    """Basal stress over friction and speed."""
    if constants.friction_exponent == 1 / 3 and not constants.inverse_coulomb_speed:  # a short cut for the paper's law
        return inverse_cube_root(speed * speed)
    softening = 1.0 + speed * constants.inverse_coulomb_speed
    if constants.friction_exponent == 1 / 3:
        return inverse_cube_root(speed * speed * softening)
    if constants.friction_exponent == 1:
        return 1.0 / softening
    return power(speed / softening, constants.friction_exponent) / speed


@inlined
def _drag(constants: Constants, contact: Any, friction: Any, speed: Any, height: Any) -> Any:
    """Basal stress over speed, on the share of a node that is in `contact`. laws.py puts a user's own in its place."""
    return contact * friction * _sliding(constants, speed)


@inlined
def _shear_thinning(constants: Constants, stretch: Any) -> Any:
    """How the viscosity of a cell falls with the difference in speed across it."""
    return inverse_cube_root(stretch * stretch + (STRAIN_FLOOR * constants.spacing) ** 2)


@inlined
def _front_force(fields: Fields, constants: Constants, ice: Any, bed: Any) -> Any:
    """The ice's pressure on the calving front, less the water's and less what is held back from beyond."""
    draft = maximum(minimum(constants.density_ratio * ice, 0.0 - bed), 0.0)
    force = 0.5 * constants.ice_weight * (ice * ice - draft * draft / constants.density_ratio)
    return force * (1.0 - load(fields.buttressing, 0))


@compiled
def _eliminate(
    fields: Fields, constants: Constants, thickness: np.ndarray, velocity: np.ndarray, work: np.ndarray
) -> Any:
    """Linearise and eliminate from the front, leaving the factor and offset of u[j] = factor u[j-1] + offset.

    The stress inland of a node is `force - resistance * velocity`. Resistance is a sum of positive terms, so nothing
    cancels and float32 is enough. It is one loop so that the processor can linearise while it waits for each division.
    Returns the fastest rate at which a bump relaxes.
    """
    factors, offsets = work[0], work[1]
    ratio, last = constants.density_ratio, len(thickness) - 1
    ice, bed = load(thickness, last), load(fields.bed, last)
    force = _front_force(fields, constants, ice, bed)
    excess = bed + ratio * ice  # positive where grounded
    seaward_surface = 2 * ((1 - ratio) * ice + maximum(excess, 0.0))  # surfaces are carried doubled
    resistance = relaxation = seaward_share = lanes_of(ice, 0.0)
    for node in range(last, 0, -1):
        inland_ice, speed = load(thickness, node - 1), load(velocity, node)
        inland_excess = load(fields.bed, node - 1) + ratio * inland_ice
        share, inland_share, above = _grounding(constants, excess, inland_excess)
        surface = (1 - ratio) * (ice + inland_ice) + above
        drag = contact = share + seaward_share
        if any_positive(contact):
            dry = maximum(load(fields.bed, node), 0.0)  # a bed above the sea adds nothing to the ice's weight
            height = maximum(excess - dry, 0.0)  # above flotation, times the density ratio
            friction = _at(fields.friction, node)
            drag = _drag(constants, contact, friction, absolute(speed) + SPEED_FLOOR, height * (1 / ratio))
            if constants.weakening:
                height = height + HEIGHT_FLOOR
                drag = drag * height / (height + _at(fields.weakening, node))
        if constants.walls:
            wall = (0.5 if node == last else 1.0) * _at(fields.wall_drag, node) * ice
            drag = drag + wall * inverse_cube_root(speed * speed + SPEED_FLOOR**2)
        stretch = speed - load(velocity, node - 1)
        spring = _at(fields.spring, node - 1) * (ice + inland_ice) * _shear_thinning(constants, stretch)

        resistance = resistance + constants.spacing * drag
        force = force + (0.5 * constants.ice_weight) * ice * (surface - seaward_surface)
        compliance = 1.0 / (spring + resistance)
        factor = spring * compliance
        store(factors, node, factor)
        store(offsets, node, force * compliance)
        relaxation = maximum(ice * ice * compliance, relaxation)

        resistance, force = resistance * factor, force * factor
        ice, excess, seaward_surface, seaward_share = inland_ice, inland_excess, surface, inland_share
    return relaxation * (constants.ice_weight / constants.spacing)


@inlined
def _iterate(
    fields: Fields,
    constants: Constants,
    thickness: np.ndarray,
    velocity: np.ndarray,
    work: np.ndarray,
    gain: Any,
    measure: bool,
) -> Any:
    """One Picard iteration, leaving lanes of zero gain as they are.

    Returns the inverse of the longest stable step and, if measured, the largest relative change.
    """
    relaxation = _eliminate(fields, constants, thickness, velocity, work)
    factors, offsets = work[0], work[1]
    speed = load(fields.inflow_speed, 0)
    store(velocity, 0, speed)
    fastest, change = speed, lanes_of(gain, 0.0)
    for node in range(1, len(thickness)):
        speed = load(factors, node) * speed + load(offsets, node)
        old = load(velocity, node)
        store(velocity, node, old + gain * (speed - old))
        fastest = maximum(fastest, absolute(speed))
        if measure:
            change = maximum(change, absolute(speed - old) / (absolute(speed) + 10.0))
    return maximum(relaxation, fastest / (COURANT * constants.spacing)), change


@compiled
def _converge(
    fields: Fields,
    constants: Constants,
    thickness: np.ndarray,
    velocity: np.ndarray,
    work: np.ndarray,
    report: np.ndarray,
) -> Any:
    """Iterate each healthy lane to the tolerance; return its inverse stable step."""
    status, residual = load(report, STATUS), load(report, RESIDUAL)
    active = if_positive(status, 0.0, 1.0)
    pace = lanes_of(active, 1.0)
    for iteration in range(constants.iterations):
        # Picard's error factors lie in [0, 2/3]; over-relaxing by 3/2 centres them on zero.
        gain = active * (1.5 if 2 <= iteration < 40 else 1.0)
        new_pace, change = _iterate(fields, constants, thickness, velocity, work, gain, True)
        pace, residual = if_positive(active, new_pace, pace), if_positive(active, change, residual)
        active = if_positive(change - constants.tolerance, active, 0.0)
        if not any_positive(active):
            break
    status = if_positive(active, UNCONVERGED, status)
    store(report, STATUS, _flag_runaway(constants, status, pace))
    store(report, RESIDUAL, residual)
    return pace


@inlined
def _flag_runaway(constants: Constants, status: Any, pace: Any) -> Any:
    return if_positive(status, status, if_positive(MAXIMUM_SPEED / constants.spacing - pace, 0.0, RUNAWAY))


@compiled
def _transport(fields: Fields, constants: Constants, thickness: np.ndarray, velocity: np.ndarray, step: Any) -> Any:
    """Upwind mass continuity over each lane's own step; returns the net inflow at the ends."""
    last = len(thickness) - 1
    inflow = load(fields.inflow_speed, 0) * load(thickness, 0) * _at(fields.width, 0)
    ice = load(thickness, 1)
    flux = load(velocity, 1) * ice * _at(fields.width, 1)
    entering = inland = inflow + minimum(flux, 0.0)
    for node in range(1, last + 1):
        ahead = min(node + 1, last)
        next_ice = load(thickness, ahead)
        next_flux = load(velocity, ahead) * next_ice * _at(fields.width, ahead)
        seaward = maximum(flux, 0.0) + minimum(next_flux, 0.0)
        balance = _at(fields.accumulation, node)
        if constants.melting:
            excess = load(fields.bed, node) + constants.density_ratio * ice
            melt = if_positive(excess, 0.0, _at(fields.melt, node))
            if constants.inverse_cavity:
                melt = melt * minimum(absolute(excess) * constants.inverse_cavity, 1.0)
            balance = balance - melt
        rate = balance + (inland - seaward) * _at(fields.inverse_area, node)
        store(thickness, node, maximum(minimum(ice, MINIMUM_THICKNESS), ice + step * rate))
        ice, flux, inland = next_ice, next_flux, seaward
    first = load(thickness, 0)
    held = if_positive(load(fields.inflow_speed, 0), first + step * load(fields.inflow_trend, 0), load(thickness, 1))
    store(thickness, 0, if_positive(step, maximum(MINIMUM_THICKNESS, held), first))
    return if_positive(step, step * (entering - inland), 0.0)


@inlined
def _grow(field: np.ndarray, rate: np.ndarray, step: Any) -> None:
    for node in range(len(field)):
        change = _at(rate, node) * step
        store(field, node, load(field, node) * (1.0 + change * (1.0 + 0.5 * change)))


@compiled
def _force(fields: Fields, step: Any) -> None:
    """Let each forced field grow or decay at its own relative rate."""
    _grow(fields.friction, fields.friction_trend, step)
    _grow(fields.wall_drag, fields.buttressing_trend, step)
    _grow(fields.buttressing, fields.buttressing_trend, step)
    _grow(fields.inflow_speed, fields.inflow_speedup, step)


@compiled
def _disturb(constants: Constants, thickness: np.ndarray, noise: np.ndarray, output: int) -> None:
    """Add one output's process noise to a (node, member) thickness."""
    for start in range(0, len(thickness), TILE):
        for member in range(len(noise)):
            ice, pattern = thickness[start : start + TILE, member], noise[member, output, start : start + TILE]
            for node in range(len(ice)):
                spread = min(constants.noise_fraction * ice[node], constants.noise_limit)
                ice[node] = max(ice[node] + spread * pattern[node], MINIMUM_THICKNESS)


@compiled
def _record(field: np.ndarray, history: np.ndarray, output: int) -> None:
    """Copy a (node, member) field into a (member, output, node) history."""
    for start in range(0, len(field), TILE):
        for member in range(len(history)):
            source, target = field[start : start + TILE, member], history[member, output, start : start + TILE]
            for node in range(len(source)):
                target[node] = source[node]


@compiled
def run_block(
    fields: Fields,
    constants: Constants,
    thickness: np.ndarray,
    velocity: np.ndarray,
    work: np.ndarray,
    noise: np.ndarray,
    report: np.ndarray,
    exchange: np.ndarray,
    thicknesses: np.ndarray,
    velocities: np.ndarray,
    control: np.ndarray,
) -> None:
    """Advance a block, writing (member, output, node) histories and a report for each lane."""
    _, outputs, nodes = thicknesses.shape
    lane_thickness, lane_velocity = thickness.reshape(nodes, -1), velocity.reshape(nodes, -1)
    pace = _converge(fields, constants, thickness, velocity, work, report)
    for output in range(outputs):
        if output > 0:
            status = load(report, STATUS)
            left = if_positive(status, 0.0, constants.steps)
            while any_positive(left):
                if control[STOP]:
                    return
                control[STEPS_TAKEN] += 1
                part = if_positive(left, minimum(minimum(left, 1.0), 1.0 / (pace * constants.time_step)), 0.0)
                gained = _transport(fields, constants, thickness, velocity, part * constants.time_step)
                store(exchange, output, load(exchange, output) + gained)
                store(report, SUBSTEPS, load(report, SUBSTEPS) + if_positive(part, 1.0 - part, 0.0))
                if constants.forced:
                    _force(fields, part * constants.time_step)
                gain = if_positive(part, 1.0, 0.0)
                new_pace, _ = _iterate(fields, constants, thickness, velocity, work, gain, False)
                pace = if_positive(part, new_pace, pace)
                status = _flag_runaway(constants, status, pace)
                left = if_positive(status, 0.0, left - part)
            store(report, STATUS, status)
            control[STEPS_TAKEN] = output * constants.steps  # short steps have run ahead of the count
            _disturb(constants, lane_thickness, noise, output - 1)
            pace = _converge(fields, constants, thickness, velocity, work, report)
        _record(lane_thickness, thicknesses, output)
        _record(lane_velocity, velocities, output)
