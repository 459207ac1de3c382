"""What `infer` and `calibrate` leave in a run folder, and a report of it that opens offline."""

import warnings
from base64 import b64encode
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from icelib import plots
from icelib.flowline import checks
from icelib.flowline.exports import write_summary
from icelib.flowline.scoring import loss_share, observed, score, scores_by_lead, unscored, withheld_years
from icelib.io.fills import describe
from icelib.io.units import DENSITY_RATIO
from icelib.plots.style import titled
from icelib.runs.folder import write_failures, write_json, write_scores, write_table
from icelib.scores import readable
from icelib.storage import atomic, load_if_sound, write_text

CHECKS = ("unlikeness", "p_value", "misfit", "speed_misfit", "friction_gap", "friction_spread", "loss_share")
CAPTIONS = {
    "section": "The glacier from the side, its bed, and the stress that holds it. Bands hold 95 % of the draws. "
    "The stress includes the drag of the margins, which one line cannot tell from the bed's.",
    "data": "The data that were used. Red crosses mark where values were set aside.",
    "posterior": "The friction and the other unknowns, beside what the picks and a wide prior say alone.",
    "forcing": "The trends that make the model change as the glacier did. Negative is a weakening.",
    "forecast": "The first withheld year. Where the lower bands hold zero, the forecast held the observation.",
    "skill": "Every withheld year. A forecast is worth having where it is under both plain baselines.",
    "area_above_flotation": "The ice that would raise the sea, from runs that start in the first year and see no data.",
    "learning_curve": "The training of this glacier's own network.",
}
STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:60em;margin:2em auto;padding:0 1em;color:#222}"
    "img{max-width:100%}table{border-collapse:collapse}td,th{padding:.2em .9em;"
    "border-bottom:1px solid #ddd;text-align:left}"
    "figure{margin:2em 0}figcaption{color:#555}.warning{background:#fde9d9;padding:.5em 1em}"
)


class Check(NamedTuple):
    question: str
    passed: bool
    answer: str


def _at_flotation(result: xr.Dataset) -> Check:
    """Where most draws were raised to keep the ice grounded, which leaves the bed no interval."""
    spread = result.bed.quantile([0.25, 0.75], "member").diff("quantile")[0]
    held = (spread < 1) & result.grounded & (result.bed[0] + DENSITY_RATIO * result.thickness[0] < 50)
    question = "Does the ice that is given as grounded rest on the bed that the data suggest?"
    if held.sum() < 0.02 * result.grounded.sum() or result.sizes["member"] < 20:
        return Check(question, True, "Few draws had to be raised to keep it so.")
    places = describe(held.values, result.distance.values)
    return Check(question, False, f"At {places} the bed is held at flotation, and its interval is too narrow.")


def plain_checks(result: xr.Dataset) -> list[Check]:
    """Each of a result's checks in plain words."""
    facts, found = result.attrs, []
    if facts["path"] in ("infer", "balanced"):
        question = "Is the line like the glaciers that the network learned from?"
        inside = "on which the network was trained" not in facts["warning"]
        found += [Check(question, inside, "By its size, speed, slope and width."), _at_flotation(result)]
    if "speed_misfit" in facts:
        misfit = facts["speed_misfit"]
        answer = f"They typically miss it by {misfit:.1%}."
        found.append(Check("Do the draws flow at the observed speed?", misfit <= checks.POOR_SPEED, answer))
    if "friction_gap" in facts:
        gap, spread = facts["friction_gap"], facts["friction_spread"]
        answer = f"Their logarithms differ by {gap:.2f}, and the draws spread by {spread:.2f}."
        found.append(Check("Does a method with no network find the same friction?", gap <= spread, answer))
    if "misfit" in facts and not facts.get("snapshot"):
        answer = f"It misses by {np.sqrt(facts['misfit']):.1f} times the errors; about 1 is right."
        found.append(Check("Does the model follow the observed change?", facts["misfit"] <= checks.POOR_FIT, answer))
    if "unlikeness" in facts and not facts.get("snapshot"):
        answer = f"They are {facts['unlikeness']:.1f} times as far from the rest as a typical simulation is."
        found.append(
            Check("Do the data look like this glacier's simulations?", "unlike the" not in facts["warning"], answer)
        )
    failed = {name[7:]: count for name, count in facts.items() if name.startswith("failed_") and count}
    answer = ", ".join(f"{count} failed in the {name}" for name, count in failed.items()) or "None failed"
    return [*found, Check("Did every simulation run?", not failed, f"{answer}.")]


def _page(result: xr.Dataset, notes: list[str], scores: pd.DataFrame, images: dict[str, bytes]) -> str:
    title = escape(titled(str(result.attrs.get("title", "Bed and friction of a flowline")), result))
    grounded = result.bed.isel(distance=result.grounded.values)
    spread = float(grounded.std("member").mean())
    parts = [
        f"<h1>{title}</h1>",
        f"<p>{np.ptp(grounded.distance.values) / 1e3:.0f} km of grounded ice, {result.bed_picks.count().item()} picks "
        f"and {result.sizes['member']} draws. The bed is typically known to ±{1.96 * spread:.0f} m, at 95 %.</p>",
        *(f'<p class="warning">{escape(line)}</p>' for line in result.attrs["warning"].splitlines()),
        *(f"<p>{escape(line)}</p>" for line in notes),
    ]
    for name, caption in CAPTIONS.items():
        if name in images:
            source = f"data:image/png;base64,{b64encode(images[name]).decode()}"
            parts.append(
                f'<figure><img src="{source}" alt="{name}"><figcaption>{escape(caption)}</figcaption></figure>'
            )
    if len(scores):
        parts += [
            "<h2>Scores on grounded ice</h2><p>Lower RMSE and CRPS are better, and coverage should be near 0.95. "
            "The bed is scored only away from the picks.</p>",
            readable(scores).reset_index().to_html(index=False, border=0),
        ]
    rows = [(check.question, "Yes" if check.passed else "No", check.answer) for check in plain_checks(result)]
    parts += ["<h2>Checks</h2>", pd.DataFrame(rows).to_html(index=False, header=False, border=0)]
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{STYLE}</style>'
    return "\n".join([head, *parts, "</html>\n"])


def write_run(folder: Path, result: xr.Dataset, flowline: xr.Dataset) -> None:
    """Everything beside posterior.nc."""
    facts = {name: np.asarray(value).item() for name, value in result.attrs.items()}
    write_failures(folder, {name[7:]: count for name, count in facts.items() if name.startswith("failed_")})
    if "last_year" in facts and np.isfinite(share := loss_share(result)):
        facts["loss_share"] = share
    write_json(folder / "checks.json", {name: facts.get(name) for name in (*CHECKS, "warning")})
    write_summary(folder, result)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the calibration has given them
        scores = score(result, flowline)
    write_scores(folder, scores)

    figures = {"data": plots.flowline(result)}
    if "basal_stress" in result:
        figures["section"] = plots.section(result, flowline)
    if "last_year" in facts:
        figures |= {"posterior": plots.posterior(result, flowline), "area_above_flotation": plots.area(result)}
    if "friction_trend" in result:
        figures["forcing"] = plots.forcing(result)
    if withheld_years(result):
        by_lead = scores_by_lead(result, flowline)
        write_table(folder / "scores_by_lead.csv", by_lead)
        figures |= {
            "forecast": plots.forecast(result, observed(result, flowline)),
            "skill": plots.skill(by_lead, result),
        }
    if network := load_if_sound(folder / "network.npz"):
        figures["learning_curve"] = plots.learning_curve(network[1]["history"])
    images = {name: figure.png(110) for name, figure in figures.items()}
    for name, image in images.items():
        with atomic(folder / "figures" / f"{name}.png") as scratch:
            scratch.write_bytes(image)
    notes = result.attrs.get("notes", "").splitlines() + unscored(result, flowline)
    write_text(folder / "report.html", _page(result, notes, scores, images))
