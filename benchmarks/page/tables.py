"""Run folders' scores as tables in Markdown."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from icelib.datasets.stored import score_text
from icelib.scores import METHOD_NAMES
from icelib.support.folder import read_scores
from icelib.support.variables import SCORE_COLUMNS

Parts = Iterator[str | tuple[str, Figure]]  # paragraphs, and figures with their names


UNREAD = ("scores", "standard_errors", "summary", "flowline", "synthetic_glacier")  # apart, or not scores


class Run(NamedTuple):
    name: str
    settings: dict[str, Any]
    scores: pd.DataFrame
    notes: dict[str, Any]  # failures.json and checks.json, and its other tables

    @classmethod
    def read(cls, folder: Path) -> "Run":
        notes = {path.stem: pd.read_csv(path) for path in folder.glob("[!.]*.csv") if path.stem not in UNREAD}
        scores = (
            pd.DataFrame(columns=SCORE_COLUMNS)
            if notes and not (folder / "scores.csv").exists()
            else read_scores(folder)
        )
        notes |= {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in folder.glob("[!.]*.json")}
        name = "".join(letter if letter.isalnum() or letter in "-_." else " " for letter in folder.resolve().name)
        return cls(name, notes.pop("settings"), scores, notes)

    def cell(self, method: str, quantity: str, region: str, metric: str, cases: int) -> str:
        return score_text(self.scores, method, quantity, region, metric, cases)

    def score(self, method: str, quantity: str, cases: int | None = None) -> str:
        """The RMSE on grounded ice, with the coverage in brackets; by default over the most cases."""
        cases = cases or self.scores.cases.max()
        rmse, coverage = (self.cell(method, quantity, "grounded", name, cases) for name in ("rmse", "coverage95"))
        return f"{rmse} ({coverage})" if coverage else rmse

    @property
    def label(self) -> str:
        return f"{self.name} (synthetic)" if self.settings.get("synthetic") else self.name

    @property
    def failed(self) -> int:
        return sum(self.notes.get("failures", {}).values())


def markdown(rows: Sequence[Mapping[str, Any]] | pd.DataFrame) -> str:
    frame = pd.DataFrame(rows).fillna("")
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(str).values.tolist()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def by_method(run: Run, quantities: Sequence[str], methods: Sequence[str], crps: bool = False) -> str:
    cases = run.scores.cases.max()
    rows = [
        {"Method": METHOD_NAMES.get(method, method)}
        | {name.replace("_", " ").capitalize(): run.score(method, name) for name in quantities}
        | {f"CRPS: {name}": run.cell(method, name, "grounded", "crps", cases) for name in quantities if crps}
        for method in methods
        if method in set(run.scores.method)
    ]
    return markdown(rows)


def of_study(runs: Sequence[Run], study: str) -> list[Run]:
    return [run for run in runs if run.settings["study"] == study]
