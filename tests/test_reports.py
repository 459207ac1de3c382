"""A report opens with what its reader asked, and its numbers are those of the files beside it."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icelib
from icelib import plots, scores
from icelib.tools.flowline.report import drivers, forecast_verdicts


def paragraphs(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return [html.unescape(text) for text in re.findall(r"<p[^>]*>(.*?)</p>", page.partition("<figure>")[0])]


@pytest.fixture(scope="module")
def calibrated(twin, tmp_path_factory):
    """From a table whose withheld years have no surface, and with one sparse year."""
    folder, line = tmp_path_factory.mktemp("report"), twin.copy(deep=True)
    line.surface.loc[2018:] = np.nan
    line.speed.loc[2011][:8] = line.speed.loc[2014][:8].values
    icelib.write_flowline(line, folder / "(my) glacier.csv")
    line = icelib.read_flowline(folder / "(my) glacier.csv")
    result = icelib.calibrate(line, holdout=2018, preset="smoke", leave_out={"speed": [2015]}, out=folder / "run")
    return result, line, folder / "run"


@pytest.mark.slow
def test_a_calibrations_report_opens_with_its_forecast_and_says_what_was_run(calibrated):
    folder = calibrated[2]
    caution, surface, first, last, driver, *rest = paragraphs(folder)
    assert "smoke" in caution and "No surface was observed" in surface and "What drives the change" in driver
    for wanted in ("(my) glacier.csv", "2018, 2019, 2020", "asked: the speed of 2015", "too sparse: the speed of"):
        assert wanted in " ".join(rest)
    table = pd.read_csv(folder / "scores_by_lead.csv").query("quantity == 'speed' and region == 'grounded'")
    for year, sentence in {2018: first, 2020: last}.items():
        values = table[table.year == year].set_index(["metric", "method"]).value
        ours, theirs, rows, held = re.search(r"by (\S+) m/yr against (\S+), on (\d+) .* (\d+)%", sentence).groups()
        assert f"speed of {year}" in sentence and int(rows) == values["rows", "npi"]
        assert float(ours) == pytest.approx(values["rmse", "npi"], rel=0.006)
        assert float(theirs) == pytest.approx(values["rmse"][["trend", "persistence"]].min(), rel=0.006)
        assert int(held) == round(100 * values["coverage95", "npi"])


@pytest.mark.slow
def test_the_beds_headline_is_the_interval_of_the_summary(calibrated):
    folder = calibrated[2]
    summary, opening = pd.read_csv(folder / "summary.csv").query("grounded == 1"), " ".join(paragraphs(folder))
    reach = (summary.bed_high - summary.bed_low).mean() / 2
    assert float(re.search(r"known to ±(\d+) m", opening)[1]) == pytest.approx(reach, abs=0.51)
    assert f"predicted to {json.loads((folder / 'checks.json').read_text())['picks_rmse']:.0f} m" in opening
    assert 'name="viewport"' in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_quantity_that_was_not_observed_gets_no_empty_panel(calibrated):
    result, line, _ = calibrated
    for figure in (plots.forecast(result, line), plots.skill(icelib.course.scores_by_lead(result, line))):
        assert len(figure.axes) == 2 and "Speed" in figure.axes[0].get_ylabel()


def made_up_scores(ours):
    """The trend does better than the last observation, but only on rows of its own."""
    rows = [("npi", "grounded", 5.0), ("persistence", "grounded", 9.0)]
    rows += [("npi", "grounded, with trend", ours), ("trend", "grounded, with trend", 10.0)]
    table = pd.DataFrame(rows, columns=["method", "region", "value"]).assign(metric="rmse")
    return pd.concat([table, table.assign(metric="rows", value=7)]).assign(quantity="speed", year=2020, cases=1)


@pytest.mark.parametrize(("ours", "said"), [(7.0, "beats"), (10.5, "is about as good as"), (20.0, "loses to")])
def test_a_forecast_is_set_beside_its_best_baseline_on_the_same_rows(ours, said):
    sentence = forecast_verdicts(made_up_scores(ours))[1]
    assert f"{said} the best baseline, the linear trend: it misses by {ours:g} m/yr against 10," in sentence


def test_a_method_that_is_scored_twice_says_on_which_rows():
    table = scores.readable(made_up_scores(7.0))
    assert table["Scored on"].unique().tolist() == ["all rows", "the rows of: linear trend"]


@pytest.mark.parametrize(("shift", "said"), [(0, "not clear"), (-5, "the friction falls along 50% of")])
def test_a_trend_drives_the_change_only_if_it_can_be_told_from_zero(shift, said):
    noise = np.random.default_rng(0).standard_normal((200, 20))
    variables = {
        "friction_trend": (("member", "distance"), noise + shift * (np.arange(20) < 10)),
        "buttressing_trend": ("member", noise[:, 0]),
        "grounded": ("distance", np.ones(20, bool)),
    }
    assert said in drivers(xr.Dataset(variables))[0]
