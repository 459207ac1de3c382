"""Score methods over many synthetic cases, and summarise how their errors are spread."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib import scores
from icelib.support.parallel import run_tasks
from icelib.support.variables import labelled

Draws = dict[str, np.ndarray]
BINS = 20
SCORED_DRAWS = 200  # for each of the many test cases


@dataclass
class Tally:
    """Scores by case, and each method's (case, quantity, statistic, node) squared errors, variances and ranks."""

    rows: list[dict[str, Any]]
    by_node: dict[str, list[np.ndarray]]

    @classmethod
    def of(cls, methods: Sequence[str], truths: Mapping[int, xr.Dataset], draw: Callable[[str, int], Draws]) -> "Tally":
        """Score `draw(method, case)` against each case's truth in its last year."""

        def assess(task: tuple[str, int]) -> tuple[list[dict[str, Any]], np.ndarray]:
            draws, truth = draw(*task), truths[task[1]]
            grounded, rows, by_node = truth.grounded.values, [], []
            for name, values in draws.items():
                true = truth[name].values
                rows += scores.score_draws(values, true, grounded, method=task[0], quantity=name)
                if name != "thickness":
                    ranked = values[: (len(values) + 1) // BINS * BINS - 1]  # so that each bin holds as many ranks
                    ranks = np.where(grounded, scores.ranks(ranked, true), np.nan)
                    by_node.append([(values.mean(axis=0) - true) ** 2, values.var(axis=0, ddof=1), ranks])
            return rows, np.array(by_node, np.float32)

        tasks = [(method, case) for method in methods for case in truths]
        results = dict(run_tasks(assess, tasks, label="Scoring"))
        by_node = {method: [results[method, case][1] for case in truths] for method in methods}
        return cls([row for task in tasks for row in results[task][0]], by_node)

    @property
    def table(self) -> pd.DataFrame:
        return scores.summarise(self.rows)


def diagnostics(
    by_node: Mapping[str, list[np.ndarray]],
    distance: np.ndarray,
    grounding_line: float,
    unknowns: Sequence[str] = ("bed", "friction"),
) -> xr.Dataset:
    """Error and spread along the line, rank histograms, and coverage by nominal level."""
    edges = np.linspace(0, 1, BINS + 1)
    stacks = [np.array(cases) for cases in by_node.values()]
    along = np.sqrt([stack[:, :, :2].mean(axis=0) for stack in stacks])
    counts = np.array([[np.histogram(ranks, edges)[0] for ranks in stack[:, :, 2].swapaxes(0, 1)] for stack in stacks])
    inside = np.cumsum(counts[..., BINS // 2 :] + counts[..., BINS // 2 - 1 :: -1], axis=-1)

    coverage = inside / np.maximum(inside[..., -1:], 1)

    # The usual level lies between two of the histogram's, so it is counted apart.
    offsets = [np.abs(stack[:, :, 2] - 0.5) for stack in stacks]
    usual = [np.sum(some < 0.475, axis=(0, 2)) / np.maximum(np.isfinite(some).sum(axis=(0, 2)), 1) for some in offsets]
    coverage, levels = np.insert(coverage, -1, usual, axis=-1), np.insert(edges[2::2], -1, 0.95)

    def variable(last: str, values: np.ndarray, name: str, units: str = "1") -> tuple[Any, ...]:
        return ("estimator", "quantity", last), values, {"long_name": name, "units": units}

    variables = {
        "error": variable("distance", along[:, :, 0], "root mean square error of the mean", "as the quantity"),
        "spread": variable("distance", along[:, :, 1], "root mean variance of the draws", "as the quantity"),
        "ranks": variable("rank", counts, "grounded nodes by the rank of the truth"),
        "coverage": variable("level", coverage, "share of grounded nodes inside the central interval"),
        "cases": ("estimator", [len(stack) for stack in stacks], {"long_name": "test cases", "units": "1"}),
    }
    # Not "method", which xarray reserves as an argument of sel.
    coordinates = {"estimator": list(by_node), "quantity": list(unknowns), "distance": distance, "level": levels}
    return labelled(xr.Dataset(variables, coordinates, {"synthetic": 1, "grounding_line": grounding_line}))
