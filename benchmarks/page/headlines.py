"""The README's headlines, from data/results, so that the two cannot part."""

import re
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from icelib.scores import METHOD_NAMES
from page.tables import Run

ROOT = Path(__file__).resolve().parents[2]
TIE = 0.05  # share by which errors must differ; the lines' own ratios scatter by more
BLOCK = re.compile(r"(?<=<!-- benchmarks/results.py writes these -->\n).*?(?=<!-- end -->)", re.DOTALL)


def stored(name: str) -> Run:
    return Run.read(ROOT / "data" / "results" / name)


def _own_test(case: pd.Series) -> str:
    verdicts = {"Yes": "says that it beats kriging", "No": "warns that kriging is better"}
    verdict = verdicts.get(case.own_verdict, "cannot tell it from kriging")
    errors = f"{case.own_error:.0f} m against {case.own_kriging:.0f}, ±{case.own_scatter:.0f}"
    others = case.warnings - (case.own_verdict == "No")
    return f"Its test of itself {verdict} ({errors}). Of its other checks, {others or 'none'} warned."


def bed_map() -> str:
    cases = stored("bed-maps").notes["bed_maps"].set_index("case")
    sentences = ["**A bed map**, with the eastern half of the radar withheld. This split guided no setting of the map."]
    rivals = {"kriging": "kriging", "flat_bed": "a flat bed", "consensus": "the published consensus map"}
    for glacier in ("Thwaites", "Aletsch"):
        case = cases.loc[f"{glacier.lower()}_west_only"]
        errors = case[list(rivals)].dropna().astype(float).sort_values()[:2]
        others = " and ".join(f"{rivals[name]} by {error:.0f} m" for name, error in errors.items())
        sentences += [
            f"On {glacier} it misses the thickness by {case['map']:.0f} m; of the baselines, {others}.",
            f"Its intervals are ±{case.width / 2:.0f} m, and hold {case.coverage:.0%}.",
            _own_test(case),
        ]
    return " ".join(sentences)


def line_bed() -> str:
    lines = stored("real-beds").notes["real_beds"].query("group == 'radar' and picks == 'all'")
    ours, flux, joined = np.exp(np.log(lines[["npi", "flux_tuned", "bed_interpolation"]]).mean())
    tie = ", which is a tie, but it has no interval" if abs(ours / flux - 1) < TIE else ""
    return (
        f"**A bed along a line.** On {len(lines)} real lines with a radar pick every 10 km, `infer` misses the bed "
        f"between the picks by {ours:.0f} m. Joining the picks with straight lines misses by {joined:.0f} m. The best "
        f"baseline, mass conservation tuned on the same lines, misses by {flux:.0f} m{tie}. Our intervals are "
        f"±{np.exp(np.log(lines.width).mean()) / 2:.0f} m, and hold {lines.coverage.mean():.0%}. A check warns on "
        f"{lines.warns.sum():.0f} of the lines. These lines guided the method, so they may flatter it."
    )


def fair_protocols() -> str:
    sentences = ["**The network against the filters** (synthetic), where the first surface does not give the bed away."]
    for protocol, data in {"blind": "the paper's noise", "altimetry": "precise heights and a perfect model"}.items():
        run = stored(f"osse-{protocol}-quick")
        cases = run.scores.cases.min()
        scores = run.scores.query(f"quantity == 'bed' and region == 'grounded' and cases == {cases}")
        scores = scores.pivot_table("value", "method", "metric")
        widths = run.notes["beds_by_case"].groupby("method").width.mean()
        best = scores.rmse.drop(["npi", "prior"]).idxmin()
        ours, theirs = (
            f"{scores.rmse[name]:.0f} m (±{widths[name] / 2:.0f} m holds {scores.coverage95[name]:.0%})"
            for name in ("npi", best)
        )
        sentences.append(
            f"With {data}, the network misses the bed of {cases} glaciers by {ours}, the best other method "
            f"({METHOD_NAMES[best]}) by {theirs}, and the prior by {scores.rmse['prior']:.0f} m."
        )
        for name, count in run.notes["failures"].items():
            if count and name.endswith("_unconverged"):
                method = METHOD_NAMES[name.removesuffix("_unconverged")]
                sentences.append(f"{method} warned that it had not converged in {count} of its runs.")
    return " ".join([*sentences, "These cases guided no setting."])


def headlines() -> str:
    items = (
        textwrap.fill(headline(), 120, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for headline in (bed_map, line_bed, fair_protocols)
    )
    return "\n".join(items) + "\n"


def refreshed(readme: str) -> str:
    return BLOCK.sub(lambda _: headlines(), readme)
