"""Run folders' scores as tables in Markdown."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from icelib.datasets.stored import Run
from icelib.scores import METHOD_NAMES

Parts = Iterator[str | tuple[str, Figure]]  # paragraphs, and figures with their names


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
