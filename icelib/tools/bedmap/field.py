"""The logarithm of the thickness as a Gaussian field that is smooth and conserves mass, and its fit to the radar."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, sparse
from scipy.spatial import KDTree

from icelib.support.parallel import run_tasks
from icelib.support.units import DENSITY_RATIO
from icelib.tools.bedmap.gaussian import Constraints, Gaussian, nested_dissection
from icelib.tools.bedmap.terrain import Terrain

STEEPNESS_LENGTHS = (0.2, 1.5, 4)  # over which the slope along the flow is smoothed
SLOPE_LENGTHS = (0.5, 1.5)  # over which the surface is smoothed before its slope is taken
ROCK_REACH = 3.0  # beyond which rock no longer thins the ice
NEAREST_SOUNDINGS = 20  # cells that make the first guess

COVARIATE_SPREAD = 0.15  # prior spread of each covariate's weight
ROCK_WEIGHT = 0.4  # prior mean: the thickness grows nearly as the root of the distance from a margin
STATED_BALANCE_ERROR = (0.15, 0.01)  # of a stated balance: m/yr, plus this share of 100 m of relief
UNKNOWN_BALANCE_ERROR = (1.0, 0.7)  # the same with none; mountain glaciers gain about 0.7 m/yr for each 100 m
GROUNDED_SHARE = 0.9  # of the thickness at flotation, in a cell beside a shelf
PICK_SHARE = 0.01  # error of a pick that states none, over the thickness
FLOW_SMOOTHING = 0.5  # ice thicknesses; the surface's velocity says nothing of a finer bed
REFERENCE_SPEED = 100.0  # m/yr, at which `slow_leak` is quoted

TILE_CELLS = 24  # on a side of a square tile
FITTING_CELLS = 10_000  # at most, so that one factorisation takes under a tenth of a second
PICK_SPACING = 3  # cells between the picks that are fitted, provided that so many then remain:
FEWEST_FITTED = 80
EVALUATIONS = 14  # of the likelihood and its gradient, in the first search
DIFFERENCE = 1e-4  # step in each hyperparameter's logarithm, for the gradient
OUTLIER_SCORE = 5.0  # standard deviations by which the other data must miss a pick or a velocity


def _rock_nearness(terrain: Terrain) -> np.ndarray:
    """Zero far from rock, and ever more negative toward it."""
    if not terrain.rock.any():
        return np.zeros(terrain.ice.shape)
    cells = (ndimage.distance_transform_edt(~terrain.rock) - 0.5).clip(0.5)
    return np.log(np.tanh(cells * terrain.cell / (ROCK_REACH * terrain.thickness)))


def covariates(terrain: Terrain) -> np.ndarray:
    """(y, x, covariate) predictors of the thickness's logarithm, each with mean zero. The last is for rock."""
    smooth, surface = terrain.smooth, terrain.surface
    rise_y, rise_x = np.gradient(smooth(surface, 0.5), terrain.cell)
    slope = np.hypot(rise_x, rise_y)
    flow = smooth(terrain.velocity, 1.5)
    downhill = -(rise_x * flow.real + rise_y * flow.imag) / (np.abs(flow) + 1e-3)
    regional_slope = smooth(slope, 10) + 1e-4

    # Thin ice needs a steeper surface to carry its flux.
    steepness = [np.arcsinh(smooth(downhill, length) / regional_slope) for length in STEEPNESS_LENGTHS]
    roughness = np.log(smooth(slope, 2) + 1e-4)
    relief = 10 * (surface - smooth(surface, 4)) / terrain.thickness
    slopes = [np.log(np.hypot(*np.gradient(smooth(surface, length), terrain.cell)) + 2e-3) for length in SLOPE_LENGTHS]
    speed = np.log(np.abs(flow) + 10)
    height = np.log(np.maximum(surface, 20))

    stacked = np.stack([*steepness, roughness, relief, *slopes, speed, height, _rock_nearness(terrain)], axis=-1)
    stacked = np.where(terrain.ice[..., None], stacked, np.nan)
    return np.nan_to_num(stacked - np.nanmean(stacked, axis=(0, 1)))


def first_guess(terrain: Terrain) -> np.ndarray:
    """The mean thickness (m) of the nearest radar, smoothed."""
    sounded = np.isfinite(terrain.radar)
    _, nearest = KDTree(np.argwhere(sounded)).query(np.argwhere(terrain.ice), min(NEAREST_SOUNDINGS, sounded.sum()))
    guess = np.full(sounded.shape, np.nan)
    guess[terrain.ice] = terrain.radar[sounded][nearest].mean(axis=1)
    return terrain.smooth(guess, 2)


class Hyperparameters(NamedTuple):
    """What is fitted to the radar, with its prior medians. Spreads are standard deviations of ln(thickness)."""

    step: float = 0.08  # spread of the field from one cell to the next
    length: float = 20.0  # cells over which it is correlated
    ruggedness: float = 0.3  # near zero the field is smooth, and when large it is a random walk
    grain: float = 1.0  # times as smooth along the flow as across it
    nugget: float = 0.03  # roughness of each cell's own
    leak: float = 0.03  # error of mass conservation over a cell, and
    slow_leak: float = 0.03  # the part of it that grows as the ice slows
    hinge: float = 0.3  # error of the thickness at flotation, beside a shelf


PRIOR_MEDIANS = Hyperparameters()
PRIOR_LOG_SPREADS = Hyperparameters(2, 1.5, 2, 1, 1.5, 1.5, 1.5, 1)  # prior spreads of their logarithms


def _stencil(corners: list[np.ndarray], weights: list[float], count: int) -> sparse.csr_array:
    """A row for each group of neighbouring cells that are all on the ice, given their indices or -1."""
    whole = np.all([corner >= 0 for corner in corners], axis=0)
    columns = np.column_stack([corner[whole] for corner in corners])
    starts = np.arange(len(columns) + 1) * len(weights)
    return sparse.csr_array((np.tile(weights, len(columns)), columns.ravel(), starts), (len(columns), count))


@dataclass(frozen=True, eq=False)
class Field:
    """The constraints on some cells. Its coefficients are a level, the covariates' weights and the balance's line."""

    terrain: Terrain
    inside: np.ndarray  # (y, x) cells of the ice
    covariates: np.ndarray
    guess: np.ndarray  # (y, x) rough thickness, m
    radar: np.ndarray  # (y, x), perhaps with some left out
    pick_inflation: np.ndarray  # (y, x) factors on the errors of the radar, and
    flow_inflation: np.ndarray  # of mass conservation

    @classmethod
    def of(cls, terrain: Terrain) -> "Field":
        ones = np.ones(terrain.ice.shape)
        return cls(terrain, terrain.ice, covariates(terrain), first_guess(terrain), terrain.radar, ones, ones)

    @cached_property
    def operators(self) -> dict[str, sparse.csr_array]:
        """Differences between neighbours; and over each block of four cells, the mean and the two derivatives."""
        count = self.inside.sum()
        index = np.where(self.inside, np.cumsum(self.inside).reshape(self.inside.shape) - 1, -1)
        pairs = ([index[:, 1:], index[:, :-1]], [index[1:], index[:-1]])
        block = [index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]]
        weights = {"mean": [0.25] * 4, "x": [-0.5, 0.5, -0.5, 0.5], "y": [-0.5, -0.5, 0.5, 0.5]}
        operators = {name: _stencil(block, values, count) for name, values in weights.items()}
        operators["differences"] = sparse.vstack([_stencil(pair, [1.0, -1.0], count) for pair in pairs], "csr")
        return operators | {"same": sparse.eye_array(count, format="csr")}

    @cached_property
    def trend(self) -> np.ndarray:
        """(cell, coefficient) design of the field's mean."""
        return np.pad(np.pad(self.covariates[self.inside], [(0, 0), (1, 0)], constant_values=1), [(0, 0), (0, 2)])

    @cached_property
    def _flow(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """By block: the derivative along the flow, the speed, the divergence over it, and which have a velocity."""
        terrain, operators = self.terrain, self.operators
        velocity = np.nan_to_num(terrain.smooth(terrain.velocity, FLOW_SMOOTHING)[self.inside])
        flow, speed = operators["mean"] @ velocity, operators["mean"] @ np.abs(velocity) + 1
        along = (
            sparse.diags_array(flow.real / speed) @ operators["x"]
            + sparse.diags_array(flow.imag / speed) @ operators["y"]
        )
        spreading = (operators["x"] @ velocity.real + operators["y"] @ velocity.imag) / speed
        return along, speed, spreading, operators["mean"] @ (np.abs(terrain.velocity[self.inside]) > 0) > 0.9

    def _smoothness(self, hyperparameters: Hyperparameters) -> list[Constraints]:
        """A Markov field of precision K² + ruggedness × K, where K is a Laplacian plus 1 / length²."""
        operators = self.operators
        scale = 1 + hyperparameters.grain**2
        slopes = [
            operators["differences"],
            hyperparameters.grain * self._flow[0],
            operators["same"] / hyperparameters.length,
        ]
        root = sparse.vstack(slopes, "csr") / np.sqrt(scale)
        spread = hyperparameters.step * np.sqrt(1 + hyperparameters.ruggedness)
        return [
            Constraints(cells, np.zeros((cells.shape[0], self.trend.shape[1])), np.zeros(cells.shape[0])).with_errors(
                spread
            )
            for cells in (root.T @ root, np.sqrt(hyperparameters.ruggedness) * root)
        ]

    def _conservation(self, hyperparameters: Hyperparameters) -> Constraints:
        """Along the flow, ln(thickness) changes by (balance / thickness - divergence) / speed."""
        terrain, mean, (along, speed, spreading, seen) = self.terrain, self.operators["mean"], self._flow
        gain = terrain.cell / (speed * (mean @ self.guess[self.inside]))  # for a balance of 1 m/yr
        stated = np.nan_to_num(terrain.accumulation[self.inside]) - np.nan_to_num(terrain.dhdt[self.inside])
        height = (terrain.surface[self.inside] - terrain.surface[terrain.ice].mean()) / 100
        weights = along @ self.trend
        weights[:, -2:] = -gain[:, None] * np.column_stack([np.ones(len(gain)), mean @ height])
        error = np.hypot(hyperparameters.leak, hyperparameters.slow_leak * (REFERENCE_SPEED / speed) ** 0.75)
        error *= mean @ self.flow_inflation[self.inside]
        rows = Constraints(along, weights, gain * (mean @ stated) - spreading)
        return rows.with_errors(np.where(seen, error, np.inf))

    def _at(self, thickness: np.ndarray) -> Constraints:
        """That the cells with a value have this (y, x) thickness."""
        known = np.flatnonzero(np.isfinite(thickness[self.inside]))
        target = np.log(thickness[self.inside][known] / self.terrain.thickness)
        return Constraints(self.operators["same"][known], self.trend[known], target)

    def prior(self, hyperparameters: Hyperparameters) -> list[Constraints]:
        """All the constraints but the radar. Mass conservation comes last."""
        terrain, count = self.terrain, self.trend.shape[1]
        balance_error = STATED_BALANCE_ERROR if np.isfinite(terrain.accumulation).any() else UNKNOWN_BALANCE_ERROR
        usual = np.zeros(count)
        spreads = np.array([3, *[COVARIATE_SPREAD] * (count - 3), *balance_error])
        usual[-3] = ROCK_WEIGHT
        coefficients = Constraints(sparse.csr_array((count, self.inside.sum())), np.eye(count), usual).with_errors(
            spreads
        )
        floating = np.where(ndimage.binary_dilation(terrain.afloat), terrain.surface / (1 - DENSITY_RATIO), np.nan)
        # Ice that is far thinner than it would be afloat ends in a cliff or a steep slope, and not in a hinge.
        hinge = self._at(np.where(floating < 2 * self.guess, GROUNDED_SHARE * floating, np.nan)).with_errors(
            hyperparameters.hinge
        )
        return [coefficients, hinge, *self._smoothness(hyperparameters), self._conservation(hyperparameters)]

    def errors(self, hyperparameters: Hyperparameters) -> tuple[float, np.ndarray]:
        """Each cell's own roughness, and the error of its radar."""
        measuring = np.fmax(self.terrain.error / self.radar, PICK_SHARE)[self.inside]
        nugget = hyperparameters.nugget
        return nugget, np.sqrt((nugget**2 + measuring**2) * self.pick_inflation[self.inside] ** 2 - nugget**2)

    @cached_property
    def sounded(self) -> np.ndarray:
        return np.isfinite(self.radar[self.inside])

    def soundings(self, hyperparameters: Hyperparameters) -> Constraints:
        return self._at(self.radar).with_errors(np.hypot(*self.errors(hyperparameters))[self.sounded])

    def posterior(self, hyperparameters: Hyperparameters) -> Gaussian:
        order = nested_dissection(np.argwhere(self.inside))  # which halves the work on a large map
        return Gaussian([*self.prior(hyperparameters), self.soundings(hyperparameters)], order)

    @cached_property
    def _minimum_degree_order(self) -> np.ndarray:
        """It is quicker than nested dissection in the fit's many small factorisations."""
        return Gaussian(self.prior(PRIOR_MEDIANS)).factor.order

    @cached_property
    def _costs_without_radar(self) -> dict[Hyperparameters, float]:
        return {}

    def cost(self, hyperparameters: Hyperparameters) -> float:
        """The negative log marginal likelihood of the radar."""
        prior = self.prior(hyperparameters)
        errors = np.hypot(*self.errors(hyperparameters))[self.sounded]
        order = self._minimum_degree_order
        with_radar = Gaussian([*prior, self.soundings(hyperparameters)], order).cost()
        without_nugget = hyperparameters._replace(nugget=0.0)  # which only the radar feels
        if without_nugget not in self._costs_without_radar:
            self._costs_without_radar[without_nugget] = Gaussian(prior, order).cost()
        return with_radar - self._costs_without_radar[without_nugget] + np.log(errors).sum()

    def on_map(self, values: np.ndarray) -> np.ndarray:
        result = np.full((*values.shape[1:], *self.inside.shape), np.nan, np.float32)
        result[..., self.inside] = values.T
        return result


def densest_tiles(field: Field) -> Field:
    """The field on the tiles that have most radar."""
    rows, columns = np.indices(field.inside.shape) // TILE_CELLS
    tile = rows * (columns.max() + 1) + columns
    soundings = np.bincount(tile.ravel(), np.isfinite(field.radar).ravel())
    sizes = np.bincount(tile.ravel(), field.inside.ravel())
    order = np.argsort(-soundings, kind="stable")
    chosen = order[np.cumsum(sizes[order]) <= FITTING_CELLS]
    return replace(field, inside=field.inside & np.isin(tile, chosen))


def with_spaced_picks(field: Field) -> Field:
    """With one pick to a block. Neighbours along a flight would fit the field to single cells, and not to gaps."""
    places = np.argwhere(np.isfinite(field.radar))
    _, firsts = np.unique(places // PICK_SPACING, axis=0, return_index=True)
    if len(firsts) < FEWEST_FITTED:
        return field
    rows, columns = places[firsts].T
    radar = np.full(field.radar.shape, np.nan)
    radar[rows, columns] = field.radar[rows, columns]
    return replace(field, radar=radar)


def fit_hyperparameters(field: Field, start: Hyperparameters, evaluations: int = EVALUATIONS) -> Hyperparameters:
    """The maximum of their posterior, by a search that begins at `start`."""
    field = densest_tiles(with_spaced_picks(field))
    centre = np.log(PRIOR_MEDIANS)
    spreads = np.array(PRIOR_LOG_SPREADS)

    def cost(logarithms: np.ndarray) -> float:
        penalty = 0.5 * np.sum(((logarithms - centre) / spreads) ** 2)
        return penalty + field.cost(Hyperparameters(*np.exp(logarithms)))

    def cost_and_gradient(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        points = np.vstack([logarithms, logarithms + DIFFERENCE * np.eye(len(logarithms))])
        costs = dict(run_tasks(lambda index: cost(points[index]), range(len(points))))
        here, *beside = (costs[index] for index in range(len(points)))
        return here, (np.array(beside) - here) / DIFFERENCE

    bounds = optimize.Bounds(centre - 3 * spreads, centre + 3 * spreads)
    options = {"maxfun": evaluations, "ftol": 1e-4}
    found = optimize.minimize(cost_and_gradient, np.log(start), jac=True, bounds=bounds, options=options)
    return Hyperparameters(*np.exp(found.x).tolist())


def reweighted(field: Field, hyperparameters: Hyperparameters, rng: np.random.Generator) -> Field:
    """The field with larger errors for the picks and velocities that are outliers."""
    scores, misses = field.posterior(hyperparameters).leave_one_out(rng)
    block_means = field.operators["mean"]
    # The constraints end with mass conservation in each block, and then the picks.
    picks = slice(len(scores) - field.sounded.sum(), None)
    blocks = slice(picks.start - block_means.shape[0], picks.start)

    score, miss = np.zeros((2, *field.inside.shape))
    sounded = field.inside & np.isfinite(field.radar)
    score[sounded] = scores[picks]
    miss[sounded] = misses[picks]
    # A wrong pick makes its neighbours look wrong too, so only the worst among them counts.
    outliers = (score > OUTLIER_SCORE) & (score == ndimage.maximum_filter(score, 7))
    pick_factor = np.where(outliers, miss, 1)

    flow_factor = np.ones(field.inside.shape)
    flow_factor[field.inside] += 2 * block_means.T @ np.maximum(scores[blocks] / OUTLIER_SCORE - 1, 0)
    return replace(
        field, pick_inflation=field.pick_inflation * pick_factor, flow_inflation=field.flow_inflation * flow_factor
    )
