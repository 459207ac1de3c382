"""The parts of the results page that are written from the folders of the scripts in `benchmarks`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from icelib.scores import METHOD_NAMES, rounded
from icelib.support.checks import counted
from icelib.support.presets import PRESETS
from page import figures
from page.tables import Parts, Run, by_method, markdown, of_study

LINE_METHODS = {
    "npi": "`infer`",
    "flux_tuned": "Flux, tuned",
    **{name: METHOD_NAMES[name] for name in ("flux_interpolation", "kriging", "bed_interpolation")},
}
ABLATION_STAGES = {
    "state": "The state, with the forcing's prior",
    "rounds": "+ rounds of simulations",
    "filter": "+ the filter",
}


def bed_maps(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "bed_maps"):
        table = run.notes["bed_maps"]
        yield (
            "`benchmarks/bed_maps.py` gives `map_bed` a part of a glacier's radar, and scores the map at the rest. "
            "The `download` cases withhold the white squares of a chessboard, 20 km wide on Thwaites and 1 km on "
            "Aletsch. The `west only` cases withhold the eastern half of the same radar, and are the only ones that "
            "guided no setting of the map. `One sided` has radar on the trunk alone, and is scored at another survey's "
            "flights."
        )
        yield (
            "*Points* counts the withheld soundings that lie on the map, and *Cell* is the map's spacing. The other "
            "columns are errors of the thickness, in m. The kriging is GSTools', with whichever of six variograms does "
            "best at the withheld radar. The flat bed lies at the mean of the given radar. The last two are published "
            "maps of Aletsch, by Farinotti et al. (2019), who may have used this radar, and by Millan et al. (2022)."
        )
        cases = {row["case"].replace("_", " "): row for _, row in table.iterrows()}
        names = {
            "points": "Points",
            "cell": "Cell (m)",
            "map": "Bed map",
            "kriging": "Kriging",
            "flat_bed": "Flat bed",
            "consensus": "Consensus",
            "millan": "Millan",
        }
        yield markdown(
            [
                {"Case": case} | {label: rounded(row.get(name, np.nan)) for name, label in names.items()}
                for case, row in cases.items()
            ]
        )
        yield (
            "The next table asks whether those maps know their own error. *Width* is that of the 95 % interval, and "
            "*Coverage* the share of the withheld radar that it holds. *Coverage far out* is the same beyond eight ice "
            "thicknesses from the given radar. The rest is [the map's test of itself](bed-map.md#its-test-of-itself), "
            "which sees only the given radar: its own error, kriging's, the scatter of the gap between them, and its "
            "answer to whether the map beats kriging. The rules for that answer were chosen with these cases in view."
        )
        yield markdown([{"Case": case} | _map_honesty(row) for case, row in cases.items()])


def _map_honesty(row: pd.Series) -> dict[str, str]:
    shares = {"coverage": "Coverage", "far_coverage": "Coverage far out"}
    errors = {"own_error": "Own test: map (m)", "own_kriging": "Kriging (m)", "own_scatter": "Scatter (m)"}
    return (
        {"Width (m)": rounded(row.get("width", np.nan))}
        | {label: f"{row[name]:.2f}" for name, label in shares.items() if pd.notna(row.get(name))}
        | {label: rounded(row.get(name, np.nan)) for name, label in errors.items()}
        | {"Answer": row.get("own_verdict", "")}
    )


def line_beds(runs: Sequence[Run]) -> Parts:
    for run in (*of_study(runs, "real_beds"), *of_study(runs, "aletsch_lines")):
        table, rows = run.notes["real_beds"], []
        for (group, picks), lines in table.groupby(["group", "picks"], sort=False):
            errors = np.exp(np.log(lines.reindex(columns=[*LINE_METHODS, "width"])).mean())
            row = {"Reference": f"{group}, {len(lines)} lines", "Picks": picks}
            row |= {label: rounded(errors[name]) for name, label in LINE_METHODS.items()}
            row |= {"Width (m)": rounded(errors.width), "Coverage": f"{lines.coverage.mean():.2f}"}
            rows.append(row | {"Worst line's coverage": f"{lines.coverage.min():.2f}"})
        if run.settings["study"] == "real_beds":
            yield (
                "`benchmarks/real_beds.py` gives `infer` real tables with a pick about every 10 km, and scores its bed "
                "between the picks. *Reference* is what stands for the truth there. BedMachine is built on mass "
                "conservation, so only radar is an independent test. *Picks* says how many of them were given. These "
                "lines guided the method, and their tables cannot be downloaded."
            )
            yield (
                "The next five columns are errors in m, as geometric means over the lines. *Flux, tuned* is the flux "
                "baseline at its best: with the speed smoothed, a floor under it, and a power on it, all chosen on the "
                "very lines of that row. *Width* and *Coverage* are of `infer`'s 95 % intervals, and the last column "
                "is the lowest coverage of any one line."
            )
            yield markdown(rows)
            yield "real_beds", figures.real_beds(table)
        else:
            yield (
                "With `--aletsch` it scores four lines of a valley glacier, built from the downloads, with a pick "
                "about every kilometre. The plain flux divides by the speed, so with few picks it fails wildly where "
                "the ice slows to a stop. The tuned one is the baseline to beat, and here it simply joins the "
                "thicknesses."
            )
            yield markdown(rows)


def own_glacier(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "own_glacier"):
        table = run.notes["own_glacier"].fillna({"warns": ""})
        lines = table.groupby("line").mean(numeric_only=True)
        yield (
            "`benchmarks/own_glacier.py` runs the paper's method, with icelib's network, on the radar tables. Its "
            "prior is kriged, by `flowline_problem(surface_relief=False)`. Each figure is a mean over "
            f"{counted(table.seed.nunique(), 'seed')}. The first six columns are the bed's error in m. The last row "
            "gives each as a share of the error of the picks interpolated, in a geometric mean. *Default problem* is "
            "Gauss-Newton on the prior from `infer`, with its coverage in brackets. *Kriged prior* is the network's. "
            "*Coverage* and *Width* are of the network's 95 % intervals. *Speed's miss* is how far its draws flow from "
            "the observed speed, as a median, with that of `infer` in brackets. The last columns name any check that "
            "warned, and give the processor time. The defaults were chosen on other lines, of which some lie on Pine "
            "Island and share its radar. For the flux at its best, see the table of `infer` above."
        )
        names = {name: METHOD_NAMES[name] for name in ("bed_interpolation", "flux_interpolation")}
        names |= {"infer": "`infer`", "default": "Default problem", "prior": "Kriged prior", "ours": "The network"}
        rows = [
            {"Line": str(line).replace("_", " ")}
            | {label: rounded(row[name]) for name, label in names.items()}
            | {"Default problem": f"{rounded(row.default)} ({row.default_coverage:.2f})"}
            | {"Coverage": f"{row.coverage:.2f}", "Width (m)": rounded(row.width)}
            | {"Speed's miss": f"{row.speed_misfit:.0%} ({row.infer_speed_misfit:.0%})"}
            | {"Checks failed": ", ".join(sorted(set(" ".join(table.warns[table.line == line]).split())))}
            | {"CPU seconds": f"{row.cpu_seconds:.0f}"}
            for line, row in lines.iterrows()
        ]
        ratios = np.exp(np.log(lines[list(names)].div(lines.bed_interpolation, axis=0)).mean())
        overall = {label: f"{ratios[name]:.2f}" for name, label in names.items()}
        yield markdown([*rows, {"Line": "All", **overall, "Coverage": f"{lines.coverage.mean():.2f}"}])


def papers_network(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "papers_network"):
        sizes, machine, few = run.settings["preset"], run.notes["machine"], run.scores.cases.min()
        costs = {
            method: f"{len(rows)} epochs and {rows.cpu_seconds.sum():.0f} s"
            for method, rows in run.notes["training"].groupby("method")
        }
        text = (
            "`benchmarks/gpu.py` trains the paper's CNN with the paper's own batch, learning rate and epochs, on "
            f"{sizes['runs']:,} synthetic simulations of {sizes['nodes']} nodes. The paper has "
            f"{PRESETS['full'].runs:,} of {PRESETS['full'].nodes}. "
            f"This run was on the {machine['device']}, with {machine['backend']}, in "
            f"{machine['peak_gb']:.1f} GB, and took {costs['npi_paper_cnn']} of processor time. The bed and the "
            f"friction are scored on {run.scores.cases.max()} cases."
        )
        if "npi" not in costs:  # a run with --brief
            yield text
            yield by_method(run, ["bed", "friction"], ["prior", "npi_paper_cnn"])
            continue
        failures = run.notes["failures"]
        yield (
            f"{text} Beside it is icelib's network, which took {costs['npi']} on the same simulations. The thickness "
            f"is that of stage two, on {few} cases. Of the filters' members, {failures['npi']} failed with our "
            f"network, and {failures['npi_paper_cnn']} with the paper's."
        )
        rows = [
            {"Method": METHOD_NAMES[method], "Bed": run.score(method, "bed"), "Friction": run.score(method, "friction")}
            | {"Thickness": run.score(method, "thickness", few)}
            for method in ("prior", "npi_paper_cnn", "npi")
        ]
        yield markdown(rows)


def honesty(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "unseen"):
        counts = run.notes["ranks"].pivot_table("count", "bin", ["span", "quantity"], sort=False)
        coverage = (counts[1:-1].sum() / counts.sum()).map("{:.2f}".format).unstack()
        coverage = coverage.rename(columns=lambda name: name.replace("_", " ").capitalize())
        yield (
            f"`benchmarks/unseen.py` gives `infer` {run.settings['count']} synthetic glaciers from the network's own "
            f"world; {run.notes['failures']['refused']} had too few data and were refused. The table has the "
            "coverage of the 95 % intervals, for single nodes and for means over 20 km. In the figure, honest draws "
            "give flat histograms."
        )
        yield markdown(coverage.rename_axis("Means over").reset_index())
        yield "ranks", figures.rank_histograms(run.notes["ranks"])
    for run in of_study(runs, "twins"):
        yield (
            f"`benchmarks/twins.py` makes {run.scores.cases.max()} *twins*: synthetic glaciers from another simulator "
            f"than the one that the network learned from. {run.failed} simulations failed."
        )
        methods = ["npi", "flux_interpolation", "bed_interpolation"]
        yield by_method(run, ["bed", "friction", "basal_stress"], methods)


def twin_futures(runs: Sequence[Run]) -> Parts:
    for table in (run.notes["projections"] for run in of_study(runs, "twins") if "projections" in run.notes):
        held = [
            table[f"true_{name}"].between(table[f"low_{name}"], table[f"high_{name}"]).sum()
            for name in ("loss", "line")
        ]
        errors = [(table[name] - table.true_loss).abs().mean() for name in ("loss", "trend_loss")]
        width = (table.high_loss - table.low_loss).mean()
        yield (
            f"The {len(table)} synthetic twins have confined shelves, rising melt, a sill, and forcing that changes "
            f"its rate. After 30 years the 95 % intervals hold the true loss in {held[0]}, and the true grounding line "
            f"in {held[1]}. Those of the loss are {width:.1f} km² wide on average, where the loss itself is "
            f"{table.true_loss.mean():.1f}. The median misses it by {errors[0]:.2f} km² on average, and extending the "
            f"observed trend by {errors[1]:.2f}. More melt gives more loss in "
            f"{(table.loss_with_more_melt > table.loss).sum()}."
        )
        yield "projections", figures.twin_projections(table)
    for run in of_study(runs, "ablation"):
        table, rows = run.notes["ablation"].query("metric == 'crps' and lead in (1, 5)"), []
        for stage, scores in table.groupby("stage", sort=False):
            row = {f"{s.quantity.capitalize()}, year {s.lead}": rounded(s.value) for s in scores.itertuples()}
            rows.append({"Stage": ABLATION_STAGES[str(stage)], **row, "Seconds": f"{scores.seconds.iloc[0]:.1f}"})
        yield (
            f"`benchmarks/ablation.py` asks what each stage of `calibrate` adds, on {run.settings['count']} twins. The "
            "columns are the CRPS of forecasts one and five years ahead, in m and m/yr, and the stage's time."
        )
        yield markdown(rows)


def friction(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "friction"):
        yield (
            "Nobody has measured the friction under Thwaites. So `benchmarks/friction.py` sets `infer`'s basal stress "
            "beside that of the two-dimensional model STREAMICE, in means over *stretches* of 10 km. That is another "
            "model's answer and no truth, and it guided no setting. The baseline is the driving stress, which needs no "
            "inversion. Both get the same Gaussian *smoothing*. Their columns are root mean square differences from "
            "STREAMICE. *Width* is that of our 95 % interval, and *Inside* the share of STREAMICE's values that it "
            "holds. All stresses are in kPa."
        )
        yield markdown(
            [
                {"Line": row["line"], "Stretches": row["stretches"], "STREAMICE's mean": rounded(row["mean"])}
                | {"Smoothing (km)": f"{row.get('smoothing', 0) / 1e3:g}"}
                | {"`infer`": f"{row['ours']:.1f}", "Driving stress": f"{row['driving']:.1f}"}
                | {"Width": rounded(row.get("width", np.nan)), "Inside": f"{row['inside']:.2f}"}
                for _, row in run.notes["friction"].iterrows()
            ]
        )
        yield (
            "Over tens of kilometres the bed has to hold the driving stress, whatever the model. So such means can "
            "show a gross error in our stress, such as a wrong thickness or a wrong balance of forces. They cannot "
            "show that an inversion adds anything, since what it adds is finer detail. Nor do they test the sliding "
            "law, which turns a stress into a friction."
        )


def paired_beds(runs: Sequence[Run]) -> Parts:
    rows = []
    for run in (run for run in of_study(runs, "osse") if "beds_by_case" in run.notes):
        cases = run.notes["beds_by_case"].pivot_table(["rmse", "width"], "case", "method", sort=False)
        for method in cases.rmse:
            gaps = cases.rmse[method] - cases.rmse.npi
            row = {"Protocol": f"`{run.settings['protocol']}`", "Method": METHOD_NAMES[method]}
            row["Width (m)"] = rounded(cases.width[method].mean())
            if method != "npi":
                row["Error less the network's (m)"] = f"{gaps.mean():+.1f} ± {gaps.sem():.1f}"
                row["Cases won"] = f"{(gaps < 0).sum()} of {len(gaps)}"
            rows.append(row)
    if rows:
        yield (
            "Some glaciers are harder than others for every method, so `benchmarks/fair_protocols.py` also compares "
            "the beds case by case. *Width* is that of the 95 % interval. The next column is the mean gap to the "
            "network's error, with its standard error, and the last counts the cases in which the method beat the "
            "network. There is one training of the network for each protocol."
        )
        yield markdown(rows)


def limit(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "limit"):
        searches = run.notes["searches"]
        yield (
            f"`benchmarks/limit.py` runs Gauss-Newton on {len(searches)} other cases of `altimetry`, of which "
            f"{searches.converged.sum()} converged. The limit is that posterior's own standard deviation, which "
            "is about the least error that these data allow."
        )
        yield by_method(run, ["bed", "friction"], ["gauss_newton", "limit"])
