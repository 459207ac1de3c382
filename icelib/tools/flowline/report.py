"""What `infer` and `calibrate` leave in a run folder, and a report of it that opens offline."""

import json
import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from icelib import plots
from icelib.plots import html
from icelib.plots.style import as_png, titled
from icelib.scores import METHOD_NAMES, describe, readable, rounded
from icelib.support.checks import FEWEST_FOR_INTERVALS, as_table, counted
from icelib.support.folder import write_failures, write_json, write_scores, write_table
from icelib.support.storage import atomic, load_if_sound, write_bytes, write_text
from icelib.tools.flowline.checks import checks_of, failures, headline
from icelib.tools.flowline.scoring import Withheld, lead_table, loss_share, score_table, withheld_years

FORECAST_UNITS = {"surface": "m", "speed": "m/yr"}
FORECAST_BASELINES = ("persistence", "trend")
TIE = 0.1  # share by which two errors must differ; seeds alone move the model's by about as much
LEAST_TRENDING = 0.1  # share of the grounded ice; a 95 % interval leaves out zero on half as much by chance
SMOKE_CAUTION = "The smoke preset only shows that the code runs. Trust neither these numbers nor the checks; use quick."

REPORTED_NUMBERS = ("unlikeness", "p_value", "misfit", "speed_misfit", "loss_share")
CAPTIONS = {  # in the report's order, which puts a calibration's own findings first
    "skill": "Every withheld year. A forecast is worth having where it is under both plain baselines.",
    "forecast": "The first withheld year. Where the lower bands hold zero, the forecast held the observation.",
    "forcing": "The trends that make the model change as the glacier did. Negative is a weakening, or less supply.",
    "section": "The glacier from the side, its bed, and the stress that holds it. Bands hold 95 % of the draws. "
    "The stress includes the drag of the margins, which one line cannot tell from the bed's.",
    "data": "The data that were used. Red crosses mark where values were set aside.",
    "posterior": "The friction and the other unknowns, beside the prior.",
    "area_above_flotation": "The ice that would raise the sea, from runs that start in the first year and see no data.",
    "learning_curve": "The training of this glacier's own network.",
}
SUMMARISED = ("bed", "thickness", "friction", "basal_stress", "surface", "speed")


def _comparison(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= TIE * theirs:
        return "is about as good as"
    return "beats" if ours < theirs else "loses to"


def _verdict(scores: pd.DataFrame, quantity: str, year: int) -> str:
    """Of one year, beside the baseline that does best against the model on the rows that the two share."""
    errors = scores[scores.metric == "rmse"].pivot_table("value", "region", "method")
    rivals = errors.filter(FORECAST_BASELINES).div(errors.npi, axis=0).stack().dropna()
    values = scores[scores.method == "npi"].set_index(["region", "metric"]).value
    unit = FORECAST_UNITS[quantity]
    subject = f"The forecast of the {quantity} of {year}"
    if rivals.empty:
        sentence = f"{subject} misses by {rounded(errors.npi['grounded'])} {unit}, with no baseline to compare"
    else:
        region, best = rivals.idxmin()
        ours, theirs = errors.loc[region, ["npi", best]]
        sentence = (
            f"{subject} {_comparison(ours, theirs)} the best baseline, the {METHOD_NAMES[best].lower()}: it misses by "
            f"{rounded(ours)} {unit} against {rounded(theirs)}, on {counted(int(values[region, 'rows']), 'row')}"
        )
    if ("grounded", "coverage95") not in values:
        return f"{sentence}."
    return f"{sentence}. Its 95 % intervals hold {values['grounded', 'coverage95']:.0%} of all that was observed."


def forecast_verdicts(by_lead: pd.DataFrame | None) -> list[str]:
    """A sentence for the first and the last withheld year of each quantity, given `lead_table`'s scores."""
    if by_lead is None:
        return ["No year was withheld, so the forecast is untested. Give a holdout to test it."]
    sentences = []
    for quantity in FORECAST_UNITS:
        own = by_lead[(by_lead.quantity == quantity) & by_lead.value.notna()]
        years = own.year[own.method == "npi"]
        if years.empty:
            sentences.append(f"No {quantity} was observed in the withheld years, so its forecast is untested.")
            continue
        sentences += [_verdict(own[own.year == year], quantity, year) for year in sorted({years.min(), years.max()})]
    return sentences


def drivers(result: xr.Dataset) -> list[str]:
    """Which trends of the forcing the data tell from zero, in a sentence, if the result has any."""
    if "friction_trend" not in result or result.attrs.get("snapshot") or result.sizes["member"] < FEWEST_FOR_INTERVALS:
        return []
    clear = []
    for name in (name for name in ("friction", "supply") if f"{name}_trend" in result):
        low, _, high = describe(result[f"{name}_trend"].isel(distance=result.grounded.values))
        shares = {"falls": (high < 0).mean().item(), "rises": (low > 0).mean().item()}
        clear += [
            f"the {name} {way} along {share:.0%} of the grounded ice"
            for way, share in shares.items()
            if share >= LEAST_TRENDING
        ]
    low, mean, high = 100 * describe(result.buttressing_trend).values
    if not low <= 0 <= high:
        clear.append(f"the buttressing changes by {mean:+.1f} % a year ({low:+.1f} to {high:+.1f})")
    if clear:
        return [f"What drives the change, at 95 %: {'; '.join(clear)}. No other trend can be told from zero."]
    return [
        "What drives the change is not clear: at 95 % no trend in the friction, the supply of ice or the buttressing "
        "can be told from zero."
    ]


def what_was_run(result: xr.Dataset) -> str:
    """The table, the withheld years, the preset, and the years that the user left out."""
    facts = result.attrs
    parts = [f"Made from {facts.get('inputs', 'a table')}, with {counted(result.sizes['member'], 'draw')}."]
    if "preset" in facts:
        years = ", ".join(map(str, withheld_years(result))) or "none"
        parts += [f"Preset: {facts['preset']}.", f"Withheld years: {years}."]
    for quantity, left_out in json.loads(facts.get("settings", "{}")).get("leave_out", {}).items():
        parts.append(f"Left out as asked: the {quantity} of {', '.join(map(str, left_out))}.")
    return " ".join(parts)


def _summary(result: xr.Dataset) -> pd.DataFrame:
    """For each row, the mean and the ends of the 95 % interval of each quantity, in metres, years and MPa."""
    table = {name: result[name].values for name in ("distance", "x", "y") if name in result.coords}
    table |= {"grounded": result.grounded.values.astype(int), "bed_pick": result.bed_picks.values}
    for name in (name for name in SUMMARISED if name in result):
        draws = result[name].where(result.grounded) if name == "friction" else result[name]
        described = describe(draws)
        table |= {f"{name}_{part}": described.sel(statistic=part).values for part in ("mean", "low", "high")}
    frame = pd.DataFrame(table)
    return frame.assign(synthetic=1) if result.attrs.get("synthetic") else frame


def _write_summary(folder: Path, result: xr.Dataset) -> None:
    """summary.csv and, if the line has map coordinates, summary.gpkg."""
    table = _summary(result)
    write_text(folder / "summary.csv", table.to_csv(index=False, float_format="%.9g", lineterminator="\n"))
    if not {"x", "y"} <= set(table):
        return
    if "crs" not in result.attrs:
        logging.getLogger("icelib").info("The table names no projection, so summary.gpkg has none; give --crs.")
    placed = table[np.isfinite(table.x + table.y)]
    with atomic(folder / "summary.gpkg") as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            scratch,
            shapely.to_wkb(shapely.points(placed.x, placed.y)),
            [placed[name].to_numpy() for name in placed],
            list(placed),
            layer="flowline",
            driver="GPKG",
            geometry_type="Point",
            crs=result.attrs.get("crs"),
        )


def _name(result: xr.Dataset) -> str:
    """The table's title, or else its file's name."""
    table = result.attrs.get("inputs", "a flowline").split(", ")[0]
    return str(result.attrs.get("title", f"Bed and friction of {Path(table).stem}"))


def _against_reference(result: xr.Dataset, scores: pd.DataFrame) -> list[str]:
    """The bed's score against a reference, which may rank the methods otherwise than the picks do."""
    errors = scores.query("quantity == 'bed' and region == 'grounded' and metric == 'rmse'").set_index("method").value
    if not {"npi", "bed_interpolation"} <= set(errors.index):
        return []
    ours, plain = errors["npi"], errors["bed_interpolation"]
    sentence = (
        f"Against the table's reference bed, between the picks, the mean {_comparison(ours, plain)} joining them: it "
        f"misses by {rounded(ours)} m against {rounded(plain)}."
    )
    if "picks_rmse" in result.attrs and (ours < plain) != (result.attrs["picks_rmse"] < result.attrs["joined_rmse"]):
        sentence += (
            " The two tests can disagree. That of the picks has few points, and gaps twice as long; and a reference "
            "that was itself interpolated between radar lines favours a smooth guess."
        )
    return [sentence]


def _page(
    result: xr.Dataset, verdicts: list[str], notes: list[str], scores: pd.DataFrame, images: dict[str, bytes]
) -> str:
    checks = checks_of(result)
    parts = [html.paragraph(SMOKE_CAUTION, warning=True)] if result.attrs.get("preset") == "smoke" else []
    parts += [
        html.paragraph(sentence) for sentence in (*verdicts, *headline(result), *_against_reference(result, scores))
    ]
    parts += [html.paragraph(check.sentence, warning=True) for check in checks if check.passed is False]
    parts += [html.paragraph(note) for note in (what_was_run(result), *notes)]
    if places := result.attrs.get("set_aside"):
        parts.append(html.folded("What was set aside", places.split("; ")))
    parts += [html.figure(images[name], caption) for name, caption in CAPTIONS.items() if name in images]
    if len(scores):
        parts += [
            "<h2>Scores on grounded ice</h2><p>Lower RMSE and CRPS are better, and coverage should be near 0.95. "
            "The bed is scored only away from the picks, and the surface and the speed in the first withheld year.</p>",
            html.table(readable(scores).reset_index()),
        ]
    parts += ["<h2>Checks</h2>", html.table(as_table(checks))]
    return html.page(titled(_name(result), result), parts)


def write_run(folder: Path, result: xr.Dataset, flowline: xr.Dataset, withheld: Withheld) -> None:
    """Everything beside posterior.nc."""
    facts = {name: np.asarray(value).item() for name, value in result.attrs.items()}
    write_failures(folder, failures(result))
    if "last_year" in facts and np.isfinite(share := loss_share(result)):
        facts["loss_share"] = share
    numbers = {name: facts.get(name) for name in (*REPORTED_NUMBERS, "picks_rmse", "joined_rmse", "warning")}
    write_json(folder / "checks.json", numbers | {"checks": [check._asdict() for check in checks_of(result)]})
    _write_summary(folder, result)
    scores = score_table(result, flowline, withheld)
    write_scores(folder, scores)

    figures = {"data": plots.flowline(result)}
    if "basal_stress" in result:
        figures["section"] = plots.section(result, flowline)
    if "last_year" in facts:
        figures |= {
            "posterior": plots.posterior(result, flowline),
            "area_above_flotation": plots.area(result, withheld.observed),
        }
    if "friction_trend" in result:
        figures["forcing"] = plots.forcing(result)
    by_lead = lead_table(result, withheld) if withheld_years(result) else None
    if by_lead is not None:
        write_table(folder / "scores_by_lead.csv", by_lead)
        figures |= {
            "forecast": plots.forecast(result, withheld.observed),
            "skill": plots.skill(by_lead, result),
        }
    if network := load_if_sound(folder / "network.npz"):
        figures["learning_curve"] = plots.learning_curve(network[1]["history"])
    images = {name: as_png(figure, 110) for name, figure in figures.items()}
    for name, image in images.items():
        write_bytes(folder / "figures" / f"{name}.png", image)
    notes = result.attrs.get("notes", "").splitlines() + withheld.notes
    verdicts = [*forecast_verdicts(by_lead), *drivers(result)] if "last_year" in facts else []
    write_text(folder / "report.html", _page(result, verdicts, notes, scores, images))
