"""The logarithm of the thickness as a Gaussian field that is smooth, conserves mass and goes through the radar."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, sparse
from scipy.spatial import KDTree

from icelib.bedmap.gaussian import BATCH, Gaussian, Rows
from icelib.bedmap.terrain import Terrain
from icelib.io.units import DENSITY_RATIO
from icelib.parallel import run_tasks
from icelib.problem import Stream, generator

TILE, TUNING_CELLS = 24, 10_000  # the numbers are found on so many cells, in the square tiles that have most radar
APART, ENOUGH = 3, 80  # cells between the picks that tune them, if so many picks then remain
STEPS = 14  # of their search
SIGN_WEIGHT = 0.15  # prior spread of each sign's weight
ROCK_WEIGHT = 0.4  # prior mean: the thickness grows nearly as the root of the distance from a margin
BALANCE_DOUBT = (0.15, 0.01)  # of a stated balance: m/yr, plus this share of 100 m of relief
UNKNOWN_BALANCE = (1.0, 0.7)  # the same with none; mountain glaciers gain about 0.7 m/yr for each 100 m
GROUNDED_SHARE = 0.9  # of the thickness at flotation, in a cell beside a shelf
PICK_SHARE = 0.01  # error of a pick that states none, over the thickness
FLOW_SMOOTHING = 0.5  # ice thicknesses; the surface's velocity says nothing of a finer bed
BRISK = 100.0  # m/yr, at which `slow_leak` is quoted
ODD = 5.0  # spreads by which the other data must miss a pick or a velocity for it to be doubted


class Numbers(NamedTuple):
    """What the radar tunes. Spreads are of the thickness's logarithm. These values start the search."""

    step: float = 0.08  # spread of the field from one cell to the next
    length: float = 20.0  # cells over which it is correlated
    ruggedness: float = 0.3  # near zero the field is smooth, and when large it is a random walk
    grain: float = 1.0  # times as smooth along the flow as across it
    nugget: float = 0.03  # roughness of each cell's own
    leak: float = 0.03  # error of mass conservation over a cell, and
    slow_leak: float = 0.03  # the part of it that grows as the ice slows
    hinge: float = 0.3  # error of the thickness at flotation, beside a shelf


USUAL = Numbers()
DOUBT = Numbers(2, 1.5, 2, 1, 1.5, 1.5, 1.5, 1)  # prior spreads of their logarithms


def _stencil(corners: list[np.ndarray], weights: list[float], count: int) -> sparse.csr_array:
    """A row for each group of neighbouring cells that are all on the ice, given their indices or -1."""
    whole = np.all([corner >= 0 for corner in corners], axis=0)
    columns = np.column_stack([corner[whole] for corner in corners])
    starts = np.arange(len(columns) + 1) * len(weights)
    return sparse.csr_array((np.tile(weights, len(columns)), columns.ravel(), starts), (len(columns), count))


def signs(terrain: Terrain) -> np.ndarray:
    """(y, x, sign) hints of the thickness in the surface. The last is the nearness of rock."""
    smooth, surface = terrain.smooth, terrain.surface
    rise_y, rise_x = np.gradient(smooth(surface, 0.5), terrain.cell)
    flow, slope = smooth(terrain.velocity, 1.5), np.hypot(rise_x, rise_y)
    downhill = -(rise_x * flow.real + rise_y * flow.imag) / (np.abs(flow) + 1e-3)
    broad = smooth(slope, 10) + 1e-4
    hints = [np.arcsinh(smooth(downhill, length) / broad) for length in (0.2, 1.5, 4)]  # thin ice is steep
    hints += [np.log(smooth(slope, 2) + 1e-4), 10 * (surface - smooth(surface, 4)) / terrain.thickness]
    hints += [np.log(np.hypot(*np.gradient(smooth(surface, length), terrain.cell)) + 2e-3) for length in (0.5, 1.5)]
    hints += [np.log(np.abs(flow) + 10), np.log(np.maximum(surface, 20))]
    from_rock = ndimage.distance_transform_edt(~terrain.rock) - 0.5 if terrain.rock.any() else np.inf + 0 * surface
    hints += [np.log(np.tanh(from_rock.clip(0.5) * terrain.cell / (3 * terrain.thickness)))]
    stacked = np.where(terrain.ice[..., None], np.stack(hints, axis=-1), np.nan)
    return np.nan_to_num(stacked - np.nanmean(stacked, axis=(0, 1)))


def first_guess(terrain: Terrain) -> np.ndarray:
    """The mean thickness (m) of the nearest radar, smoothed."""
    sounded = np.isfinite(terrain.radar)
    _, nearest = KDTree(np.argwhere(sounded)).query(np.argwhere(terrain.ice), min(20, sounded.sum()))
    guess = np.full(sounded.shape, np.nan)
    guess[terrain.ice] = terrain.radar[sounded][nearest].mean(axis=1)
    return terrain.smooth(guess, 2)


@dataclass(frozen=True, eq=False)
class Field:
    """The statements about some cells. Its coefficients are a level, the signs' weights, and a line for the balance."""

    terrain: Terrain
    inside: np.ndarray  # (y, x) cells of the ice
    signs: np.ndarray
    guess: np.ndarray  # (y, x) rough thickness, m
    radar: np.ndarray  # (y, x), perhaps with some left out
    pick_doubt: np.ndarray  # (y, x) factors on the errors of the radar, and
    flow_doubt: np.ndarray  # of mass conservation

    @classmethod
    def of(cls, terrain: Terrain) -> "Field":
        trusted = np.ones(terrain.ice.shape)
        return cls(terrain, terrain.ice, signs(terrain), first_guess(terrain), terrain.radar, trusted, trusted)

    def part(self) -> "Field":
        """The tiles that have most radar."""
        rows, columns = np.indices(self.inside.shape) // TILE
        tile = rows * (columns.max() + 1) + columns
        sounded, sizes = (np.bincount(tile.ravel(), mask.ravel()) for mask in (np.isfinite(self.radar), self.inside))
        order = np.argsort(-sounded, kind="stable")
        chosen = order[np.cumsum(sizes[order]) <= TUNING_CELLS]
        return replace(self, inside=self.inside & np.isin(tile, chosen))

    def thinned(self) -> "Field":
        """With one pick to a block. Neighbours along a flight would tune the field for cells, and not for gaps."""
        places, radar = np.argwhere(np.isfinite(self.radar)), np.full(self.radar.shape, np.nan)
        kept = tuple(places[np.unique(places // APART, axis=0, return_index=True)[1]].T)
        radar[kept] = self.radar[kept]
        return replace(self, radar=radar) if len(kept[0]) >= ENOUGH else self

    @cached_property
    def _operators(self) -> dict[str, sparse.csr_array]:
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
        return np.pad(np.pad(self.signs[self.inside], [(0, 0), (1, 0)], constant_values=1), [(0, 0), (0, 2)])

    @cached_property
    def _flow(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """By block: the derivative along the flow, the speed, the divergence over it, and which have a velocity."""
        terrain, operators = self.terrain, self._operators
        velocity = np.nan_to_num(terrain.smooth(terrain.velocity, FLOW_SMOOTHING)[self.inside])
        flow, speed = operators["mean"] @ velocity, operators["mean"] @ np.abs(velocity) + 1
        along = (
            sparse.diags_array(flow.real / speed) @ operators["x"]
            + sparse.diags_array(flow.imag / speed) @ operators["y"]
        )
        spreading = (operators["x"] @ velocity.real + operators["y"] @ velocity.imag) / speed
        return along, speed, spreading, operators["mean"] @ (np.abs(terrain.velocity[self.inside]) > 0) > 0.9

    def _smoothness(self, numbers: Numbers) -> list[Rows]:
        """A Markov field of precision K² + ruggedness × K, where K is a Laplacian plus 1 / length²."""
        operators, scale = self._operators, 1 + numbers.grain**2
        slopes = [operators["differences"], numbers.grain * self._flow[0], operators["same"] / numbers.length]
        root = sparse.vstack(slopes, "csr") / np.sqrt(scale)
        spread = numbers.step * np.sqrt(1 + numbers.ruggedness)
        return [
            Rows(cells, np.zeros((cells.shape[0], self.trend.shape[1])), np.zeros(cells.shape[0])).over(spread)
            for cells in (root.T @ root, np.sqrt(numbers.ruggedness) * root)
        ]

    def _conservation(self, numbers: Numbers) -> Rows:
        """Along the flow, ln(thickness) changes by (balance / thickness - divergence) / speed."""
        terrain, mean, (along, speed, spreading, seen) = self.terrain, self._operators["mean"], self._flow
        gain = terrain.cell / (speed * (mean @ self.guess[self.inside]))  # for a balance of 1 m/yr
        stated = np.nan_to_num(terrain.accumulation[self.inside]) - np.nan_to_num(terrain.dhdt[self.inside])
        height = (terrain.surface[self.inside] - terrain.surface[terrain.ice].mean()) / 100
        weights = along @ self.trend
        weights[:, -2:] = -gain[:, None] * np.column_stack([np.ones(len(gain)), mean @ height])
        error = np.hypot(numbers.leak, numbers.slow_leak * (BRISK / speed) ** 0.75)
        error *= mean @ self.flow_doubt[self.inside]
        rows = Rows(along, weights, gain * (mean @ stated) - spreading)
        return rows.over(np.where(seen, error, np.inf))

    def _at(self, thickness: np.ndarray) -> Rows:
        """That the cells with a value have this (y, x) thickness."""
        known = np.flatnonzero(np.isfinite(thickness[self.inside]))
        target = np.log(thickness[self.inside][known] / self.terrain.thickness)
        return Rows(self._operators["same"][known], self.trend[known], target)

    def prior(self, numbers: Numbers) -> list[Rows]:
        """All that is said without the radar. Mass conservation comes last."""
        terrain, count = self.terrain, self.trend.shape[1]
        doubt = BALANCE_DOUBT if np.isfinite(terrain.accumulation).any() else UNKNOWN_BALANCE
        usual, spreads = np.zeros(count), np.array([3, *[SIGN_WEIGHT] * (count - 3), *doubt])
        usual[-3] = ROCK_WEIGHT
        coefficients = Rows(sparse.csr_array((count, self.inside.sum())), np.eye(count), usual).over(spreads)
        floating = np.where(ndimage.binary_dilation(terrain.afloat), terrain.surface / (1 - DENSITY_RATIO), np.nan)
        # Ice that is far thinner than it would be afloat ends in a cliff or a steep slope, and not in a hinge.
        hinge = self._at(np.where(floating < 2 * self.guess, GROUNDED_SHARE * floating, np.nan)).over(numbers.hinge)
        return [coefficients, hinge, *self._smoothness(numbers), self._conservation(numbers)]

    def _errors(self, numbers: Numbers) -> tuple[float, np.ndarray]:
        """Each cell's own roughness, and the error of its radar."""
        measuring = np.fmax(self.terrain.error / self.radar, PICK_SHARE)[self.inside]
        nugget = numbers.nugget
        return nugget, np.sqrt((nugget**2 + measuring**2) * self.pick_doubt[self.inside] ** 2 - nugget**2)

    @cached_property
    def sounded(self) -> np.ndarray:
        return np.isfinite(self.radar[self.inside])

    def soundings(self, numbers: Numbers) -> Rows:
        return self._at(self.radar).over(np.hypot(*self._errors(numbers))[self.sounded])

    def posterior(self, numbers: Numbers) -> Gaussian:
        return Gaussian([*self.prior(numbers), self.soundings(numbers)])

    def cost(self, numbers: Numbers) -> float:
        """Less the logarithm of the radar's probability, given all else."""
        prior, errors = self.prior(numbers), np.hypot(*self._errors(numbers))[self.sounded]
        return Gaussian([*prior, self.soundings(numbers)]).cost() - Gaussian(prior).cost() + np.log(errors).sum()

    def tuned(self, start: Numbers, steps: int = STEPS) -> Numbers:
        """The numbers under which the radar is most probable."""
        usual, doubt, nudge = np.log(USUAL), np.array(DOUBT), 1e-4

        def cost_and_slope(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
            tried = logarithms + nudge * np.eye(len(usual) + 1, len(usual), -1)
            costs = dict(run_tasks(lambda index: self.cost(Numbers(*np.exp(tried[index]))), range(len(tried))))
            penalties = 0.5 * np.sum(((tried - usual) / doubt) ** 2, axis=1)
            totals = penalties + [costs[index] for index in sorted(costs)]
            return totals[0], (totals[1:] - totals[0]) / nudge

        limits, options = optimize.Bounds(usual - 3 * doubt, usual + 3 * doubt), {"maxfun": steps, "ftol": 1e-4}
        found = optimize.minimize(cost_and_slope, np.log(start), jac=True, bounds=limits, options=options)
        return Numbers(*np.exp(found.x).tolist())

    def _on_map(self, values: np.ndarray) -> np.ndarray:
        result = np.full((*values.shape[1:], *self.inside.shape), np.nan, np.float32)
        result[..., self.inside] = values.T
        return result

    def wary(self, numbers: Numbers, rng: np.random.Generator) -> "Field":
        """With less trust in picks and velocities that all the rest contradict."""
        posterior, mean = self.posterior(numbers), self._operators["mean"]
        scores, misses = posterior.surprises(rng)
        picks = slice(len(scores) - self.sounded.sum(), None)
        blocks = slice(picks.start - mean.shape[0], picks.start)
        score, miss = np.zeros((2, *self.inside.shape))
        sounded = self.inside & np.isfinite(self.radar)
        score[sounded], miss[sounded] = scores[picks], misses[picks]
        # A wrong pick makes its neighbours look wrong too, so only the worst among them is doubted.
        worst = (score > ODD) & (score == ndimage.maximum_filter(score, 7))
        leaky = np.ones(self.inside.shape)
        leaky[self.inside] += 2 * mean.T @ np.maximum(scores[blocks] / ODD - 1, 0)
        return replace(self, pick_doubt=self.pick_doubt * np.where(worst, miss, 1), flow_doubt=self.flow_doubt * leaky)

    def draws(self, numbers: Numbers, count: int, seed: int) -> np.ndarray:
        """(member, y, x) thicknesses (m), with each cell's own roughness, and none that would float.

        They come in pairs that mirror each other about the mean, which is then free of sampling noise.
        """
        posterior = self.posterior(numbers)
        rngs = [generator(seed, Stream.POSTERIOR, pair) for pair in range((count + 1) // 2)]
        pilots = [generator(seed, Stream.PRIOR, member) for member in range(BATCH)]
        solutions = posterior.solve(posterior.target[:, None]), posterior.draws(rngs), posterior.draws(pilots)
        mean, drawn, pilot = (field + self.trend @ coefficients for field, coefficients in solutions)
        nugget, error = self._errors(numbers)
        # The radar knows its own cell's roughness.
        trust = np.where(self.sounded, nugget**2 / (nugget**2 + error**2), 0)[:, None]
        rough = np.column_stack([rng.standard_normal(len(mean)) for rng in rngs])
        departures = (1 - trust) * (drawn - mean) + nugget * np.sqrt(1 - trust) * rough
        # The flux goes as the thickness, so it is the mean that conserves mass, and the median lies under it.
        variance = self.terrain.smooth(self._on_map(np.mean((pilot - mean) ** 2, axis=1)), 0.5)[self.inside, None]
        seen = np.log(self.radar[self.inside, None] / self.terrain.thickness)
        centre = mean - variance / 2 + trust * np.nan_to_num(seen - mean + variance / 2)
        logarithms = centre + np.stack([departures, -departures], axis=-1).reshape(len(mean), -1)[:, :count]
        afloat = (self.terrain.surface[self.inside, None] - 1) / (1 - DENSITY_RATIO)
        return self._on_map(np.minimum(self.terrain.thickness * np.exp(logarithms), afloat))
