"""Scores of draws against a truth, and quantities derived from draws. Members lie on the first axis."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from icelib.support.checks import counted, few_failed, warn_of_failed
from icelib.support.variables import SCORE_COLUMNS, axis_label, nan_where_masked

METHOD_NAMES = {
    "npi": "Neural posterior",
    "forced": "Forced model",  # the default calibration, which is stored as npi
    "prior": "Prior",
    "mcmc": "MCMC",
    "gauss_newton": "Gauss-Newton",
    "limit": "Linearised limit",
    "npi_free_run": "Forced model, with no filter",
    "npi_filtered": "From the filtered thickness",
    "npi_paper_cnn": "The paper's CNN",
    "smoother": "Ensemble smoother",
    "aug_enkf": "Augmented EnKF",
    "aug_enkf_paper_start": "Augmented EnKF, paper's start",
    "aug_enkf_local": "Localised EnKF",
    "persistence": "Last observation",
    "trend": "Linear trend",
    "bed_interpolation": "Picks interpolated",
    "kriging": "Picks kriged",
    "flux_interpolation": "Flux interpolated",
}
NEARLY_ALL = 0.9  # share of the rows that a method must have, for all to be scored on those alone


def _members(draws: Any) -> np.ndarray:
    """Draws as plain numbers with the members first, and without those that are wholly missing, as failed ones are."""
    if "member" in getattr(draws, "dims", ()):
        draws = draws.transpose("member", ...)
    values = nan_where_masked(draws)
    present = ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))
    return values if present.all() or not present.any() else values[present]


def _at_points_of(draws: Any, values: Any) -> np.ndarray:
    """Values for each point of the draws, in the order of the draws' own dimensions."""
    if isinstance(values, xr.DataArray) and set(values.dims) == set(getattr(draws, "dims", ())) - {"member"}:
        values = values.transpose(*(name for name in getattr(draws, "dims", ()) if name != "member"))
    return nan_where_masked(values)


def interval(draws: np.ndarray, level: float = 0.95) -> np.ndarray:
    """Central interval, by Weibull's positions. It warns if even the draws' whole range holds less than `level`.

    Parameters
    ----------
    draws
        By member and then any other axes, in any unit. A member that is missing throughout is left out.
    level
        The share that the interval should hold.
    """
    # The same as numpy.quantile's "weibull", whose partition is several times slower than a vectorised sort.
    return _interval_of_sorted(np.sort(_members(draws), axis=0), level)


def _interval_of_sorted(ordered: np.ndarray, level: float = 0.95) -> np.ndarray:
    count = len(ordered)
    if (held := (count - 1) / (count + 1)) < level - 1e-9:
        message = f"The range of {counted(count, 'draw')} holds only {held:.0%}, so a {level:.0%} interval needs more."
        warnings.warn(message, stacklevel=3)
    positions = np.clip((count + 1) * (1 + np.array([-level, level])) / 2 - 1, 0, count - 1)
    ends = [ordered[int(at)] + at % 1 * (ordered[int(np.ceil(at))] - ordered[int(at)]) for at in positions]
    return np.where(np.isnan(ordered[-1]), np.nan, ends)


def describe(draws: xr.DataArray) -> xr.DataArray:
    """Replace `member` with a `statistic` dimension: the low end of the 95 % interval, the mean and the high end.

    Parameters
    ----------
    draws
        With a `member` dimension, in any unit.
    """
    values = (draws.dropna("member", how="all") if draws.count() else draws).transpose("member", ...)
    total = draws.sizes["member"]
    warn_of_failed([few_failed(total - values.sizes["member"], total, "draws")])
    low, high = interval(values.values)
    template = values.isel(member=0, drop=True).expand_dims(statistic=["low", "mean", "high"])
    return template.copy(data=np.array([low, values.values.mean(axis=0), high]))


def ranks(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Where the truth falls among the draws at each node, from 0 to 1. Draws that equal it count as half below.

    Parameters
    ----------
    draws
        By member and then any other axes, in any unit. A member that is missing throughout is left out.
    truth
        By those other axes, in the same unit.
    """
    draws, truth = _members(draws), _at_points_of(draws, truth)
    below = (draws < truth).sum(axis=0) + (draws == truth).sum(axis=0) / 2
    is_missing = np.isnan(truth) | np.isnan(draws).any(axis=0)
    return np.where(is_missing, np.nan, (below + 0.5) / (len(draws) + 1))[()]


def crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score at each node, by the fair estimator.

    Parameters
    ----------
    draws
        By member and then any other axes, in any unit. A member that is missing throughout is left out.
    truth
        By those other axes, in the same unit.
    """
    return _crps_of_sorted(np.sort(_members(draws), axis=0), _at_points_of(draws, truth))


def _crps_of_sorted(ordered: np.ndarray, truth: np.ndarray) -> np.ndarray:
    count = len(ordered)
    # Half the mean distance between two draws, from their order.
    half_spread = np.tensordot(2 * np.arange(count) - count + 1.0, ordered, axes=1) / max(count * (count - 1), 1)
    return np.abs(ordered - truth).mean(axis=0) - half_spread


def energy_score(draws: np.ndarray, truth: np.ndarray) -> float:
    """The CRPS of whole profiles, with the Euclidean norm over nodes. The paper's Table 1 calls it CRPS."""
    draws, truth = _members(draws), _at_points_of(draws, truth)
    errors = np.subtract(draws, truth, dtype=float)  # in float32 a large bias would swamp the draws' differences
    errors = errors.reshape(len(errors), -1)
    return _energy_of_gram(errors @ errors.T)


def _energy_of_gram(gram: np.ndarray) -> float:
    """The Gram matrix of the draws' errors gives all their distances, far faster than a loop."""
    count, to_truth = len(gram), np.diag(gram)  # squared
    squares = to_truth[:, None] + to_truth - 2 * gram
    between = np.sqrt(np.maximum(squares, 0)).sum() / max(count * (count - 1), 1)
    return float(np.sqrt(to_truth).mean() - between / 2)


def _by_node(draws: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """What each metric averages. For the RMSE that is the squared error."""
    ordered = np.sort(draws, axis=0)
    by_node = {"rmse": (draws.mean(axis=0) - truth) ** 2, "crps": _crps_of_sorted(ordered, truth)}
    if len(draws) > 1:
        low, high = _interval_of_sorted(ordered)
        by_node["coverage95"] = (low <= truth) & (truth <= high)
    return by_node


def score_draws(draws: np.ndarray, truth: np.ndarray, grounded: np.ndarray, **labels: Any) -> list[dict[str, Any]]:
    """Rows of scores for one case over all, grounded and floating nodes, leaving out nodes where either is missing.

    A single draw is a point forecast, and has no coverage.

    Parameters
    ----------
    draws
        By member and then any other axes, in any unit. A member that is missing throughout is left out.
    truth
        By those other axes, in the same unit.
    grounded
        Which nodes rest on the bed: true or 1.
    **labels
        Added to each row: the `method` and the `quantity`.
    """
    draws, truth, flags = _members(draws), _at_points_of(draws, truth), _at_points_of(draws, grounded)
    truth = np.broadcast_to(truth, draws.shape[1:]).ravel()
    grounded = np.broadcast_to(flags > 0, draws.shape[1:]).ravel()
    draws = draws.reshape(len(draws), -1)
    known = np.isfinite(truth) & np.isfinite(draws).all(axis=0)
    if not known.any():
        return []
    if not known.all():
        draws = draws[:, known]
        truth = truth[known]
        grounded = grounded[known]
    draws, truth = draws.astype(float, copy=False), truth.astype(float)
    by_node = _by_node(draws, truth)
    errors = draws - truth
    inland, afloat = errors.compress(grounded, axis=1), errors.compress(~grounded, axis=1)
    grams = {"grounded": inland @ inland.T, "floating": afloat @ afloat.T}
    grams["all"] = grams["grounded"] + grams["floating"]
    rows = []
    for region, nodes in {"all": np.ones_like(grounded), "grounded": grounded, "floating": ~grounded}.items():
        if nodes.any():
            values = {metric: float(scores[nodes].mean()) for metric, scores in by_node.items()}
            values |= {"rmse": values["rmse"] ** 0.5, "energy": _energy_of_gram(grams[region])}
            rows += [{**labels, "region": region, "metric": metric, "value": value} for metric, value in values.items()]
    return rows


def _metrics(draws: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    means = {metric: float(values.mean()) for metric, values in _by_node(draws, truth).items()}
    return means | {"rmse": means["rmse"] ** 0.5, "energy": energy_score(draws, truth)}


def score_on_shared_rows(
    draws: Mapping[str, np.ndarray], truth: np.ndarray, grounded: np.ndarray, quantity: str
) -> list[dict[str, Any]]:
    """`score_draws` for several methods. Those in one region are scored on the same rows, which `rows` counts.

    A method that lacks many rows would take them from all the others. So it is left out of the region, and has one of
    its own, in which the others are scored again.
    """
    known = {
        method: np.isfinite(truth) & np.isfinite(values).all(axis=0) for method, values in draws.items() if len(values)
    }
    grounded = np.asarray(grounded) > 0
    table = []
    for region, inside in {"all": np.ones_like(grounded), "grounded": grounded, "floating": ~grounded}.items():
        has = {method: rows & inside for method, rows in known.items() if (rows & inside).any()}
        if not has:
            continue
        widest = has["npi"] if "npi" in has else np.any(list(has.values()), axis=0)
        dense = [method for method, rows in has.items() if (rows & widest).sum() >= NEARLY_ALL * widest.sum()]
        shared = np.all([widest, *(has[method] for method in dense)], axis=0)
        groups = {region: shared} | {
            f"{region}, with {method}": shared & has[method] for method in has if method not in dense
        }
        for name, rows in groups.items():
            for method in (method for method in has if rows.any() and has[method][rows].all()):
                values = _metrics(draws[method][:, rows].astype(float), truth[rows].astype(float)) | {
                    "rows": float(rows.sum())
                }
                labels = {"method": method, "quantity": quantity, "region": name}
                table += [labels | {"metric": metric, "value": value} for metric, value in values.items()]
    return table


def in_region(scores: pd.DataFrame, region: str) -> pd.Series:
    """Which rows of a table are of a region, or of the part of it that a sparse baseline has."""
    return scores.region.map(lambda name: name.split(",")[0] == region).astype(bool)


def summarise(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Mean and standard error over cases, for each method, quantity, region and metric.

    Parameters
    ----------
    rows
        From `score_draws`, for any number of cases.
    """
    groups = pd.DataFrame(list(rows), columns=SCORE_COLUMNS[:5]).groupby(SCORE_COLUMNS[:4], sort=False)["value"]
    return groups.agg(value="mean", cases="size", standard_error="sem").reset_index()


def overview(scores: pd.DataFrame, region: str = "grounded") -> pd.DataFrame:
    """One region of a score table, with a column for each metric.

    Parameters
    ----------
    scores
        From `score`, `run_osse` or `summarise`.
    region
        ``"grounded"``, ``"floating"`` or ``"all"``.
    """
    rows = scores[scores.region == region]
    return rows.pivot_table("value", ["quantity", "cases", "method"], "metric", sort=False).sort_index(
        level=[0, 1], sort_remaining=False
    )


class _Text(pd.DataFrame):
    """A table of text, whose % and ^ stay text in LaTeX."""

    @property
    def _constructor(self) -> type:
        return _Text

    def to_latex(self, *arguments: Any, escape: bool = True, **options: Any) -> Any:
        return super().to_latex(*arguments, escape=escape, **options)


def _rows_in_words(region: str) -> str:
    """A baseline that lacks many rows has a region of its own, such as ``"grounded, with trend"``."""
    method = region.partition(", with ")[2]
    return f"the rows of: {METHOD_NAMES.get(method, method).lower()}" if method else "all rows"


def readable(scores: pd.DataFrame, region: str = "grounded") -> pd.DataFrame:
    """One region of a score table as text to read: plain names, units, and three digits.

    Parameters
    ----------
    scores
        From `score`, `run_osse` or `summarise`.
    region
        ``"grounded"``, ``"floating"`` or ``"all"``.
    """
    regions = list(scores.region[in_region(scores, region)].unique()) or [region]
    table = pd.concat([overview(scores, name).assign(region=name) for name in regions])
    table = table.reindex(columns=["region", "rmse", "crps", "coverage95", "rows"])
    table = table.reset_index().sort_values("quantity", kind="stable")
    forced = table.quantity.isin(["surface", "speed"]) & (table.method == "npi") & table.method.eq("npi_free_run").any()
    table["method"] = table.method.mask(forced, "forced")
    text = _Text(
        {
            "Quantity": [axis_label(name) for name in table.quantity],
            "Method": [METHOD_NAMES.get(name, name) for name in table.method],
            "Cases": table.cases,
            "Scored on": [_rows_in_words(name) for name in table.region],
            "Rows": table.rows.map(lambda count: "" if np.isnan(count) else f"{count:.0f}"),
            "RMSE": table.rmse.map(rounded),
            "CRPS": table.crps.map(rounded),
            "95 % coverage": table.coverage95.map(lambda share: "" if np.isnan(share) else f"{share:.2f}"),
        }
    )
    if table.cases.nunique() < 2:
        del text["Cases"]
    if len(regions) < 2:
        del text["Scored on"]
    if table.rows.isna().all():
        del text["Rows"]
    return text.set_index(["Quantity", "Method"])


def rounded(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e6 else f"{value:.{digits}g}"


def height_above_flotation(thickness: Any, bed: Any, density_ratio: float) -> Any:
    """Ice (m) beyond what would float on this bed; negative where it floats."""
    return thickness + np.minimum(bed, 0) / density_ratio


def area_above_flotation(
    thickness: np.ndarray, bed: np.ndarray, distance: np.ndarray, density_ratio: float
) -> np.ndarray:
    """Area (m²) of the ice along the line that would raise the sea; nodes lie on the last axis."""
    return np.maximum(height_above_flotation(thickness, bed, density_ratio), 0) @ np.gradient(distance)


def grounding_line(thickness: np.ndarray, bed: np.ndarray, distance: np.ndarray, density_ratio: float) -> np.ndarray:
    """Where the ice first comes afloat (m), between nodes; the end of the line if it never does.

    Parameters
    ----------
    thickness, bed
        In m, with the nodes on the last axis.
    distance
        Of the nodes, m.
    density_ratio
        Of ice to water.
    """
    height = height_above_flotation(thickness, bed, density_ratio)
    afloat = np.argmax(height <= 0, axis=-1)[..., None]
    before, after = (np.take_along_axis(height, np.maximum(node, 0), -1) for node in (afloat - 1, afloat))
    position = distance[afloat] + np.gradient(distance)[afloat] * after / np.where(afloat > 0, before - after, np.inf)
    return np.where((height > 0).all(axis=-1), distance[-1], position[..., 0])


def end_of(grounded: xr.DataArray) -> float:
    """The last node (m) before a (distance,) flag first says that the ice floats; the first, if it floats there.

    Parameters
    ----------
    grounded
        True where the ice rests on the bed.
    """
    afloat = np.flatnonzero(grounded.values == 0)
    last = max(afloat[0] - 1, 0) if len(afloat) else -1
    return float(grounded.distance[last])
