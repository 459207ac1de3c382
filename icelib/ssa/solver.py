"""Run glaciers through time: blocks of members on threads, around the compiled kernel."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from icelib.ssa import kernel
from icelib.ssa.glacier import Glacier, warn_if_implausible
from icelib.ssa.lanes import NARROW, WIDE
from icelib.ssa.laws import formula_of, kernel_with
from icelib.ssa.stepping import ForcingFunction, History, ThicknessNoise, forced, year_by_year
from icelib.support.parallel import on_threads, progress, refuse_too_large, thread_count
from icelib.support.variables import labelled

SOLVER_REVISION = 2  # raise it when a change moves the results, so that no older bank answers for them
TOLERANCES = {"float32": kernel.SOUND_RESIDUAL, "float64": 1e-9}
SPEED_CHANGE = 0.002  # relative, in one adaptive step; docs/verification.md has the errors that it leaves
USUAL_THICKNESS = 1000.0  # m, of an ice stream; it turns a noise in metres into a share
ARRAYS_HELD = 3.25  # by (member, output, node): the thickness, the velocity, the surface, and a byte for flotation
MOST_STEPS = 2**20  # in one interval, which float32 must count down
PATIENCE = 3.0  # s before a run shows its progress
CACHED_VALUES = 250_000  # in a temporary array; a megabyte stays in the cache, and is twice as quick to fill


@dataclass(frozen=True)
class Numerics:
    """How the equations are discretised; `simulate` describes each setting."""

    grounding_line: str = "subgrid"
    time_step: float = 1 / 52
    precision: str = "float32"
    iterations: int = 300
    tolerance: float | None = None  # of the velocity's relative change; by default what the precision allows
    adaptive: bool = True  # shorten steps for accuracy too; the paper's scheme does so only for stability

    def __post_init__(self) -> None:
        if self.grounding_line not in ("node", "subgrid"):
            raise ValueError(f"grounding_line must be 'node' or 'subgrid'; found {self.grounding_line!r}.")
        if self.precision not in TOLERANCES:
            raise ValueError(f"precision must be 'float32' or 'float64'; found {self.precision!r}.")
        if not 1e-6 <= self.time_step < np.inf or self.iterations < 1:
            raise ValueError("time_step must be at least 1e-6 years, and iterations at least 1.")


def _block(shape: tuple[int, ...], members: np.ndarray, dtype: str) -> np.ndarray:
    """Zeros with one lane per member, in rows that do not straddle cache lines."""
    size = math.prod(shape) * members.size * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape + members.shape)


def _pack(field: np.ndarray, members: np.ndarray, dtype: str, rows: int = 0) -> np.ndarray:
    """A field's (node, lane) array for one block."""
    field = np.atleast_2d(field)
    chosen = field[members.ravel()] if len(field) > 1 else field
    packed = _block((rows or field.shape[1],), members, dtype)
    packed.reshape(len(packed), -1)[:] = chosen.astype(dtype, copy=False).T
    return packed


def _watch(run: Callable[[int], None], starts: range, control: np.ndarray, intervals: int) -> None:
    """Run blocks of so many intervals on other threads, since Python cannot hear Ctrl-C while in compiled code."""
    with ThreadPoolExecutor(thread_count()) as pool, progress(100, "Simulating", delay=PATIENCE) as bar:
        blocks = [pool.submit(run, start) for start in starts]
        try:
            while wait(blocks, timeout=0.2).not_done:
                done = control[:, kernel.INTERVALS_DONE].mean() / max(intervals, 1)
                bar.update(max(int(100 * done) - bar.n, 0))
            bar.update(100 - bar.n)
        finally:
            control[:, kernel.STOP] = 1
    for block in blocks:
        block.result()  # raises what the block raised


def _refuse_too_long(glacier: Glacier, outputs: int, numerics: Numerics) -> None:
    values = (glacier.members or 1) * (outputs + 1) * len(glacier.distance)
    size = values * ARRAYS_HELD * np.dtype(numerics.precision).itemsize
    refuse_too_large(size, "This run", "raise save_every, or run fewer members or years at a time")


def _speed_change(noise: ThicknessNoise | None) -> float:
    """What an adaptive step aims at. It need not be more exact than the process noise, which stands for model error."""
    jolt = min(noise.fraction, noise.limit / USUAL_THICKNESS) if noise else 0.0
    return max(SPEED_CHANGE, 3 * float(jolt))  # the speed goes as the cube of the thickness


def _constants(
    glacier: Glacier, numerics: Numerics, interval: float, save_every: int, noise: ThicknessNoise | None
) -> kernel.Constants:
    steps = max(1, int(np.ceil(interval / numerics.time_step - 1e-9)))
    if steps > MOST_STEPS:
        raise ValueError(f"{steps:,} steps in {interval:g} years are too many; lengthen time_step.")
    return kernel.Constants(
        spacing=glacier.spacing,
        ice_weight=float(glacier.ice_density * glacier.gravity * 1e-6),
        density_ratio=float(glacier.density_ratio),
        friction_exponent=float(glacier.friction_exponent),
        inverse_coulomb_speed=1 / float(glacier.coulomb_speed),
        time_step=interval / steps,
        steps=float(steps),
        intervals=save_every,
        speed_change=_speed_change(noise) if numerics.adaptive else 0.0,
        tolerance=numerics.tolerance or TOLERANCES[numerics.precision],
        iterations=int(numerics.iterations),
        noise_fraction=float(noise.fraction) if noise else 0.0,
        noise_limit=float(noise.limit) if noise else 0.0,
        subgrid=numerics.grounding_line == "subgrid",
        walls=bool(np.isfinite(glacier.channel_width).any()),
        weakening=bool(glacier.weakening_height.any()),
        melting=bool(glacier.basal_melt.any()),
        inverse_cavity=1 / float(glacier.cavity) if glacier.cavity else 0.0,
        forced=glacier.is_forced,
    )


def _fields(glacier: Glacier, dtype: str) -> kernel.Fields:
    """The glacier in the kernel's terms, but still by (member, node)."""
    bed = glacier.bed - glacier.sea_level
    stiffness = np.atleast_1d(glacier.stiffness)
    if stiffness.shape[-1] > 1:
        stiffness = (stiffness[..., 1:] + stiffness[..., :-1]) / 2
    for_each_trend = np.ones(glacier.friction_trend.shape[-1:], dtype)  # the friction needs as many rows as its trend
    return kernel.Fields(
        bed=np.broadcast_to(bed, (*bed.shape[:-1], len(glacier.distance))),
        friction=glacier.friction * for_each_trend,
        spring=stiffness / np.cbrt(glacier.spacing),
        accumulation=glacier.accumulation,
        melt=glacier.basal_melt,
        width=glacier.width,
        inverse_area=1 / (glacier.width * glacier.spacing),
        wall_drag=2 * glacier.stiffness / glacier.channel_width * np.cbrt(5 / glacier.channel_width),
        friction_trend=glacier.friction_trend,
        weakening=glacier.weakening_height * glacier.density_ratio,
        inflow_speed=np.asarray(glacier.inflow_speed),
        inflow_trend=np.asarray(glacier.inflow_trend),
        inflow_speedup=glacier.inflow_speedup,
        buttressing=glacier.buttressing,
        buttressing_trend=glacier.buttressing_trend,
        parameters=np.hstack(np.broadcast_arrays(*map(np.atleast_2d, glacier.parameters.values() or [0.0]))),
    )


def _snowfall(glacier: Glacier) -> np.ndarray:
    """The accumulation on each member's cells, times their width, m²/yr. The first node has no cell."""
    rates = np.multiply(glacier.accumulation, glacier.width, dtype=float) * np.ones(len(glacier.distance))
    return rates[..., 1:].sum(axis=-1) * glacier.spacing


def _noise_pattern(noise: ThicknessNoise | None, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    if noise is None:
        return np.empty((0, 0, 0), dtype)
    if noise.pattern.shape != shape:
        raise ValueError(f"The noise has shape {noise.pattern.shape}; expected {shape}.")
    return np.ascontiguousarray(noise.pattern, dtype)


def _empty_history(glacier: Glacier, outputs: int, years_apart: float, dtype: str) -> History:
    """For the kernel to fill. The snow is in its budget already."""
    shape = (glacier.members or 1, outputs + 1, len(glacier.distance))
    budget = np.zeros((*shape[:2], 3))
    if outputs:
        budget[:, 1:, kernel.BALANCE] = np.reshape(_snowfall(glacier), (-1, 1)) * years_apart
    return History(np.empty(shape, dtype), np.empty(shape, dtype), budget, np.empty((shape[0], 3)))


def _block_state(glacier: Glacier, packed: kernel.Fields, members: np.ndarray, dtype: str) -> tuple[Any, ...]:
    """One block's thickness, velocity and working rows, and what rounding has so far left out of each change."""
    nodes = len(glacier.distance)
    thickness = _pack(glacier.thickness, members, dtype, nodes)
    velocity = _pack(glacier.velocity, members, dtype, nodes)
    changing = (thickness, packed.friction, packed.wall_drag, packed.buttressing, packed.inflow_speed)
    remainders = kernel.Remainders(*(_block((len(field),), members, dtype) for field in changing))
    return thickness, velocity, _block((3, nodes), members, dtype), remainders


def integrate(
    glacier: Glacier,
    outputs: int,
    numerics: Numerics,
    *,
    interval: float = 1.0,
    save_every: int = 1,
    noise: ThicknessNoise | None = None,
    watched: bool = False,
) -> History:
    """The start and `outputs` later states, each after `save_every` times `interval` years, as plain arrays.

    A `watched` run can be interrupted at any step, and shows its progress if it is long.
    """
    _refuse_too_long(glacier, outputs, numerics)
    count = glacier.members or 1
    dtype = numerics.precision
    law = glacier.sliding
    run_block = kernel.run_block if law is None else kernel_with(formula_of(law, glacier.parameters))
    constants = _constants(glacier, numerics, interval, save_every, noise)
    fields = _fields(glacier, dtype)
    pattern = _noise_pattern(noise, (count, outputs, len(glacier.distance)), dtype)
    history = _empty_history(glacier, outputs, interval * save_every, dtype)

    # The members run in blocks, with one in each lane of the processor's vectors.
    lanes = WIDE if count > math.prod(WIDE) // 2 and dtype == "float32" else NARROW
    width = math.prod(lanes)
    starts = range(0, count, width)
    control = np.zeros((len(starts), 8))  # a cache line for each block

    def run(start: int) -> None:
        if control[start // width, kernel.STOP]:
            return
        block = slice(start, start + width)
        members = np.minimum(np.arange(start, start + width), count - 1).reshape(lanes)
        packed = kernel.Fields(*(_pack(field, members, dtype) for field in fields))
        state = _block_state(glacier, packed, members, dtype)
        report = _block((3,), members, dtype)
        budget = _block((3,), members, dtype)
        written = (history.thickness[block], history.velocity[block], history.budget[block])
        run_block(packed, constants, *state, pattern[block], report, budget, *written, control[start // width])
        history.report[block] = report.reshape(-1, width).T[: count - start]

    if watched:
        _watch(run, starts, control, outputs * save_every)
    else:
        list(on_threads(run, starts))
    for values in history[:3]:
        values[history.failed] = np.nan
    return history


def explain_failure(history: History) -> str:
    """Say how many members failed, and the likely cause for the first."""
    first = int(np.argmax(history.failed))
    status, residual, _ = history.report[first]
    cause = (
        f"its velocity did not converge (residual {residual:.1e}); likely too few iterations, or almost no friction"
        if status == kernel.UNCONVERGED
        else f"it outran the shortest time step (near {kernel.MAXIMUM_SPEED / 1e3:.0f} km/yr); likely a cliff in the "
        "surface, almost no friction, a stiffness that is not in MPa yr^(1/3), or a sliding law that gives NaN"
    )
    return f"{history.failed.sum()} of {len(history.failed)} members failed and are NaN. Member {first}: {cause}."


def _surface_and_grounded(glacier: Glacier, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a (member, output, node) thickness, for a few members at a time."""
    surface = np.empty_like(thickness)
    grounded = np.empty(thickness.shape, bool)
    at_once = max(1, CACHED_VALUES // thickness[0].size)

    def complete(start: int) -> None:
        block = slice(start, start + at_once)
        part = glacier.subset(block)
        surface[block] = part.surface_of(thickness[block])
        grounded[block] = part.is_grounded(thickness[block])

    list(on_threads(complete, range(0, len(thickness), at_once)))
    return surface, grounded


def _with_forcing(
    glacier: Glacier, years: int, numerics: Numerics, forcing: ForcingFunction, save_every: int
) -> History:
    if not years:
        return integrate(forced(forcing, 0, glacier), 0, numerics)
    _refuse_too_long(glacier, years // save_every, numerics)
    with progress(years, "Simulating", delay=PATIENCE, unit=" years") as bar:

        def step(start: Glacier, _: int) -> History:
            bar.update()
            return integrate(start, 1, numerics)

        return year_by_year(step, glacier, years, forcing, save_every=save_every)


def simulate(
    glacier: Glacier,
    years: int,
    *,
    grounding_line: str = "subgrid",
    time_step: float = 1 / 52,
    save_every: int = 1,
    precision: str = "float32",
    iterations: int = 300,
    forcing: ForcingFunction | None = None,
) -> xr.Dataset:
    """Evolve a glacier, or an ensemble, with the shallow-shelf approximation.

    Parameters
    ----------
    glacier
        The state at year 0.
    years
        Length of the run. Zero solves for the velocity alone.
    grounding_line
        ``"subgrid"`` interpolates flotation and friction within a cell; ``"node"`` is the paper's rule.
    time_step
        Longest step, years. Each member takes shorter ones where accuracy or stability needs them.
    save_every
        Years between outputs. It changes no value.
    precision
        ``"float32"``, or ``"float64"`` for runs of centuries and convergence studies.
    iterations
        Most Picard iterations in one velocity solve.
    forcing
        A function ``forcing(year, glacier)`` that returns the glacier for that year, as in
        ``glacier.replace(basal_melt=0.2 * year)``. It is called as each year starts, from 0, with the first glacier
        under its present thickness, so its changes do not add up. It may change anything but the bed, the sea level
        and the densities.

    Returns
    -------
    xarray.Dataset
        `thickness` (m), `velocity` (m/yr), `surface` (m) and `grounded` by (year, distance), after
        `member` for an ensemble; `bed`; and `failed`, `residual` and `substepped`.
        Between two outputs the thickness times the width and the spacing, summed over all nodes but the first, grows
        by `boundary_gain` + `balance_gain` + `withheld_loss` (m²): the flow through both ends, the accumulation less
        the melt, and the loss that did not happen because ice is never thinner than 1 m.
        A failed member is NaN, and raises a RuntimeWarning that gives the likely cause.

    Examples
    --------
    >>> distance = np.linspace(0, 400e3, 101)
    >>> glacier = icelib.Glacier(distance, bed=-300 - 0.001 * distance, thickness=1800 - 0.004 * distance)
    >>> icelib.simulate(glacier, years=20).thickness.shape
    (21, 101)
    """
    if years < 0 or save_every < 1 or years % save_every:
        raise ValueError(f"years ({years}) must be zero or a positive whole multiple of save_every ({save_every}).")
    numerics = Numerics(grounding_line, time_step, precision, iterations)
    warn_if_implausible(glacier)
    if forcing is None:
        history = integrate(glacier, int(years // save_every), numerics, save_every=int(save_every), watched=True)
    else:
        history = _with_forcing(glacier, int(years), numerics, forcing, int(save_every))
    if history.failed.any():
        warnings.warn(explain_failure(history), RuntimeWarning, stacklevel=2)
    surface, grounded = _surface_and_grounded(glacier, history.thickness)
    cube = ("member", "year", "distance")
    run = xr.Dataset(
        {
            "thickness": (cube, history.thickness),
            "velocity": (cube, history.velocity),
            "surface": (cube, surface),
            "grounded": (cube, grounded),
            "bed": (cube[::2], np.broadcast_to(glacier.bed, history.thickness[:, 0].shape).copy()),
            "boundary_gain": (cube[:2], history.budget[..., kernel.BOUNDARY]),
            "balance_gain": (cube[:2], history.budget[..., kernel.BALANCE]),
            "withheld_loss": (cube[:2], history.budget[..., kernel.WITHHELD]),
            "failed": ("member", history.failed),
            "residual": ("member", history.report[:, kernel.RESIDUAL]),
            "substepped": ("member", history.report[:, kernel.SUBSTEPS] > 0),
        },
        coords={"year": np.arange(0, years + 1, save_every), "distance": glacier.distance},
    )
    return labelled(run if glacier.members else run.isel(member=0))
