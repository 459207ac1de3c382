"""A results page in Markdown: a few questions, each answered by the runs that bear on it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from icelib import plots
from icelib.plots import benchmarks
from icelib.reports.stored import Run, table_one
from icelib.scores import METHOD_NAMES, rounded
from icelib.storage import write_text

__all__ = ["Run", "table_one", "write_results"]  # the first release's notebooks import the first two from here

INTRODUCTION = """# Results

`icelib results` writes this page from run folders. `make results` repeats the runs, and keeps their full scores in
`data/results`. A score is the RMSE on grounded ice, ± its standard error over cases, with the coverage of the 95 %
interval in brackets. Bed and surface are in m, speed in m/yr, stress in MPa, and friction in MPa m^(-1/3) yr^(1/3).
[The method page](method.md#scores) defines the scores, and [says how far to trust them](method.md#limits)."""
STAGES = {"state": "The state, with the forcing's prior", "rounds": "+ rounds of simulations"}
STAGES |= {"network": "+ the network", "filter": "+ the filter"}

Parts = Iterator[str | tuple[str, Figure]]  # paragraphs, and figures with their names


def _table(rows: Sequence[Mapping[str, Any]] | pd.DataFrame) -> str:
    frame = pd.DataFrame(rows).fillna("")
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.astype(str).values.tolist()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _by_method(run: Run, quantities: Sequence[str], methods: Sequence[str], crps: bool = False) -> str:
    cases = run.scores.cases.max()
    rows = [
        {"Method": METHOD_NAMES[method]}
        | {name.replace("_", " ").capitalize(): run.score(method, name) for name in quantities}
        | {f"CRPS: {name}": run.cell(method, name, "grounded", "crps", cases) for name in quantities if crps}
        for method in methods
        if method in set(run.scores.method)
    ]
    return _table(rows)


def _of(runs: Sequence[Run], study: str) -> list[Run]:
    return [run for run in runs if run.settings["study"] == study]


def _real_beds(runs: Sequence[Run]) -> Parts:
    for run in _of(runs, "real_beds"):
        table, rows = run.notes["real_beds"], []
        for (group, spacing), lines in table.groupby(["group", "picks_km"], sort=False):
            ratios = lines[["npi", "flux_interpolation", "kriging"]].div(lines.bed_interpolation, axis=0)
            row = {"Reference": f"{group}, {len(lines)} tables", "Picks every": f"{spacing} km"}
            row |= {METHOD_NAMES[name]: f"{np.exp(np.log(ratios[name]).mean()):.2f}" for name in ratios}
            rows.append(row | {"icelib's worst": f"{ratios.npi.max():.2f}", "Coverage": f"{lines.coverage.mean():.2f}"})
        yield (
            "`benchmarks/real_beds.py` scores `infer` at the rows that are not picks. Each value is the RMSE over that "
            "of the picks joined up, as a geometric mean over tables. BedMachine is built on mass conservation, so "
            "only radar is an independent test. A star marks the tables that were set aside from tuning."
        )
        yield _table(rows)
        yield "real_beds", benchmarks.real_beds(table)
    for run in _of(runs, "infer"):
        yield f"{run.label}:"
        yield _by_method(run, ["bed"], ["npi", "flux_interpolation", "kriging", "bed_interpolation"])


def _honesty(runs: Sequence[Run]) -> Parts:
    for run in _of(runs, "unseen"):
        counts = run.notes["ranks"].pivot_table("count", "bin", ["span", "quantity"], sort=False)
        coverage = (counts[1:-1].sum() / counts.sum()).map("{:.2f}".format).unstack()
        coverage = coverage.rename(columns=lambda name: name.replace("_", " ").capitalize())
        yield (
            f"`benchmarks/unseen.py` gives `infer` {run.settings['count']} synthetic glaciers from the network's own "
            f"world; {run.notes['failures']['refused']} had too few data and were refused. The coverage is:"
        )
        yield _table(coverage.rename_axis("Means over").reset_index())
        yield "ranks", benchmarks.ranks(run.notes["ranks"])
    for run in _of(runs, "twins"):
        yield (
            f"`benchmarks/twins.py` makes {run.scores.cases.max()} synthetic twins with another simulator. The "
            f"smoother fits kriged beds to the speed, with no network. {run.failed} simulations failed."
        )
        methods = ["infer", "npi", "smoother", "flux_interpolation", "bed_interpolation"]
        yield _by_method(run, ["bed", "friction", "basal_stress"], methods)


def _last_forecast(run: Run, quantity: str) -> dict[str, str]:
    """The scores of the last withheld year that has this quantity."""
    scores = run.notes.get("scores_by_lead", run.scores.assign(year=run.settings["holdout"]))
    scores = scores[(scores.quantity == quantity) & (scores.region == "grounded")]
    values = scores[scores.year == scores.year.max()].set_index(["method", "metric"]).value
    if values.empty:
        return {}
    row = {"Run": run.label, "Withheld from": run.settings["holdout"], "Scored": f"{quantity}, {scores.year.max()}"}
    for method in ("npi", "npi_free_run", "trend", "persistence"):
        coverage = f" ({values[method, 'coverage95']:.2f})" if (method, "coverage95") in values else ""
        row[METHOD_NAMES[method]] = rounded(values.get((method, "rmse"), np.nan)) + coverage
    return row


def _following(runs: Sequence[Run]) -> Parts:
    runs = [run for run in _of(runs, "flowline") if run.settings["path"] == "balanced"]
    if rows := [row for run in runs for name in ("surface", "speed") if (row := _last_forecast(run, name))]:
        yield "`icelib calibrate --holdout` hides the later years and forecasts them. A free run has no filter."
        yield _table(rows)
    rows = []
    for run in runs:
        checks = {name: value for name, value in run.notes["checks"].items() if value is not None}
        row = {
            "Run": run.label,
            "Bed": run.score("npi", "bed"),
            "Picks joined up": run.score("bed_interpolation", "bed"),
        }
        if "loss_share" in checks:
            row["Free run's share of the observed loss"] = f"{checks['loss_share']:.0%}"
        if "friction_gap" in checks:
            row["Log friction: gap to the smoother, and spread"] = "{friction_gap:.2f}, {friction_spread:.2f}".format(
                **checks
            )
        rows.append(row | {"Failed": str(run.failed), "Warns": "yes" if checks["warning"] else "no"})
    if rows:
        yield _table(rows)
    if led := [run for run in runs if "scores_by_lead" in run.notes]:
        run = max(led, key=lambda run: len(run.notes["scores_by_lead"]))
        yield "skill", plots.skill(run.notes["scores_by_lead"], title=f"Forecasts of {run.label}")


def _projections(runs: Sequence[Run]) -> Parts:
    for table in (run.notes["projections"] for run in _of(runs, "twins") if "projections" in run.notes):
        held = [
            table[f"true_{name}"].between(table[f"low_{name}"], table[f"high_{name}"]).sum()
            for name in ("loss", "line")
        ]
        errors = [(table[name] - table.true_loss).abs().mean() for name in ("loss", "trend_loss")]
        yield (
            f"The {len(table)} synthetic twins have confined shelves, rising melt, a sill, and forcing that changes "
            f"its rate. After 30 years the 95 % intervals hold the true loss in {held[0]}, and the true grounding line "
            f"in {held[1]}. The median misses the loss by {errors[0]:.2f} km² on average, and extending the observed "
            f"trend by {errors[1]:.2f}. More melt gives more loss in {(table.loss_with_more_melt > table.loss).sum()}."
        )
        yield "projections", benchmarks.twin_projections(table)
    for run in _of(runs, "ablation"):
        table, rows = run.notes["ablation"].query("metric == 'crps' and lead in (1, 5)"), []
        for stage, scores in table.groupby("stage", sort=False):
            row = {f"{s.quantity.capitalize()}, year {s.lead}": rounded(s.value) for s in scores.itertuples()}
            rows.append({"Stage": STAGES[str(stage)], **row, "Seconds": f"{scores.seconds.iloc[0]:.1f}"})
        yield f"`benchmarks/ablation.py` adds one stage at a time on {run.settings['count']} twins. These are CRPS:"
        yield _table(rows)


def _paper(runs: Sequence[Run]) -> Parts:
    published = [run for run in _of(runs, "osse") if run.settings["protocol"] == "published"]
    if published:
        run = max(published, key=lambda run: run.scores.cases.min())
        table = table_one(run)
        yield (
            f"Its Table 1, of 10 synthetic cases, beside ours of {run.scores.cases.min()}. What it calls the CRPS is "
            "the energy score. Its bed is not published, so the glaciers differ."
        )
        yield _table(table.assign(Method=table.Method.map(METHOD_NAMES)))
    for run in _of(runs, "networks"):
        sizes, last = run.settings["preset"], run.notes["training"].groupby("method", sort=False)
        costs = [f"{len(rows)} epochs and {rows.cpu_seconds.sum():.0f} s" for _, rows in last]
        yield (
            f"`benchmarks/paper_cnn.py` trains both networks on the same {sizes['runs']:,} synthetic simulations of "
            f"{sizes['nodes']} nodes. Ours took {costs[0]} of processor time, and the paper's {costs[1]}."
        )
        yield _by_method(run, ["bed", "friction"], ["prior", "npi_paper_cnn", "npi"])
    for run in _of(runs, "flowline"):
        if (path := run.settings["path"]) != "balanced":
            yield f"`--path {path}` on {run.label}, withholding {run.settings['holdout']}; {run.failed} runs failed:"
            quantities, methods = ["surface", "speed", "bed"], ["prior", "npi", "npi_filtered"]
            yield _by_method(run, quantities, methods, crps=True)


def _limits(runs: Sequence[Run]) -> Parts:
    rows = []
    for run in _of(runs, "osse"):
        name = "`{protocol}`, {preset[name]}".format(**run.settings)
        many, few = run.scores.cases.max(), run.scores.cases.min()
        shown = [("prior", many), ("npi", many), ("npi_paper_cnn", many)]
        shown += [("npi", few), ("aug_enkf_local", few), ("smoother", few)] * int(few >= 10)
        for method, cases in shown:
            if scores := {q.capitalize(): cell for q in ("bed", "friction") if (cell := run.score(method, q, cases))}:
                rows.append({"Experiment": name, "Method": METHOD_NAMES[method], "Cases": cases} | scores)
    for run in _of(runs, "limit"):
        row = {"Experiment": "`altimetry`", "Method": METHOD_NAMES["limit"], "Cases": run.scores.cases.max()}
        rows.append(row | {name.capitalize(): run.score("limit", name) for name in ("bed", "friction")})
    if rows:
        failed = sum(run.failed for run in _of(runs, "osse"))
        yield (
            "`icelib osse` runs the [synthetic experiment](method.md#the-synthetic-experiment). Only under `published` "
            f"does the first surface give the bed away. {failed} simulations or filter members failed in all."
        )
        yield _table(rows)


QUESTIONS: dict[str, Callable[[Sequence[Run]], Parts]] = {
    "Does it find real beds?": _real_beds,
    "Are its intervals honest?": _honesty,
    "Does the model follow a real glacier?": _following,
    "Can its projections be believed?": _projections,
    "Does the paper reproduce?": _paper,
    "How much can the data tell?": _limits,
}


def write_results(folders: Sequence[Path], path: Path) -> None:
    """Write one page for all the runs, with its figures beside it."""
    runs, page = [Run.read(folder) for folder in folders], [INTRODUCTION]
    for question, answer in QUESTIONS.items():
        for index, part in enumerate(answer(runs)):
            page += [f"## {question}"] * (index == 0)
            if isinstance(part, tuple):
                image = path.with_name(f"{path.stem}_{part[0]}.png")
                plots.save(part[1], image)
                part = f"![{part[1].get_suptitle()}]({quote(image.name)})"
            page.append(part)
    write_text(path, "\n\n".join(page) + "\n")
