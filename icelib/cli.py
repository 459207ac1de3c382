"""The icelib command."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

# Heavy modules are imported where they are used, so that help and errors come at once.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help.\n")


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError("give a whole number from 0 up")
    return int(text)


def _years(text: str) -> tuple[str, range]:
    match = re.fullmatch(r"(surface|speed):(\d{4})(?:-(\d{4}))?", text)
    if not match:
        raise argparse.ArgumentTypeError("write it like speed:2010-2012 or surface:2015")
    return match[1], range(int(match[2]), int(match[3] or match[2]) + 1)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="icelib", description="Infer the bed and friction under a glacier from its surface.")
    parser.add_argument("--version", action="version", version=version("icelib"))
    commands = parser.add_subparsers(dest="command", required=True)

    study = _Parser(add_help=False)
    study.add_argument("--preset", choices=("smoke", "quick", "full"), default="quick", help="size (default: quick)")
    study.add_argument("--seed", type=_seed, default=0)
    study.add_argument("--out", type=Path, required=True, metavar="DIR", help="run folder; a rerun resumes in it")
    study.add_argument("--scheduler", metavar="ADDRESS", help="dask scheduler to use instead of threads")

    flowline = _Parser(add_help=False)
    paths = ("balanced", "paper", "flow_band", "force_balance", "surface_relief")
    flowline.add_argument(
        "--path", choices=paths, default="balanced", help="the default, the paper's, or a step between"
    )
    flowline.add_argument("--stiffness", type=float, default=0.6, metavar="B", help="MPa yr^(1/3) (default: 0.6)")
    flowline.add_argument("--channel-width", type=float, metavar="M", help="include the drag of margins this far apart")
    flowline.add_argument(
        "--leave-out", type=_years, action="append", default=[], metavar="SERIES:YEARS", help="as in speed:2010-2012"
    )

    osse = commands.add_parser("osse", parents=[study], help="run the paper's synthetic experiment")
    osse.add_argument("--protocol", choices=("published", "blind", "altimetry"), default="published")
    osse.add_argument("--paper-cnn", action="store_true", help="also train the paper's network, for the same CPU time")

    calibrate = commands.add_parser("calibrate", parents=[study, flowline], help="calibrate a flowline table")
    calibrate.add_argument("table", type=Path)
    calibrate.add_argument("--holdout", type=int, metavar="YEAR", help="withhold this year and forecast it")
    calibrate.add_argument("--firn", type=float, default=0.0, metavar="M", help="firn air to subtract from the surface")

    thwaites = commands.add_parser("thwaites", parents=[study, flowline], help="trace and calibrate Thwaites Glacier")
    thwaites.add_argument("--source", choices=("sample", "official", "synthetic"), default="sample")
    thwaites.add_argument("--surface-datum", choices=("geoid", "ellipsoid"), help="of the official surface product")

    project = commands.add_parser("project", help="run a calibrated glacier into the future")
    project.add_argument("run", type=Path, metavar="DIR", help="a calibration's run folder")
    project.add_argument("--years", type=int, default=50)
    project.add_argument("--melt", type=float, metavar="M_PER_YEAR", help="basal melt under floating ice")

    data = commands.add_parser("data", help="list the data products and which are present")
    data.add_argument("--download", action="store_true", help="fetch the sample grids and outlines")

    results = commands.add_parser("results", help="write a results page from run folders")
    results.add_argument("runs", type=Path, nargs="+", metavar="DIR")
    results.add_argument("--out", type=Path, required=True, metavar="FILE")

    figures = commands.add_parser("figures", help="redraw the paper's figures and tables")
    figures.add_argument("--preset", choices=("smoke", "quick", "full"), default="quick")
    figures.add_argument("--source", choices=("sample", "official", "synthetic"), default="sample")
    figures.add_argument("--runs", type=Path, default=Path("runs"), metavar="DIR", help="where the runs are kept")
    figures.add_argument("--out", type=Path, required=True, metavar="DIR")
    return parser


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
    import icelib
    from icelib.scores import overview

    shared = {"preset": options.preset, "seed": options.seed, "out": options.out, "client": client}
    if options.command == "osse":
        table, synthetic = icelib.run_osse(options.protocol, paper_cnn=options.paper_cnn, **shared), True
    else:
        left_out = {
            name: [y for series, years in options.leave_out if series == name for y in years]
            for name, _ in options.leave_out
        }
        shared |= {
            "path": options.path,
            "stiffness": options.stiffness,
            "channel_width": options.channel_width,
            "leave_out": left_out,
        }
        if options.command == "calibrate":
            line = icelib.read_flowline(options.table)
            result = icelib.calibrate(line, holdout=options.holdout, firn=options.firn, **shared)
        else:
            from icelib.flowline.thwaites import run_thwaites

            line, result = run_thwaites(options.source, surface_datum=options.surface_datum, **shared)
        table, synthetic = icelib.score(result, line), bool(result.attrs["synthetic"])
    if len(table):
        print(
            "Scores on grounded ice" + " (synthetic)" * synthetic,
            overview(table).to_string(float_format="%.4g", na_rep=""),
            sep="\n",
        )
    print(f"Results are in {options.out}")


def _project(options: argparse.Namespace) -> None:
    import icelib
    from icelib.plots import projections, save
    from icelib.storage import save_dataset

    projection = icelib.project(icelib.read_posterior(options.run), options.years, melt=options.melt)
    name = f"projection_{options.years}yr" + ("" if options.melt is None else f"_melt{options.melt:g}")
    save_dataset(options.run / f"{name}.nc", projection)
    label = "melt as calibrated" if options.melt is None else f"melt {options.melt:g} m/yr"
    save(projections({label: projection}), options.run / "figures" / f"{name}.png")
    print(f"{projection.failed.sum().item()} members failed. The projection is in {options.run / name}.nc")


def _run(options: argparse.Namespace) -> None:
    if options.command == "project":
        _project(options)
    elif options.command == "data":
        from icelib.io import catalogue

        if options.download:
            for folder in catalogue.PUBLIC_FOLDERS:
                catalogue.fetch_public(folder)
        print(catalogue.inventory())
    elif options.command == "results":
        from icelib.reports.results import write_results

        write_results(options.runs, options.out)
    elif options.command == "figures":
        from icelib.reports.gallery import draw_gallery

        draw_gallery(options.out, options.runs, options.preset, options.source)
    else:
        with _client(options.scheduler) as client:
            _study(options, client)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    logger, handler = logging.getLogger("icelib"), logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            _run(options)
    except (ValueError, OSError, RuntimeError) as error:
        print("icelib:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("icelib: stopped; run the same command to resume.", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)
    return 0
