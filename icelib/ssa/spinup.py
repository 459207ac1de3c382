"""Start a glacier with no shock: run it to a steady state, or give it the width that suits its rate of change."""

import numpy as np

from icelib.ssa.glacier import TRENDS, Glacier, warn_if_implausible
from icelib.ssa.solver import PATIENCE, Numerics, explain_failure, integrate
from icelib.support.parallel import progress

INTERVAL = 50  # years over which the rate of change is averaged
STEADY_SHARE = 0.02  # of the mean supply of ice; so the outflow is within this share of what the glacier is given
LEAST_SUPPLY = 0.005  # m/yr, a quarter of the snow at Vostok; it gives a glacier with no snow something to reach
DEEPEST_SUPPLY = 15_000.0  # m of ice; a glacier that has been given this much, and is not steady, will hardly settle
SLOWEST_FLOW = 0.1  # m/yr; keeps the width finite where the ice stands still
FEWEST_YEARS = 30_000  # before giving up, since a grounding line may drift slowly however much snow falls


def _mean_supply(glacier: Glacier) -> np.ndarray:
    """The ice that each member gets from the snow and the inflow, or loses at its surface, m/yr over the whole line."""
    on_nodes = np.ones((glacier.members or 1, len(glacier.distance)))
    width = glacier.width * on_nodes
    snow = np.sum(np.abs(glacier.accumulation) * width, axis=1)
    inflow = (glacier.inflow_speed * glacier.thickness * width)[:, 0] / glacier.spacing
    return np.maximum((snow + inflow) / width.sum(axis=1), LEAST_SUPPLY)


def at_rate(glacier: Glacier, rate: np.ndarray) -> Glacier:
    """Give each member the width at which its thickness changes at `rate` (m/yr), so that it starts without a shock.

    Its velocity must be solved already. Width does not enter the stress balance, so one pass down the line is exact.
    """
    flux = np.maximum(glacier.velocity, SLOWEST_FLOW).astype(float) * glacier.thickness
    gain = (glacier.accumulation - glacier.melt_under(glacier.thickness) - rate) * glacier.spacing
    # Where the ice is too slow to carry that gain away, the rest is taken off the accumulation.
    carried = np.clip(gain, -0.5 * flux, 0.5 * flux)
    logarithms = np.cumsum(np.log(flux[:, :-1] / (flux - carried)[:, 1:]), axis=1)
    return glacier.replace(
        width=np.exp(np.clip(np.pad(logarithms, [(0, 0), (1, 0)]), -30, 30)),
        accumulation=glacier.accumulation + (carried - gain) / glacier.spacing,
        inflow_trend=np.atleast_2d(rate)[:, :1],
    )


def spin_up(
    glacier: Glacier, *, tolerance: float | None = None, limit: int | None = None, grounding_line: str = "subgrid"
) -> Glacier:
    """Run a glacier to steady state.

    Parameters
    ----------
    glacier
        The first guess. Each member of an ensemble stops on its own. Any trends wait until the run that follows.
    tolerance
        Largest rate of thickness change that counts as steady, m/yr. By default 2 % of the mean rate at which the
        snow and the inflow supply ice.
    limit
        Years after which to give up. By default 30,000, or more where little snow falls.
    grounding_line
        The flotation rule, as in `simulate`.

    Returns
    -------
    Glacier
        The same glacier with its steady thickness and velocity.

    Raises
    ------
    RuntimeError
        If the solver fails, the ice comes wholly afloat or it is still changing at `limit`.

    Examples
    --------
    >>> distance = np.linspace(0, 100e3, 51)
    >>> steady = icelib.spin_up(icelib.Glacier(distance, bed=0.0, thickness=500.0), tolerance=0.001)
    >>> flux = steady.velocity * steady.thickness  # it carries off the 0.5 m of snow that falls each year
    >>> round(float(flux[-1] / distance[-1]), 1)
    0.5
    """
    warn_if_implausible(glacier)
    supply = _mean_supply(glacier)
    steady_rate = STEADY_SHARE * supply if tolerance is None else tolerance
    limit = max(FEWEST_YEARS, int(DEEPEST_SUPPLY / supply.min())) if limit is None else int(limit)
    # Only the end matters, and not the accuracy of the way there.
    numerics = Numerics(grounding_line, time_step=1.0, precision="float64", adaptive=False)
    state = glacier.replace(**dict.fromkeys((*TRENDS, "inflow_trend"), 0.0))
    rates = np.full(glacier.members or 1, np.inf)
    with progress(np.inf, "Spinning up", delay=PATIENCE, unit=" years") as bar:  # nobody knows how many it will take
        for year in range(INTERVAL, limit + 1, INTERVAL):
            history = integrate(state, 1, numerics, interval=INTERVAL, watched=True)
            bar.update(INTERVAL)
            if history.failed.any():
                raise RuntimeError(f"Spin-up failed by year {year}. {explain_failure(history)}")
            moving = (rates >= steady_rate)[:, None]
            thickness = np.where(moving, history.thickness[:, 1], state.thickness)
            velocity = np.where(moving, history.velocity[:, 1], state.velocity)
            rates = np.abs(thickness - history.thickness[:, 0]).max(axis=1) / INTERVAL
            afloat = ~glacier.is_grounded(thickness).any(axis=1)
            if afloat.any() and not np.any(glacier.inflow_speed):
                raise RuntimeError(
                    f"Spin-up left member {np.argmax(afloat)} wholly afloat by year {year}: the bed is too deep to "
                    "hold an ice sheet from this start. Raise the bed, the accumulation or the starting thickness."
                )
            members = slice(None) if glacier.members else 0
            state = state.replace(thickness=thickness[members], velocity=velocity[members])
            if (rates < steady_rate).all():
                return glacier.replace(thickness=state.thickness, velocity=state.velocity)
    raise RuntimeError(
        f"No steady state in {limit} years: the thickness still changes by {rates.max():.3g} m/yr. "
        "The grounding line may be drifting or oscillating; raise limit or tolerance."
    )
