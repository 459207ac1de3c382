"""What a finished run or benchmark left in its folder, and the paper's Table 1 beside it."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from icelib.plots.html import with_figure_in_jupyter
from icelib.scores import METHOD_NAMES, rounded
from icelib.support.folder import load_posterior, read_scores
from icelib.support.presets import SHIPPED
from icelib.support.variables import SCORE_COLUMNS

if TYPE_CHECKING:
    from icelib.neural import Network

STORED = SHIPPED / "data"
METRICS = {"rmse": "RMSE", "crps": "CRPS", "energy": "Energy score", "coverage95": "95 % coverage"}

# Table 1 of Vu et al.: RMSE, energy score (printed there as CRPS) and coverage, over 10 cases.
PAPER: dict[tuple[str, str], dict[str, tuple[float, float, float]]] = {
    ("bed", "all"): {"aug_enkf_paper_start": (56.9, 2579, 0.059), "npi": (26.0, 880, 0.890)},
    ("friction", "grounded"): {"aug_enkf_paper_start": (0.0080, 0.266, 0.060), "npi": (0.0051, 0.134, 0.962)},
    ("thickness", "all"): {"aug_enkf_paper_start": (40.9, 1762, 0.434), "npi": (11.2, 680, 0.990)},
}


def score_text(scores: pd.DataFrame, method: str, quantity: str, region: str, metric: str, cases: int) -> str:
    """One score with any standard error, or nothing if the table lacks it."""
    rows = scores[(scores[[*SCORE_COLUMNS[:4], "cases"]] == [method, quantity, region, metric, cases]).all(axis=1)]
    if rows.empty:
        return ""
    value, error = rows[["value", "standard_error"]].iloc[0]
    if metric == "coverage95":
        return f"{value:.2f}"
    return rounded(value) if pd.isna(error) else f"{rounded(value)} ± {rounded(error, 2)}"


def table_one(scores: pd.DataFrame) -> pd.DataFrame:
    """The paper's Table 1 beside the same scores from a run of the synthetic experiment."""
    cases = scores.cases.min()
    rows = []
    for (quantity, region), methods in PAPER.items():
        for method, published in methods.items():
            row = {"Quantity": quantity, "Nodes": region, "Method": method}
            for metric, value in zip(("rmse", "energy", "coverage95"), published, strict=True):
                row |= {
                    f"{METRICS[metric]}: paper": f"{value:g}",
                    f"{METRICS[metric]}: ours": score_text(scores, method, quantity, region, metric, cases),
                }
            rows.append(row)
    return pd.DataFrame(rows)


def stored_scores(name: str) -> pd.DataFrame:
    """The scores of one of the runs behind the results page.

    Parameters
    ----------
    name
        The run, such as ``"osse-blind-quick"``.
    """
    return read_scores(STORED / "results" / name)


def stored_table_one() -> pd.DataFrame:
    """The paper's Table 1 beside the stored scores of the full experiment."""
    table = table_one(stored_scores("osse-published-full"))
    return table.assign(Method=table.Method.map(METHOD_NAMES)).set_index(["Quantity", "Nodes", "Method"])


def stored_training() -> pd.DataFrame:
    """By `method` and epoch, the losses and the processor time (s) of the paper's CNN and of icelib's network.

    Both learned from the same 50,000 synthetic runs on 101 nodes, and the paper's with its own settings.
    """
    return pd.read_csv(STORED / "results" / "paper-cnn" / "training.csv")


def stored_network() -> "Network":
    """The network of the full experiment, for ``osse_problem("published", "full")``. ``"quick"`` has the same grid."""
    from icelib.neural import Network  # loads Keras

    return Network.load(STORED / "published_network.npz")


def read_posterior(path: str | Path) -> xr.Dataset:
    """Read the draws that a run left in its folder.

    Parameters
    ----------
    path
        The run folder, or its posterior.nc.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> _ = icelib.infer(line, draws=50, out="bed")
    >>> icelib.read_posterior("bed").sizes["member"]
    50
    """
    return with_figure_in_jupyter(load_posterior(path))
