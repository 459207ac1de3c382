"""The README's table of headlines, from data/results, so that the two cannot part."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from icelib.scores import METHOD_NAMES
from page.tables import Run, markdown

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"(?<=<!-- benchmarks/results.py writes these -->\n).*?(?=<!-- end -->)", re.DOTALL)


class Headline(NamedTuple):
    question: str
    section: str  # of the results page
    error: float  # m
    coverage: float
    baseline: str  # the best
    baseline_error: float


def stored(name: str) -> Run:
    return Run.read(ROOT / "data" / "results" / name)


def synthetic_beds() -> Iterator[Headline]:
    for protocol, data in {"blind": "the paper's noise", "altimetry": "precise heights"}.items():
        scores = stored(f"osse-{protocol}-quick").scores
        scores = scores.query(f"quantity == 'bed' and region == 'grounded' and cases == {scores.cases.min()}")
        scores = scores.pivot_table("value", "method", "metric")
        best = scores.rmse.drop("npi").idxmin()
        ours = scores.loc["npi", ["rmse", "coverage95"]]
        question = f"The network, on synthetic beds with {data}"
        yield Headline(question, "how-much-can-the-data-tell", *ours, METHOD_NAMES[best], scores.rmse[best])


def line_beds() -> Iterator[Headline]:
    lines = stored("real-beds").notes["real_beds"].query("group == 'radar' and picks == 'all'")
    rivals = {"flux_tuned": "Mass conservation, tuned", "kriging": "Kriging", "bed_interpolation": "Picks joined"}
    errors = np.exp(np.log(lines[["npi", *rivals]]).mean())
    best = errors[list(rivals)].idxmin()
    question = f"`infer`, between the picks of {len(lines)} radar lines"
    section = "does-it-find-real-beds-along-a-line"
    yield Headline(question, section, errors.npi, lines.coverage.mean(), rivals[best], errors[best])


def bed_maps() -> Iterator[Headline]:
    cases = stored("bed-maps").notes["bed_maps"].set_index("case")
    rivals = {"kriging": "Kriging", "flat_bed": "A flat bed", "consensus": "The published consensus"}
    for glacier in ("Thwaites", "Aletsch"):
        case = cases.loc[f"{glacier.lower()}_west_only"]
        best = case[list(rivals)].astype(float).idxmin()
        question = f"`map_bed`, on {glacier} with half its radar withheld"
        yield Headline(question, "does-it-map-real-beds", case["map"], case.coverage, rivals[best], case[best])


def headlines() -> str:
    rows = [
        {
            "Test": f"[{row.question}](docs/results.md#{row.section})",
            "Error": f"{row.error:.0f} m",
            "Coverage": f"{row.coverage:.2f}",
            "Best baseline": row.baseline,
            "Its error": f"{row.baseline_error:.0f} m",
        }
        for row in (*synthetic_beds(), *line_beds(), *bed_maps())
    ]
    return f"\n{markdown(rows)}\n\n"


def refreshed(readme: str) -> str:
    return BLOCK.sub(lambda _: headlines(), readme)
