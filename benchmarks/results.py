"""A results page in Markdown: a few questions, each answered by the runs that bear on it.

python benchmarks/results.py

It writes docs/results.md, and the README's headlines, from data/results.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
from page import studies
from page.headlines import refreshed
from page.tables import Parts, Run, by_method, markdown, of_study

from icelib import plots
from icelib.datasets.stored import table_one
from icelib.scores import METHOD_NAMES, in_region, rounded
from icelib.support.storage import write_text

INTRODUCTION = """# Results

Each section asks one question, and answers it with measured scores. `make results` repeats the runs, keeps their full
scores in `data/results`, and writes this page from them.

Unless a table says otherwise, a cell such as `14 ± 0.8 (0.95)` has three parts. The first is the root mean square error
(RMSE) on grounded ice. The second is its standard error over the cases. In brackets is the *coverage*: the share of the
truth that the 95 % intervals hold. Bed, thickness and surface are in m, speed in m/yr, stress in MPa, and friction in
MPa m^(-1/3) yr^(1/3). The glossary explains [the methods' names](glossary.md#methods), and the method page
[the scores](method.md#scores)."""

ROOT = Path(__file__).resolve().parents[1]
FEWEST_CASES = 10  # on which a filter's score is worth quoting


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
            "Each run of `calibrate` learns from the early years of a table, and forecasts the rest. *Withheld from* "
            "is the first year that it did not see, and *Scored* the last one that has the quantity. The forced model "
            "is its forecast, and the next column is the same model run from the first year with no filter. Both add "
            "each place's mean misfit over the early years. The last two columns are plain baselines. All methods in "
            "one line of the table are scored at the same places, which *Rows* counts, so a baseline that lacks many "
            "places has a line of its own. These years guided the method."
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
            row["Share of the loss"] = f"{checks['loss_share']:.0%}"
        rows.append(row | {"Failed runs": str(run.failed), "Warns": "yes" if checks["warning"] else "no"})
    if rows:
        yield (
            "For the same runs, here is the error of the bed against the table's reference, beside that of joining the "
            "picks. *Share of the loss* is how much of the observed loss of ice above flotation the model loses with "
            "no filter. The last columns count the simulations that failed, and say whether any check did."
        )
        yield markdown(rows)
    if led := [run for run in runs if "scores_by_lead" in run.notes]:
        run = max(led, key=lambda run: len(run.notes["scores_by_lead"]))
        yield "skill", plots.skill(run.notes["scores_by_lead"], title=f"Forecasts of {run.label}")


def _paper(runs: Sequence[Run]) -> Parts:
    published = [run for run in of_study(runs, "osse") if run.settings["protocol"] == "published"]
    if published:
        run = max(published, key=lambda run: run.scores.cases.min())
        table = table_one(run.scores)
        yield (
            f"This is the paper's Table 1, of 10 synthetic glaciers, beside ours of {run.scores.cases.min()}. *Nodes* "
            "says which part of the line is scored. What the paper calls the CRPS is the energy score, and lower is "
            "better. Its bed is not published, so the glaciers differ. In the rows of the neural posterior, the "
            "paper's figures are of its own CNN, and ours are of icelib's smaller network."
        )
        yield markdown(table.assign(Method=table.Method.map(METHOD_NAMES)))
    for run in of_study(runs, "flowline"):
        if (path := run.settings["path"]) != "balanced":
            yield (
                f"Here is the paper's method for a real glacier, `--path {path}`, in the run {run.label}. It forecasts "
                f"the surface and the speed of {run.settings['holdout']}, which was withheld, and {run.failed} "
                "simulations failed. The CRPS judges a guess and its interval together, and lower is better. The noise "
                "that is added in training was tuned on the ITS_LIVE line."
            )
            quantities = ["surface", "speed", "bed"]
            methods = ["prior", "npi", "npi_filtered", "trend", "persistence", "bed_interpolation"]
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
            shown += [(method, few) for method in ("prior", "npi", "aug_enkf_local", "smoother", "gauss_newton")]
        for method, cases in dict.fromkeys(shown):
            unknowns = [name for name in run.scores.quantity.unique() if name != "thickness"]
            if scores := {name.capitalize(): cell for name in unknowns if (cell := run.score(method, name, cases))}:
                rows.append({"Experiment": name, "Method": METHOD_NAMES.get(method, method), "Cases": cases} | scores)
    if rows:
        failures = [item for run in of_study(runs, "osse") for item in run.notes.get("failures", {}).items()]
        stuck = sum(count for name, count in failures if name.endswith("_unconverged"))
        failed = sum(count for _, count in failures) - stuck
        yield (
            "These are runs of the [synthetic experiment](method.md#the-synthetic-experiment), named by their protocol "
            "and their preset. Only under `published` does the first surface give the bed away. *Cases* counts the "
            "hidden glaciers. The slower methods get fewer, so compare rows that have as many. In all, "
            f"{failed} simulations or filter members failed. Searches that did not converge are scored too, and there "
            f"were {stuck}."
        )
        yield markdown(rows)


QUESTIONS = {
    "Does the paper reproduce?": [_paper, studies.papers_network],
    "How much can the data tell?": [_limits, studies.paired_beds, studies.limit],
    "Does it map real beds?": [studies.bed_maps],
    "Does it find real beds along a line?": [studies.line_beds, studies.own_glacier],
    "Does another model find the same friction?": [studies.friction],
    "Are its intervals honest?": [studies.honesty],
    "Does the model follow a real glacier?": [_following],
    "Can its projections be believed?": [studies.twin_futures],
}


def write_results(folders: Sequence[Path], path: Path) -> None:
    """Write one page for all the runs, with its figures beside it."""
    runs, page = [Run.read(folder) for folder in folders], [INTRODUCTION]
    for question, answers in QUESTIONS.items():
        for index, part in enumerate(part for answer in answers for part in answer(runs)):
            if index == 0:
                page.append(f"## {question}")
            if isinstance(part, tuple):
                image = path.with_name(f"{path.stem}_{part[0]}.png")
                plots.save(part[1], image)
                part = f"![{part[1].get_suptitle()}]({quote(image.name)})"
            page.append(part)
    write_text(path, "\n\n".join(page) + "\n")


if __name__ == "__main__":
    write_results(sorted((ROOT / "data" / "results").iterdir()), ROOT / "docs" / "results.md")
    readme = ROOT / "README.md"
    write_text(readme, refreshed(readme.read_text(encoding="utf-8")))
