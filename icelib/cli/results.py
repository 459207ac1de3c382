"""A results page in Markdown: a few questions, each answered by the runs that bear on it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from icelib import plots
from icelib.cli import benchmark_results as benchmarks
from icelib.cli.markdown import Parts, by_method, markdown, of_study
from icelib.datasets.stored import Run, table_one
from icelib.scores import METHOD_NAMES, in_region, rounded
from icelib.support.storage import write_text

__all__ = ["Run", "table_one", "write_results"]  # the first release's notebooks import the first two from here

INTRODUCTION = """# Results

This page is written from run folders. `make results` repeats icelib's own, and keeps their full scores in
`data/results`. A score is the RMSE on grounded ice, ± its standard error over cases, with the coverage of the 95 %
interval in brackets. Bed and surface are in m, speed in m/yr, stress in MPa, and friction in MPa m^(-1/3) yr^(1/3).
[The method page](method.md#scores) defines the scores, and [says how far to trust them](method.md#limits)."""

FEWEST_CASES = 10  # on which a filter's score is worth quoting


def _inferred(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "infer"):
        yield f"{run.label}:"
        yield by_method(run, ["bed"], ["npi", "flux_interpolation", "kriging", "bed_interpolation"])


def _last_forecast(run: Run, quantity: str) -> Iterator[dict[str, str]]:
    """The scores of the last withheld year that has this quantity: a row for each set of the table's rows."""
    scores = run.notes.get("scores_by_lead", run.scores.assign(year=run.settings["holdout"]))
    scores = scores[(scores.quantity == quantity) & in_region(scores, "grounded")]
    year = scores.year.max()
    for _, shared in scores[scores.year == year].groupby("region", sort=False):
        values = shared.set_index(["method", "metric"]).value
        row = {"Run": run.label, "Withheld from": run.settings["holdout"], "Scored": f"{quantity}, {year}"}
        row["Rows"] = rounded(values.get(("npi", "rows"), np.nan))
        for method in ("npi", "npi_free_run", "trend", "persistence"):
            coverage = f" ({values[method, 'coverage95']:.2f})" if (method, "coverage95") in values else ""
            name = METHOD_NAMES["forced" if method == "npi" else method]
            row[name] = rounded(values.get((method, "rmse"), np.nan)) + coverage
        yield row


def _following(runs: Sequence[Run]) -> Parts:
    runs = [run for run in of_study(runs, "flowline") if run.settings["path"] == "balanced"]
    if rows := [row for run in runs for name in ("surface", "speed") for row in _last_forecast(run, name)]:
        yield (
            "`--holdout` hides the later years and forecasts them. With no filter the model runs freely from the first "
            "year; each point's mean misfit over the training years is then added, as it is to the filtered forecast. "
            "The methods on one line are scored on the same rows, so a baseline that lacks many has a line of its own."
        )
        yield markdown(rows)
    rows = []
    for run in runs:
        checks = {name: value for name, value in run.notes["checks"].items() if value is not None}
        row = {
            "Run": run.label,
            "Bed": run.score("npi", "bed"),
            METHOD_NAMES["bed_interpolation"]: run.score("bed_interpolation", "bed"),
        }
        if "loss_share" in checks:
            row["Free run's share of the observed loss"] = f"{checks['loss_share']:.0%}"
        if "friction_gap" in checks:
            gap, spread = checks["friction_gap"], checks["friction_spread"]
            row["Log friction: gap to the smoother, and standard deviation"] = f"{gap:.2f}, {spread:.2f}"
        rows.append(row | {"Failed": str(run.failed), "Warns": "yes" if checks["warning"] else "no"})
    if rows:
        yield markdown(rows)
    if led := [run for run in runs if "scores_by_lead" in run.notes]:
        run = max(led, key=lambda run: len(run.notes["scores_by_lead"]))
        yield "skill", plots.skill(run.notes["scores_by_lead"], title=f"Forecasts of {run.label}")


def _paper(runs: Sequence[Run]) -> Parts:
    published = [run for run in of_study(runs, "osse") if run.settings["protocol"] == "published"]
    if published:
        run = max(published, key=lambda run: run.scores.cases.min())
        table = table_one(run)
        yield (
            f"Its Table 1, of 10 synthetic cases, beside ours of {run.scores.cases.min()}. What it calls the CRPS is "
            "the energy score. Its bed is not published, so the glaciers differ. In the rows of the neural posterior, "
            "the paper's figures are of its own CNN, and ours are of icelib's smaller network."
        )
        yield markdown(table.assign(Method=table.Method.map(METHOD_NAMES)))
    for run in of_study(runs, "flowline"):
        if (path := run.settings["path"]) != "balanced":
            yield f"`--path {path}` on {run.label}, withholding {run.settings['holdout']}; {run.failed} runs failed:"
            quantities, methods = ["surface", "speed", "bed"], ["prior", "npi", "npi_filtered"]
            yield by_method(run, quantities, methods, crps=True)


def _limits(runs: Sequence[Run]) -> Parts:
    rows = []
    for run in of_study(runs, "osse"):
        name = "`{protocol}`, {preset[name]}".format(**run.settings)
        many, few = run.scores.cases.max(), run.scores.cases.min()
        shown = [("prior", many), ("npi", many), ("npi_paper_cnn", many)]
        if (newton := run.scores.cases[run.scores.method == "gauss_newton"]).any():
            shown += [("npi", newton.max()), ("gauss_newton", newton.max())]
        if run.settings.get("methods") and few < FEWEST_CASES:  # they were asked for, however few the cases
            shown += [(method, few) for method in run.settings["methods"] if (method, few) not in shown]
        if few >= FEWEST_CASES:
            shown += [("npi", few), ("aug_enkf_local", few), ("smoother", few)]
        for method, cases in shown:
            unknowns = [name for name in run.scores.quantity.unique() if name != "thickness"]
            if scores := {name.capitalize(): cell for name in unknowns if (cell := run.score(method, name, cases))}:
                rows.append({"Experiment": name, "Method": METHOD_NAMES.get(method, method), "Cases": cases} | scores)
    if rows:
        failed = sum(run.failed for run in of_study(runs, "osse"))
        yield (
            "`icelib osse` runs the [synthetic experiment](method.md#the-synthetic-experiment). Only under `published` "
            f"does the first surface give the bed away. {failed} simulations or filter members failed in all."
        )
        yield markdown(rows)


Questions = Mapping[str, Sequence[Callable[[Sequence[Run]], Parts]]]
QUESTIONS: Questions = {
    "Does the paper reproduce?": [_paper, benchmarks.papers_network, benchmarks.both_networks],
    "How much can the data tell?": [_limits, benchmarks.limit],
    "Does it map real beds?": [benchmarks.bed_maps],
    "Does it find real beds along a line?": [_inferred, benchmarks.line_beds, benchmarks.own_glacier],
    "Does another model find the same friction?": [benchmarks.friction],
    "Are its intervals honest?": [benchmarks.honesty],
    "Does the model follow a real glacier?": [_following],
    "Can its projections be believed?": [benchmarks.twin_futures],
}


def write_results(folders: Sequence[Path], path: Path, questions: Questions = QUESTIONS) -> None:
    """Write one page for all the runs, with its figures beside it."""
    runs, page = [Run.read(folder) for folder in folders], [INTRODUCTION]
    for question, answers in questions.items():
        for index, part in enumerate(part for answer in answers for part in answer(runs)):
            if index == 0:
                page.append(f"## {question}")
            if isinstance(part, tuple):
                image = path.with_name(f"{path.stem}_{part[0]}.png")
                plots.save(part[1], image)
                part = f"![{part[1].get_suptitle()}]({quote(image.name)})"
            page.append(part)
    write_text(path, "\n\n".join(page) + "\n")
