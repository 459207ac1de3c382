"""A results page in Markdown, written from the scores of run folders."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from icelib.runs.folder import read_scores
from icelib.scores import COLUMNS
from icelib.storage import write_text

METRICS = {"rmse": "RMSE", "crps": "CRPS", "energy": "Energy score", "coverage95": "95 % coverage"}

# Table 1 of Vu et al.: RMSE, energy score (printed there as CRPS) and coverage, over 10 cases.
PAPER: dict[tuple[str, str], dict[str, tuple[float, float, float]]] = {
    ("bed", "all"): {"aug_enkf_paper_start": (56.9, 2579, 0.059), "npi": (26.0, 880, 0.890)},
    ("friction", "grounded"): {"aug_enkf_paper_start": (0.0080, 0.266, 0.060), "npi": (0.0051, 0.134, 0.962)},
    ("thickness", "all"): {"aug_enkf_paper_start": (40.9, 1762, 0.434), "npi": (11.2, 680, 0.990)},
}

INTRODUCTION = """# Results

`icelib results` writes this page from each run's `scores.csv`; `make results` repeats the runs.
Bed, thickness and surface are in m, speed in m/yr, and friction in MPa m^(-1/3) yr^(1/3). Each score is a mean over
cases, ± its standard error where there are several. [The method](method.md#scores) defines the scores and the
methods, and [says how far to trust them](method.md#limits)."""


class Run(NamedTuple):
    name: str
    settings: dict[str, Any]
    scores: pd.DataFrame
    notes: dict[str, Any]  # failures.json and checks.json

    @classmethod
    def read(cls, folder: Path) -> "Run":
        scores = read_scores(folder)
        documents = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in folder.glob("*.json")}
        name = "".join(letter if letter.isalnum() or letter in "-_." else " " for letter in folder.resolve().name)
        return cls(name, documents.pop("settings"), scores, documents)

    def cell(self, method: str, quantity: str, region: str, metric: str, cases: int) -> str:
        rows = self.scores[
            (self.scores[[*COLUMNS[:4], "cases"]] == [method, quantity, region, metric, cases]).all(axis=1)
        ]
        if rows.empty:
            return ""
        value, error = rows.value.iloc[0], rows.standard_error.iloc[0]
        text = f"{value:.3f}" if metric == "coverage95" else _number(value, 3)
        return text if pd.isna(error) else f"{text} ± {_number(error, 2)}"

    def failures(self) -> str:
        return ", ".join(f"{name.replace('_', ' ')} {count}" for name, count in self.notes["failures"].items())


def _number(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e6 else f"{value:.{digits}g}"


def _markdown(frame: pd.DataFrame) -> str:
    rows = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(str).values.tolist()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def table_one(run: Run) -> pd.DataFrame:
    """The paper's Table 1 beside the same scores from a run of the synthetic experiment."""
    cases, rows = run.scores.cases.min(), []
    for (quantity, region), methods in PAPER.items():
        for method, published in methods.items():
            row = {"Quantity": quantity, "Nodes": region, "Method": method}
            for metric, value in zip(("rmse", "energy", "coverage95"), published, strict=True):
                row |= {
                    f"{METRICS[metric]}: paper": f"{value:g}",
                    f"{METRICS[metric]}: ours": run.cell(method, quantity, region, metric, cases),
                }
            rows.append(row)
    return pd.DataFrame(rows)


def _scores_table(run: Run, cases: int, regions: Iterable[str]) -> str:
    present = run.scores[run.scores.cases == cases].drop_duplicates(["quantity", "method"])
    rows = [
        {"Quantity": quantity, "Method": f"`{method}`"}
        | {label: run.cell(method, quantity, "grounded", metric, cases) for metric, label in METRICS.items()}
        | {
            f"{METRICS[m]}, {region}": run.cell(method, quantity, region, m, cases)
            for region in regions
            for m in ("rmse", "coverage95")
        }
        for quantity, method in present.sort_values("quantity", kind="stable")[["quantity", "method"]].values
    ]
    return _markdown(pd.DataFrame(rows))


def _rivals(run: Run) -> str:
    """Say where another method scores better than the network on the same cases."""
    cases = run.scores.cases.min()
    rows = run.scores[(run.scores.cases == cases) & (run.scores.region == "grounded")]
    wins = []
    for (quantity, metric), group in rows[rows.metric.isin(["rmse", "crps"])].groupby(["quantity", "metric"]):
        values = group.set_index("method").value
        for name, value in values[values < values["npi"]].sort_values().items():
            wins.append(f"`{name}` in {quantity} {METRICS[metric]}, by {1 - value / values['npi']:.1%}")
    if not wins:
        return f"On these {cases} cases no other method beats the network in RMSE or CRPS on grounded ice."
    return f"**Other methods beat the network** on grounded ice in these {cases} cases: {'; '.join(wins)}."


def _osse(run: Run) -> list[str]:
    settings, sizes = run.settings, run.settings["preset"]
    parts = [
        f"## Synthetic experiment: `{settings['protocol']}`, `{sizes['name']}`",
        f"`icelib osse --protocol {settings['protocol']} --preset {sizes['name']} --seed {settings['seed']}`: "
        f"{sizes['runs']:,} simulations. Failed runs: {run.failures()}. No case is dropped for being hard.",
    ]
    if "npi_paper_cnn" in set(run.scores.method):
        parts[-1] += (
            " `npi_paper_cnn` (`--paper-cnn`) had only as much CPU time as `npi`, far less than the paper gave it."
        )
    if settings["protocol"] == "published" and sizes["name"] != "quick":
        parts += [f"The paper's Table 1 (10 cases) beside ours ({run.scores.cases.min()}):", _markdown(table_one(run))]
    for cases in sorted(set(run.scores.cases), reverse=True):
        parts += [
            f"{cases} test cases; grounded ice unless a column says otherwise:",
            _scores_table(run, cases, ("floating", "all")),
        ]
    return [*parts, _rivals(run)]


def _flowline(run: Run) -> list[str]:
    settings, checks = run.settings, run.notes["checks"]
    return [
        f"## Flowline: {run.name}" + " (synthetic)" * settings["synthetic"],
        f"Path `{settings['path']}` at `{settings['preset']['name']}`, "
        f"with {settings['holdout']} withheld, on grounded ice. "
        f"Failed runs: {run.failures()}. The observations lie {checks['unlikeness']:.2g} times "
        "as far from the simulations as a typical simulation does. "
        f"The run {'warns' if checks['warning'] else 'gives no warning'}.",
        _scores_table(run, 1, ()),
    ]


def _steps(runs: Sequence[Run]) -> list[str]:
    """Runs of one flowline that differ in their path, side by side."""
    rows = [
        {"Path": f"`{run.settings['path']}`"}
        | {
            f"{name.capitalize()} RMSE (coverage)": "{} ({})".format(
                *(run.cell("npi", name, "grounded", metric, 1) for metric in ("rmse", "coverage95"))
            )
            for name in ("surface", "speed", "bed")
        }
        | {
            "Distance from the simulations": f"{run.notes['checks']['unlikeness']:.2g}",
            "Failed in the bank": run.notes["failures"]["bank"],
        }
        for run in runs
    ]
    return [
        "One change at a time, each row keeping those above it (`--path`), scoring `npi`:",
        _markdown(pd.DataFrame(rows)),
    ]


def _twins(run: Run) -> list[str]:
    return [
        "## Synthetic twins of the flowline calibration",
        f"`python benchmarks/twins.py`: {run.scores.cases.max()} glaciers whose truth has lateral drag, "
        "Coulomb friction and varying stiffness, which the model lacks. "
        f"Each has {run.settings['preset']['nodes']} nodes and {run.settings['preset']['runs']:,} simulations. "
        f"Failed runs: {run.failures()}.",
        _scores_table(run, run.scores.cases.max(), ()),
    ]


def write_results(folders: Sequence[Path], path: Path) -> None:
    """Write one page for all the runs. Of several runs of one flowline, the last is shown in full."""
    runs, parts = [Run.read(folder) for folder in folders], [INTRODUCTION]
    for run in runs:
        if run.settings["study"] != "flowline":
            parts += (_osse if run.settings["study"] == "osse" else _twins)(run)
            continue
        same = [other for other in runs if other.settings.get("data") == run.settings["data"]]
        if run is same[-1]:
            parts += _flowline(run) + (_steps(same) if len(same) > 1 else [])
    write_text(path, "\n\n".join(parts) + "\n")
