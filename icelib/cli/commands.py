"""What each of the commands does, once `cli` has read its flags."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import icelib
from icelib.support.parallel import keep_freed_memory

RUN_FILES = ("summary.csv", "scores.csv", "scores_by_lead.csv", "posterior.nc")  # those that a table could be named

# Heavy modules are imported where they are used, so that errors come at once.


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise RuntimeError("--scheduler needs dask.distributed; install icelib with its cluster extra.") from None
    try:
        client = Client(address, timeout=10)
    except OSError as error:
        raise OSError(f"No dask scheduler answers at {address}; start one or leave out --scheduler.") from error
    with client:
        yield client


def _study(options: argparse.Namespace, client: Any) -> None:
    shared = {"preset": options.preset, "seed": options.seed, "out": options.out, "client": client}
    if options.command == "pretrain":
        from icelib.tools.pretrained.training import pretrain

        print(f"The weights are in {pretrain(**shared)}")
    elif options.command == "osse":
        _conclude(icelib.run_osse(options.protocol, paper_cnn=options.paper_cnn, **shared), True, options.out)
    else:
        left_out = {
            name: [y for series, years in options.leave_out if series == name for y in years]
            for name, _ in options.leave_out
        }
        shared |= {
            "holdout": options.holdout,
            "path": options.path,
            "stiffness": options.stiffness,
            "channel_width": options.channel_width,
            "sliding": options.sliding,
            "weakening_height": options.weakening_height,
            "refine": options.refine,
            "leave_out": left_out,
            "screen": options.screen,
            "bed_map": options.bed_map,
        }
        if options.command == "calibrate":
            line = icelib.read_flowline(options.table, crs=options.crs)
            result = icelib.calibrate(line, firn=options.firn, **shared)
        else:
            from icelib.datasets.thwaites import run_thwaites

            _, result = run_thwaites(
                options.source, surface_datum=options.surface_datum, first_year=options.first_year, **shared
            )
        _conclude_flowline(result, options.out)


def _conclude(table: Any, synthetic: bool, folder: Path) -> None:
    from icelib.scores import readable

    if len(table):
        print("Scores on grounded ice (synthetic)" if synthetic else "Scores on grounded ice")
        print(readable(table).to_string())
    has_report = (folder / "report.html").exists()
    print(f"Results are in {folder}; open report.html there" if has_report else f"Results are in {folder}")


def _conclude_flowline(result: Any, folder: Path) -> None:
    from icelib.support.folder import read_scores
    from icelib.tools.flowline.checks import headline

    print(*headline(result), sep="\n")
    _conclude(read_scores(folder), bool(result.attrs["synthetic"]), folder)


def _infer(options: argparse.Namespace) -> None:
    line = icelib.read_flowline(options.table, crs=options.crs)
    names = ("firn", "draws", "seed", "stiffness", "channel_width", "screen", "weights", "bed_map", "out")
    result = icelib.infer(line, **{name: getattr(options, name) for name in names})
    _conclude_flowline(result, options.out)


def _example(options: argparse.Namespace) -> None:
    from icelib.datasets.samples import example_flowline
    from icelib.support.storage import keeping_earlier

    line = example_flowline()
    result = icelib.infer(line, out=options.out)
    with keeping_earlier(table := options.out / "synthetic_glacier.csv"):
        icelib.write_flowline(line, table)
    _conclude_flowline(result, options.out)


def _layer_options(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: value for name, value in vars(options).items() if name not in ("command", "debug")}
    return given | {name: dict(given[name] or []) for name in ("units", "years")}


def _print_layers(data: Any) -> None:
    from icelib.io.layers.collection import layer_table

    print(layer_table(data).to_string(index=False))


def _flowline(options: argparse.Namespace) -> None:
    from icelib.support.storage import keeping_earlier

    with keeping_earlier(options.out.expanduser()):
        line = icelib.build_flowline(**_layer_options(options))
    _print_layers(line)
    length = line.distance[-1].item() / 1e3
    picks = line.bed.count().item()
    print(f"{options.out} has {len(line.distance)} rows over {length:.1f} km, and {picks} picks.")
    if "surface" not in line:
        print("It needs a surface before infer or calibrate can read it; give --surface.")


def _map(options: argparse.Namespace) -> None:
    from icelib.tools.bedmap.checks import verdict
    from icelib.tools.bedmap.report import answer, band_table

    result = icelib.map_bed(**_layer_options(options))
    _print_layers(result)
    print(answer(result), verdict(result), band_table(result).to_string(index=False), sep="\n")
    _conclude([], False, options.out)


def _project(options: argparse.Namespace) -> None:
    from icelib.plots import projections, save
    from icelib.support.storage import keeping_earlier, save_dataset
    from icelib.tools.flowline.projection import projection_in_words

    settings = {name: getattr(options, name) for name in ("melt_factor", "melt", "members", "band_width", "seed")}
    projection = icelib.project(icelib.read_posterior(options.run), options.years, **settings)
    name = f"projection_{options.years}yr"
    label = "melt as calibrated"
    if options.melt is not None:
        name, label = f"{name}_melt{options.melt:g}", f"melt {options.melt:g} m/yr"
    if options.melt_factor != 1:
        name, label = f"{name}_melt_factor{options.melt_factor:g}", f"{options.melt_factor:g} times the melt"
    if options.seed:
        name += f"_seed{options.seed}"
    run = options.run.expanduser()
    folder = run if run.is_dir() else run.parent
    table, figure = folder / f"{name}.nc", folder / "figures" / f"{name}.png"
    with keeping_earlier(table), keeping_earlier(figure):
        save_dataset(table, projection)
        save(projections({label: projection}), figure)
    print(*projection_in_words(projection), f"The projection is in {folder / name}.nc", sep="\n")


def _keep_inputs(options: argparse.Namespace) -> None:
    """Refuse to write over a table. The commands that read layers see to theirs."""
    from icelib.support.storage import refuse_overwriting

    if options.command in ("infer", "calibrate"):
        refuse_overwriting([options.out / name for name in RUN_FILES], [options.table])


def run(options: argparse.Namespace) -> None:
    keep_freed_memory()
    _keep_inputs(options)
    simple = {"project": _project, "infer": _infer, "flowline": _flowline, "map": _map, "example": _example}
    if options.command in simple:
        simple[options.command](options)
    elif options.command == "notebooks":
        from icelib.cli.notebooks import start_notebooks

        start_notebooks(options.folder, options.lab, options.solutions)
    elif options.command == "data":
        from icelib.io import catalogue

        if options.download:
            for folder in catalogue.PUBLIC_FOLDERS:
                catalogue.fetch_public(folder)
        print(catalogue.inventory())
    elif options.command == "figures":
        from icelib.cli.gallery import draw_gallery

        draw_gallery(options.out, options.runs, options.preset, options.source, options.only)
    else:
        with _client(options.scheduler) as client:
            _study(options, client)
