"""The parts of the results page that are written from the folders of the scripts in `benchmarks`."""

from collections.abc import Sequence

import numpy as np

from icelib.cli.markdown import Parts, by_method, markdown, of_study
from icelib.datasets.stored import Run
from icelib.plots import benchmarks as figures
from icelib.scores import METHOD_NAMES, rounded
from icelib.support.presets import PRESETS

ABLATION_STAGES = {
    "state": "The state, with the forcing's prior",
    "rounds": "+ rounds of simulations",
    "filter": "+ the filter",
}


def bed_maps(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "bed_maps"):
        table = run.notes["bed_maps"]
        yield (
            "`benchmarks/bed_maps.py` scores `map_bed` at withheld radar, in the nearest cell. The kriging is "
            "GSTools', with whichever of six variograms suits that radar best. The `download` cases withhold the white "
            "squares of a chessboard, 20 km wide on Thwaites and 1 km on Aletsch. The `west only` cases withhold the "
            "eastern half of the same radar, and are the only ones that guided nothing. `One sided` has radar on the "
            "trunk alone, and is scored at another survey's flights. The last column is the "
            "coverage beyond eight ice thicknesses from the given radar. Points off the map are not scored. Aletsch's "
            "consensus map (Farinotti et al. 2019) may have been calibrated on this radar; the other published map is "
            "by Millan et al. (2022)."
        )
        names = {
            "map": "Bed map",
            "kriging": "Kriging",
            "consensus": "Consensus",
            "millan": "Millan",
            "own_error": "Its self-test",
            "cell": "Cell (m)",
        }
        yield markdown(
            [
                {"Case": row["case"].replace("_", " "), "Points": row["points"]}
                | {label: rounded(row[name]) for name, label in names.items()}
                | {"Coverage": f"{row['coverage']:.2f}"}
                | {"Far from radar": "" if np.isnan(row["far_coverage"]) else f"{row['far_coverage']:.2f}"}
                for _, row in table.iterrows()
            ]
        )


def line_beds(runs: Sequence[Run]) -> Parts:
    for run in (*of_study(runs, "real_beds"), *of_study(runs, "aletsch_lines")):
        table, rows = run.notes["real_beds"], []
        for (group, picks), lines in table.groupby(["group", "picks"], sort=False):
            ratios = lines[["npi", "flux_interpolation", "kriging"]].div(lines.bed_interpolation, axis=0)
            row = {
                "Reference": f"{group}, {len(lines)} lines",
                "Picks": picks,
                "RMSE": rounded(np.exp(np.log(lines.npi).mean())),
            }
            row |= {METHOD_NAMES[name]: rounded(np.exp(np.log(ratios[name]).mean()), 2) for name in ratios}
            rows.append(row | {"Coverage": f"{lines.coverage.mean():.2f}", "Least": f"{lines.coverage.min():.2f}"})
        if run.settings["study"] == "real_beds":
            yield (
                "`benchmarks/real_beds.py` scores `infer` at the rows that are not picks, on tables with a pick about "
                "every 10 km. The RMSE is its own. The next three columns are each method's RMSE over that of the "
                "picks interpolated. All are geometric means over lines. BedMachine is built on mass conservation, so "
                "only radar is an independent test. These lines guided the method, and their tables cannot be "
                "downloaded."
            )
            yield markdown(rows)
            yield "real_beds", figures.real_beds(table)
        else:
            yield (
                "With `--aletsch`, on four lines built from the downloads, with a pick about every kilometre. The flux "
                "baseline divides by the speed and has no mass balance, so with few picks it fails wildly where a "
                "valley glacier slows to a stop."
            )
            yield markdown(rows)


def own_glacier(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "own_glacier"):
        table = run.notes["own_glacier"].fillna({"warns": ""})
        lines = table.groupby("line").mean(numeric_only=True)
        yield (
            "`benchmarks/own_glacier.py` runs the paper's method, with icelib's network, on the radar tables. It uses "
            f"the defaults of `flowline_problem` and `estimate`. Each figure is a mean over {table.seed.nunique()} "
            "seeds. The first five columns are the bed's RMSE in m, and the last row has each one's geometric mean "
            "over that of the picks interpolated. The prior is the problem's own, before any network. The width is "
            "that of the 95 % interval. "
            "The speed's miss is the draws' median relative error, with that of `infer` in brackets. The defaults were "
            "chosen on other lines, of which some lie on Pine Island and share its radar."
        )
        names = {name: METHOD_NAMES[name] for name in ("bed_interpolation", "flux_interpolation")}
        names |= {"infer": "`infer`", "prior": "Its prior", "ours": "The network"}
        rows = [
            {"Line": str(line).replace("_", " ")}
            | {label: rounded(row[name]) for name, label in names.items()}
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
        training = run.notes["training"].groupby("method", sort=False)
        costs = [f"{len(rows)} epochs and {rows.cpu_seconds.sum():.0f} s" for _, rows in training]
        yield (
            "`benchmarks/gpu.py` trains the paper's CNN with the paper's own batch, learning rate and epochs, beside "
            f"icelib's network on the same {sizes['runs']:,} synthetic simulations of {sizes['nodes']} nodes. This run "
            f"was on the {machine['device']}, with {machine['backend']}, in {machine['peak_gb']:.1f} GB. Ours took "
            f"{costs[0]} of processor time, and the paper's {costs[1]}. The thickness is that of stage two, on {few} "
            f"cases, and the other scores are on {run.scores.cases.max()}. Of the filters' members, "
            f"{run.notes['failures']['npi']} failed with our network, and {run.notes['failures']['npi_paper_cnn']} "
            f"with the paper's. The paper's own training has {PRESETS['full'].runs:,} simulations."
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
            f"world; {run.notes['failures']['refused']} had too few data and were refused. The coverage is:"
        )
        yield markdown(coverage.rename_axis("Means over").reset_index())
        yield "ranks", figures.rank_histograms(run.notes["ranks"])
    for run in of_study(runs, "twins"):
        yield (
            f"`benchmarks/twins.py` makes {run.scores.cases.max()} synthetic twins with another simulator. The "
            f"smoother fits kriged beds to the speed, with no network. {run.failed} simulations failed."
        )
        methods = ["npi", "smoother", "flux_interpolation", "bed_interpolation"]
        yield by_method(run, ["bed", "friction", "basal_stress"], methods)


def twin_futures(runs: Sequence[Run]) -> Parts:
    for table in (run.notes["projections"] for run in of_study(runs, "twins") if "projections" in run.notes):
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
        yield "projections", figures.twin_projections(table)
    for run in of_study(runs, "ablation"):
        table, rows = run.notes["ablation"].query("metric == 'crps' and lead in (1, 5)"), []
        for stage, scores in table.groupby("stage", sort=False):
            row = {f"{s.quantity.capitalize()}, year {s.lead}": rounded(s.value) for s in scores.itertuples()}
            rows.append({"Stage": ABLATION_STAGES[str(stage)], **row, "Seconds": f"{scores.seconds.iloc[0]:.1f}"})
        yield f"`benchmarks/ablation.py` adds one stage at a time on {run.settings['count']} twins. These are CRPS:"
        yield markdown(rows)


def both_networks(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "networks"):
        sizes, last = run.settings["preset"], run.notes["training"].groupby("method", sort=False)
        costs = [f"{len(rows)} epochs and {rows.cpu_seconds.sum():.0f} s" for _, rows in last]
        yield (
            f"`benchmarks/paper_cnn.py` trains both networks on the same {sizes['runs']:,} synthetic simulations of "
            f"{sizes['nodes']} nodes. Ours took {costs[0]} of processor time, and the paper's {costs[1]}, at 20 "
            "times its own learning rate."
        )
        yield by_method(run, ["bed", "friction"], ["prior", "npi_paper_cnn", "npi"])


def friction(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "friction"):
        yield (
            "`benchmarks/friction.py` sets `infer`'s basal stress on Thwaites beside that of the two-dimensional model "
            "STREAMICE, in means over 10 km. That is another model's answer and no truth, and it guided no setting. "
            "The baseline is the driving stress. These are root mean square differences in kPa, with correlations in "
            "brackets."
        )
        yield markdown(
            [
                {"Line": row.line, "Stretches": row.stretches, "STREAMICE's mean": rounded(row.mean)}
                | {"`infer`": f"{row.ours:.1f} ({row.ours_correlation:.2f})"}
                | {"Driving stress": f"{row.driving:.1f} ({row.driving_correlation:.2f})"}
                | {"Inside our interval": f"{row.inside:.2f}"}
                for row in run.notes["friction"].itertuples()
            ]
        )


def limit(runs: Sequence[Run]) -> Parts:
    for run in of_study(runs, "limit"):
        searches = run.notes["searches"]
        yield (
            f"`benchmarks/limit.py` runs Gauss-Newton on {len(searches)} other cases of `altimetry`, of which "
            f"{searches.converged.sum()} converged. The limit is that posterior's own standard deviation."
        )
        yield by_method(run, ["bed", "friction"], ["gauss_newton", "limit"])
