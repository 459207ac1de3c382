"""The compiled shallow-shelf solver, for one block of members.

Thickness and velocity share the nodes; stresses and fluxes lie between them.
Arrays are (node, lane). A field that is uniform along the line has one row.
docs/method.md gives the equations. It is one file, since Numba's cache notices the edits of one file alone.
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
    multiply_add,
    power,
    store,
)

MINIMUM_THICKNESS = 1.0  # m; melt stops here, so the shelf stays connected
MAXIMUM_SPEED = 2e6  # m/yr; a member that needs shorter steps than this implies has failed
STRAIN_FLOOR = 1e-6  # 1/yr; keeps the viscosity finite where the ice does not stretch
SPEED_FLOOR = 1e-3  # m/yr; does the same for the drag at a divide
HEIGHT_FLOOR = 1e-6  # m; keeps the weakening defined at flotation
SLOW_ICE = 10.0  # m/yr; a change of speed is judged relative to the speed plus this
OVER_RELAXATION = 1.5  # Picard's error factors lie in [0, 2/3], and this centres them on zero
PICARD_LIMIT = 3.0  # under cube roots each iteration goes a third of the way, so they would end this many times as far
SOUND_RESIDUAL = 1e-4  # relative change in the last iteration, above which a velocity has not converged
COURANT = 0.9  # share of a cell that the ice may cross in a step
# An adaptive run's steps. They were chosen on random glaciers far from balance, against runs with very short steps.
FIRST_STEP = 1e-3  # yr, after a jump, when nothing is yet known of how fast the speed will change
SHORTEST_STEP = 2e-5  # yr, for accuracy's sake; a node that comes afloat jolts the speed however short the step
STEP_GROWTH = 4.0  # the most by which a step may be longer, or shorter, than the one before
SETTLED_RELAXATION = 2.0  # a converged speed answers a bump 3 times as strongly as one iteration; this keeps it stable
TILE = 128  # nodes that are transposed at a time, so that they stay in the nearest cache

UNCONVERGED, RUNAWAY = 1.0, 2.0
STATUS, RESIDUAL, SUBSTEPS = 0, 1, 2  # rows of the report
FACTORS, OFFSETS, SETTLED = 0, 1, 2  # the work arrays
EXTRAPOLATED = OFFSETS  # which are spent by then, and still in the cache
BOUNDARY, BALANCE, WITHHELD = 0, 1, 2  # rows of the budget of mass

STOP, INTERVALS_DONE = 0, 1  # entries of the array through which another thread stops a block, and watches it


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
    parameters: np.ndarray  # a row for each further argument of a user's own sliding law


class Remainders(NamedTuple):
    """What rounding has so far kept from each field that changes, which the next step adds."""

    thickness: np.ndarray
    friction: np.ndarray
    wall_drag: np.ndarray
    buttressing: np.ndarray
    inflow_speed: np.ndarray


class Constants(NamedTuple):
    spacing: float
    ice_weight: float  # MPa/m
    density_ratio: float
    friction_exponent: float
    inverse_coulomb_speed: float
    time_step: float  # the longest
    steps: float  # of that length in one interval, which is usually a year
    intervals: int  # between outputs
    speed_change: float  # relative, that an adaptive step aims at; or zero for the paper's fixed steps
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
def _drag(constants: Constants, parameters: int, contact: Any, friction: Any, speed: Any, height: Any) -> Any:
    """Basal stress over speed, on the share of a node that is in `contact`.

    laws.py puts a user's own law in its place, which reads its `parameters` at that address.
    """
    return contact * friction * _sliding(constants, speed)


@inlined
def _shear_thinning(constants: Constants, stretch: Any) -> Any:
    """How the viscosity of a cell falls with the difference in speed across it."""
    return inverse_cube_root(multiply_add(stretch, stretch, (STRAIN_FLOOR * constants.spacing) ** 2))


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
    factors, offsets = work[FACTORS], work[OFFSETS]
    parameters = fields.parameters.ctypes.data
    ratio, last = constants.density_ratio, len(thickness) - 1
    ice, bed = load(thickness, last), load(fields.bed, last)
    force = _front_force(fields, constants, ice, bed)
    excess = bed + ratio * ice  # positive where grounded
    seaward_surface = 2 * ((1 - ratio) * ice + maximum(excess, 0.0))  # surfaces are carried doubled
    resistance = relaxation = seaward_share = lanes_of(ice, 0.0)
    for node in range(last, 0, -1):
        inland_ice, speed = load(thickness, node - 1), load(velocity, node)
        inland_excess = multiply_add(ratio, inland_ice, load(fields.bed, node - 1))
        share, inland_share, above = _grounding(constants, excess, inland_excess)
        surface = multiply_add(1 - ratio, ice + inland_ice, above)
        drag = contact = share + seaward_share
        if any_positive(contact):
            dry = maximum(load(fields.bed, node), 0.0)  # a bed above the sea adds nothing to the ice's weight
            height = maximum(excess - dry, 0.0)  # above flotation, times the density ratio
            friction = _at(fields.friction, node)
            drag = _drag(constants, parameters, contact, friction, absolute(speed) + SPEED_FLOOR, height * (1 / ratio))
            if constants.weakening:
                height = height + HEIGHT_FLOOR
                drag = drag * height / (height + _at(fields.weakening, node))
        if constants.walls:
            wall = (0.5 if node == last else 1.0) * _at(fields.wall_drag, node) * ice
            drag = drag + wall * inverse_cube_root(speed * speed + SPEED_FLOOR**2)
        stretch = speed - load(velocity, node - 1)
        spring = _at(fields.spring, node - 1) * (ice + inland_ice) * _shear_thinning(constants, stretch)

        resistance = multiply_add(constants.spacing, drag, resistance)
        force = multiply_add(0.5 * constants.ice_weight * ice, surface - seaward_surface, force)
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

    Returns the inverse of the longest stable step. To `measure` is to return the largest relative change too, and to
    leave in `work` the speed at which further iterations would end.
    """
    relaxation = _eliminate(fields, constants, thickness, velocity, work)
    if constants.speed_change:
        relaxation = SETTLED_RELAXATION * relaxation
    factors, offsets, extrapolated = work[FACTORS], work[OFFSETS], work[EXTRAPOLATED]
    speed = load(fields.inflow_speed, 0)
    store(velocity, 0, speed)
    fastest, change = speed, lanes_of(gain, 0.0)
    for node in range(1, len(thickness)):
        speed = multiply_add(load(factors, node), speed, load(offsets, node))
        old = load(velocity, node)
        store(velocity, node, multiply_add(gain, speed - old, old))
        fastest = maximum(fastest, absolute(speed))
        if measure:
            change = maximum(change, absolute(speed - old) / (absolute(speed) + SLOW_ICE))
            store(extrapolated, node, multiply_add(PICARD_LIMIT, speed - old, old))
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
        gain = active * (OVER_RELAXATION if 2 <= iteration < 40 else 1.0)
        new_pace, change = _iterate(fields, constants, thickness, velocity, work, gain, True)
        pace, residual = if_positive(active, new_pace, pace), if_positive(active, change, residual)
        active = if_positive(change - constants.tolerance, active, 0.0)
        if not any_positive(active):
            break
    # What would pass in single precision is no failure in double.
    status = if_positive(active, if_positive(residual - SOUND_RESIDUAL, UNCONVERGED, status), status)
    store(report, STATUS, _flag_runaway(constants, status, pace))
    store(report, RESIDUAL, residual)
    return pace


@inlined
def _flag_runaway(constants: Constants, status: Any, pace: Any) -> Any:
    return if_positive(status, status, if_positive(MAXIMUM_SPEED / constants.spacing - pace, 0.0, RUNAWAY))


@inlined
def _added(remainders: np.ndarray, node: int, value: Any, change: Any, step: Any) -> Any:
    """A value plus a change that may be far smaller, by Kahan's summation. A lane whose step is zero stands still."""
    remainder = load(remainders, node)
    owed = if_positive(step, remainder, 0.0)
    total = value + (change + owed)
    store(remainders, node, (change + remainder) - (total - value))
    return total


@compiled
def _transport(
    fields: Fields,
    constants: Constants,
    thickness: np.ndarray,
    velocity: np.ndarray,
    remainders: np.ndarray,
    budget: np.ndarray,
    step: Any,
) -> None:
    """Upwind mass continuity over each lane's own step. The `budget` gains all but the accumulation."""
    last = len(thickness) - 1
    inflow = inland = load(fields.inflow_speed, 0) * load(thickness, 0) * _at(fields.width, 0)  # none at a divide
    ice = load(thickness, 1)
    flux = load(velocity, 1) * ice * _at(fields.width, 1)
    melted = withheld = lanes_of(ice, 0.0)
    for node in range(1, last + 1):
        next_ice, seaward = ice, maximum(flux, 0.0)
        if node < last:  # no ice comes back over the front
            next_ice = load(thickness, node + 1)
            flux = load(velocity, node + 1) * next_ice * _at(fields.width, node + 1)
            seaward = seaward + minimum(flux, 0.0)
        balance = _at(fields.accumulation, node)
        if constants.melting:
            excess = load(fields.bed, node) + constants.density_ratio * ice
            melt = if_positive(excess, 0.0, _at(fields.melt, node))
            if constants.inverse_cavity:
                melt = melt * minimum(absolute(excess) * constants.inverse_cavity, 1.0)
            balance = balance - melt
            melted = melted + melt * _at(fields.width, node)
        rate = multiply_add(inland - seaward, _at(fields.inverse_area, node), balance)
        changed = _added(remainders, node, ice, step * rate, step)
        if any_positive(MINIMUM_THICKNESS - changed):
            floored = maximum(minimum(ice, MINIMUM_THICKNESS), changed)
            withheld = withheld + (floored - changed) * _at(fields.width, node)
            changed = floored
        store(thickness, node, changed)
        ice, inland = next_ice, seaward

    # The first node has no cell of its own. It changes at the given rate, or at a divide is as thick as the second.
    first = load(thickness, 0)
    at_inflow = _added(remainders, 0, first, step * load(fields.inflow_trend, 0), step)
    held = if_positive(load(fields.inflow_speed, 0), at_inflow, load(thickness, 1))
    store(thickness, 0, if_positive(step, maximum(MINIMUM_THICKNESS, held), first))

    store(budget, BOUNDARY, load(budget, BOUNDARY) + if_positive(step, step * (inflow - inland), 0.0))
    store(budget, BALANCE, load(budget, BALANCE) - step * constants.spacing * melted)
    store(budget, WITHHELD, load(budget, WITHHELD) + constants.spacing * withheld)


@inlined
def _grow(field: np.ndarray, remainders: np.ndarray, rate: np.ndarray, step: Any) -> None:
    for node in range(len(field)):
        value, exponent = load(field, node), _at(rate, node) * step
        store(field, node, _added(remainders, node, value, value * exponent * (1.0 + 0.5 * exponent), step))


@compiled
def _force(fields: Fields, remainders: Remainders, step: Any) -> None:
    """Let each forced field grow or decay at its own relative rate."""
    _grow(fields.friction, remainders.friction, fields.friction_trend, step)
    _grow(fields.wall_drag, remainders.wall_drag, fields.buttressing_trend, step)
    _grow(fields.buttressing, remainders.buttressing, fields.buttressing_trend, step)
    _grow(fields.inflow_speed, remainders.inflow_speed, fields.inflow_speedup, step)


@inlined
def _next_step(constants: Constants, step: Any, change: Any) -> Any:
    """The step (yr) in which the speed should change as much as is allowed, given how much it did in the last."""
    factor = minimum(maximum(constants.speed_change / change, 1 / STEP_GROWTH), STEP_GROWTH)
    return maximum(step * factor, SHORTEST_STEP)


@compiled
def _advance(
    fields: Fields,
    constants: Constants,
    thickness: np.ndarray,
    velocity: np.ndarray,
    work: np.ndarray,
    remainders: Remainders,
    report: np.ndarray,
    budget: np.ndarray,
    control: np.ndarray,
    pace: Any,
    accurate: Any,
) -> Any:
    """Run each lane through one interval, in steps that are no longer than the stable one or the `accurate` one.

    Each step moves the ice, and then makes one Picard iteration. Returns the `pace` and `accurate` to go on with.
    """
    status, longest = load(report, STATUS), constants.time_step
    is_adaptive = constants.speed_change > 0
    flux_speed, extrapolated = velocity, work[EXTRAPOLATED]
    left = if_positive(status, 0.0, constants.steps)  # of the interval, in longest steps
    while any_positive(left) and not control[STOP]:
        allowed = minimum(minimum(accurate / longest, 1.0), 1.0 / (pace * longest))
        part = if_positive(left, minimum(left, allowed), 0.0)
        _transport(fields, constants, thickness, flux_speed, remainders.thickness, budget, part * longest)
        if constants.forced:
            _force(fields, remainders, part * longest)
        moving = if_positive(part, 1.0, 0.0)
        gain = moving * (OVER_RELAXATION if is_adaptive else 1.0)
        new_pace, change = _iterate(fields, constants, thickness, velocity, work, gain, is_adaptive)

        shortened = pace * longest - 1.0
        if is_adaptive:
            flux_speed = extrapolated  # one iteration leaves the velocity itself some steps behind the shape
            shortened = maximum(shortened, change - constants.speed_change)
            accurate = if_positive(moving, _next_step(constants, allowed * longest, change), accurate)
        store(report, SUBSTEPS, load(report, SUBSTEPS) + if_positive(shortened, moving, 0.0))
        pace = if_positive(moving, new_pace, pace)
        status = _flag_runaway(constants, status, pace)
        left = if_positive(status, 0.0, left - part)
    store(report, STATUS, status)
    return pace, accurate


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
def _collect(budget: np.ndarray, budgets: np.ndarray, output: int) -> None:
    """Empty one interval's (term, member) budget into the (member, output, term) history, which is in float64."""
    for term in range(len(budget)):
        for member in range(len(budgets)):
            budgets[member, output, term] += budget[term, member]
            budget[term, member] = 0


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for node in range(len(source)):
        store(target, node, load(source, node))


@compiled
def run_block(
    fields: Fields,
    constants: Constants,
    thickness: np.ndarray,
    velocity: np.ndarray,
    work: np.ndarray,
    remainders: Remainders,
    noise: np.ndarray,
    report: np.ndarray,
    budget: np.ndarray,
    thicknesses: np.ndarray,
    velocities: np.ndarray,
    budgets: np.ndarray,
    control: np.ndarray,
) -> None:
    """Advance a block, writing (member, output, node) histories, their budgets, and a report for each lane."""
    _, outputs, nodes = thicknesses.shape
    lane_thickness, settled = thickness.reshape(nodes, -1), work[SETTLED]
    pace = _converge(fields, constants, thickness, velocity, work, report)
    first_step = lanes_of(pace, FIRST_STEP if constants.speed_change else constants.time_step)
    accurate = first_step
    _record(lane_thickness, thicknesses, 0)
    _record(velocity.reshape(nodes, -1), velocities, 0)
    for output in range(1, outputs):
        for _ in range(constants.intervals):
            pace, accurate = _advance(
                fields, constants, thickness, velocity, work, remainders, report, budget, control, pace, accurate
            )
            if control[STOP]:
                return
            control[INTERVALS_DONE] += 1
            _collect(budget.reshape(len(budget), -1), budgets, output)
        _disturb(constants, lane_thickness, noise, output - 1)
        # The output's speed is converged on a copy, so that saving it does not change the run.
        _copy(velocity, settled)
        settled_pace = _converge(fields, constants, thickness, settled, work, report)
        if len(noise) or not constants.speed_change:  # but noise is a jump, and the paper converges every year
            _copy(settled, velocity)
            pace, accurate = settled_pace, first_step
        _record(lane_thickness, thicknesses, output)
        _record(settled.reshape(nodes, -1), velocities, output)
