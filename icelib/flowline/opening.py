"""How a report opens: whether the forecast beat the baselines, what drives the change, and what was run."""

import json

import pandas as pd
import xarray as xr

from icelib.flowline.scoring import withheld_years
from icelib.scores import METHOD_NAMES, describe, rounded
from icelib.support.checks import FEWEST_FOR_INTERVALS
from icelib.support.words import counted

FORECAST_UNITS = {"surface": "m", "speed": "m/yr"}
FORECAST_BASELINES = ("persistence", "trend")
TIE = 0.1  # share by which two errors must differ; seeds alone move the model's by about as much
LEAST_TRENDING = 0.1  # share of the grounded ice; a 95 % interval leaves out zero on half as much by chance
SMOKE_CAUTION = "The smoke preset only shows that the code runs. Trust neither these numbers nor the checks; use quick."


def _comparison(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= TIE * theirs:
        return "is about as good as"
    return "beats" if ours < theirs else "loses to"


def _verdict(scores: pd.DataFrame, quantity: str, year: int) -> str:
    """Of one year, beside the baseline that does best against the model on the rows that the two share."""
    errors = scores[scores.metric == "rmse"].pivot_table("value", "region", "method")
    rivals = errors.filter(FORECAST_BASELINES).div(errors.npi, axis=0).stack().dropna()
    values = scores[scores.method == "npi"].set_index(["region", "metric"]).value
    unit, subject = FORECAST_UNITS[quantity], f"The forecast of the {quantity} of {year}"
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
