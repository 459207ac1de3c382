"""The commands' flags."""

import argparse
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import icelib

SOURCES = ("sample", "itslive", "official", "synthetic")  # of Thwaites


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:  # type: ignore[override]
        # argparse would take a start like -1591000,-188000 for a flag.
        words = [str(word) for word in (sys.argv[1:] if args is None else args)]
        words.sort(key=lambda word: word != "--debug")
        for flag in {"--start", "--bounds"} & set(words[:-1]):
            at = words.index(flag)
            words[at : at + 2] = ["=".join(words[at : at + 2])]
        return super().parse_args(words, namespace)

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


def _numbers(count: int) -> Callable[[str], tuple[float, ...]]:
    def numbers(text: str) -> tuple[float, ...]:
        with suppress(ValueError):
            if len(values := tuple(map(float, text.split(",")))) == count:
                return values
        raise argparse.ArgumentTypeError(f"give {count} numbers, written like -1591000,-188000")

    return numbers


def _study_flags(preset: str) -> _Parser:
    study = _Parser(add_help=False)
    study.add_argument("--preset", choices=("smoke", "quick", "full"), default=preset, help=f"size (default: {preset})")
    study.add_argument("--seed", type=_seed, default=0)
    study.add_argument("--out", type=Path, required=True, metavar="DIR", help="run folder; a rerun resumes in it")
    study.add_argument("--scheduler", metavar="ADDRESS", help="dask scheduler to use instead of threads")
    return study


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.rpartition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError("write it like velocity=m/day or dem.tif=2012")
    return key, value


def _dating(text: str) -> tuple[str, int | None]:
    key, year = _assignment(text)
    if not re.fullmatch(r"\d{4}|none", year):
        raise argparse.ArgumentTypeError("write it like dem.tif=2012 or surface=none")
    return key, None if year == "none" else int(year)


def _layer_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A grid is FILE or FILE:VARIABLE. A layer that is not given is sought in the surface's file."
    for name in ("vx", "vy", "surface", "picks", "accumulation", "dhdt", "grounded"):
        parser.add_argument(f"--{name}", nargs="+", action="extend", metavar="FILE")
    parser.add_argument("--outline", metavar="FILE", help="of the ice: a mask, or polygons")
    parser.add_argument("--geoid", type=_number_or_file, metavar="M_OR_FILE", help="its height above the ellipsoid")
    parser.add_argument("--firn", type=_number_or_file, metavar="M_OR_FILE", help="air to take out of the ice")
    guesses = parser.add_argument_group("in place of what the files say")
    guesses.add_argument("--surface-datum", choices=("geoid", "ellipsoid"))
    guesses.add_argument("--picks-datum", choices=("geoid", "ellipsoid"))
    guesses.add_argument("--picks-kind", choices=("bed", "thickness"), help="what a raster of picks holds")
    guesses.add_argument("--crs", help="the projection of grids that record none")
    guesses.add_argument("--picks-crs", help="of the picks' x and y (default: the velocity's)")
    guesses.add_argument(
        "--units", type=_assignment, action="append", metavar="LAYER=UNIT", help="as in velocity=m/day"
    )
    guesses.add_argument(
        "--year", dest="years", type=_dating, action="append", metavar="LAYER=YEAR", help="as in dem.tif=2012"
    )


def _add_flowline(build: argparse.ArgumentParser) -> None:
    where = build.add_mutually_exclusive_group(required=True)
    where.add_argument("--start", type=_numbers(2), metavar="X,Y", help="trace from here, in the velocity's projection")
    where.add_argument("--line", dest="start", type=Path, metavar="FILE", help="follow this drawn line instead")
    build.add_argument("--lonlat", action="store_true", help="the start is LON,LAT")
    build.add_argument("--speed", nargs="+", action="extend", metavar="FILE", help="for --line, in place of vx and vy")
    _layer_flags(build)
    build.add_argument("--spacing", type=float, default=250.0, metavar="M", help="between rows (default: 250)")
    build.add_argument("--length", type=float, metavar="M", help="stop this far downstream")
    build.add_argument("--upstream", type=float, default=0.0, metavar="M", help="also trace this far upstream")
    build.add_argument("--past-front", dest="to_front", action="store_false", help="keep open water and bare ground")
    build.add_argument("--pick-radius", type=float, default=300.0, metavar="M", help="from the line (default: 300)")
    build.add_argument("--out", type=Path, required=True, metavar="TABLE")


def _add_map(bed: argparse.ArgumentParser) -> None:
    bed.add_argument("source", nargs="?", metavar="FILE", help="one file that holds the surface and the velocity")
    _layer_flags(bed)
    bed.add_argument("--bounds", type=_numbers(4), metavar="LEFT,BOTTOM,RIGHT,TOP", help="default: around the radar")
    bed.add_argument("--spacing", type=float, metavar="M", help="of the cells (default: 3/4 of the thickness)")
    bed.add_argument("--draws", type=int, default=100)
    bed.add_argument("--seed", type=_seed, default=0)
    bed.add_argument("--out", type=Path, required=True, metavar="DIR")


def _number_or_file(text: str) -> float | str:
    return float(text) if re.fullmatch(r"[-+]?[\d.]+", text) else text


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="icelib", description="Infer the bed and friction under a glacier from its surface.")
    parser.add_argument("--version", action="version", version=icelib.__version__)
    parser.add_argument("--debug", action="store_true", help="show a failure's traceback; it may stand anywhere")
    commands = parser.add_subparsers(dest="command", required=True)

    study = _study_flags("quick")
    screening = _Parser(add_help=False)
    screening.add_argument("--no-screen", dest="screen", action="store_false", help="keep fill values and outliers")
    mapped = _Parser(add_help=False, parents=[screening])
    mapped.add_argument("--bed-map", type=Path, metavar="DIR", help="take the bed from this run of icelib map")

    table = _Parser(add_help=False)
    table.add_argument("table", type=Path)
    table.add_argument("--firn", type=float, metavar="M", help="firn air to subtract from the surface")
    table.add_argument("--crs", help="the projection of the table's x and y, such as EPSG:3413")

    ice = _Parser(add_help=False)
    ice.add_argument("--stiffness", type=float, metavar="B", help="MPa yr^(1/3) (default: inferred; paper's path 0.6)")
    ice.add_argument("--channel-width", type=float, metavar="M", help="include the drag of margins this far apart")

    flowline = _Parser(add_help=False, parents=[mapped, ice])
    flowline.add_argument("--path", choices=("balanced", "paper"), default="balanced", help="ours, or the paper's")
    flowline.add_argument("--refine", type=int, default=1, metavar="N", help="make the model's grid N times finer")
    flowline.add_argument("--sliding", choices=("weertman", "coulomb", "linear"), default="weertman")
    flowline.add_argument(
        "--weakening-height",
        type=float,
        metavar="M",
        help="above flotation, at which friction halves (default: 20 to 130)",
    )
    flowline.add_argument(
        "--leave-out", type=_years, action="append", default=[], metavar="SERIES:YEARS", help="as in speed:2010-2012"
    )

    infer = commands.add_parser(
        "infer", parents=[table, mapped, ice], help="infer a table's bed and friction, in seconds"
    )
    infer.add_argument("--seed", type=_seed, default=0)
    infer.add_argument("--draws", type=int, default=1000)
    infer.add_argument("--weights", type=Path, metavar="FILE", help="from pretrain, in place of the shipped ones")
    infer.add_argument("--out", type=Path, required=True, metavar="DIR")

    _add_flowline(
        commands.add_parser("flowline", parents=[screening], help="make a table from rasters and radar points")
    )

    _add_map(commands.add_parser("map", parents=[screening], help="map the bed from all the radar"))

    example = commands.add_parser("example", help="write a synthetic table, and infer its bed")
    example.add_argument("--out", type=Path, required=True, metavar="DIR")

    commands.add_parser("pretrain", parents=[_study_flags("full")], help="remake the shipped network")

    osse = commands.add_parser("osse", parents=[study], help="run the paper's synthetic experiment")
    osse.add_argument("--protocol", choices=("published", "blind", "altimetry"), default="published")
    osse.add_argument("--paper-cnn", action="store_true", help="also train the paper's network, for the same CPU time")

    calibrate = commands.add_parser("calibrate", parents=[table, study, flowline], help="calibrate a flowline table")
    calibrate.add_argument(
        "--holdout", type=int, metavar="YEAR", help="withhold this year and later ones, and forecast them"
    )

    thwaites = commands.add_parser("thwaites", parents=[study, flowline], help="trace and calibrate Thwaites Glacier")
    thwaites.add_argument("--source", choices=SOURCES, default="sample", help="itslive is the paper's own series")
    thwaites.add_argument("--first-year", type=int, metavar="YEAR", help="of itslive, from 2000 (default: 2010)")
    thwaites.add_argument("--holdout", type=int, metavar="YEAR", help="the first to withhold (default: the last)")
    thwaites.add_argument("--surface-datum", choices=("geoid", "ellipsoid"), help="of the official surface product")

    project = commands.add_parser("project", help="run a calibrated glacier into the future")
    project.add_argument("run", type=Path, metavar="DIR", help="a calibration's run folder")
    project.add_argument("--years", type=int, default=50)
    project.add_argument("--melt-factor", type=float, default=1.0, metavar="F", help="times the calibrated melt")
    project.add_argument("--melt", type=float, metavar="M_PER_YEAR", help="one melt, in place of the calibrated one")
    project.add_argument("--members", type=int, default=1000, help="most draws to run")
    project.add_argument("--seed", type=_seed, default=0)
    project.add_argument("--band-width", type=float, metavar="M", help="at the grounding line, to give the sea level")

    notebooks = commands.add_parser("notebooks", help="copy the notebooks to a folder, and open JupyterLab")
    notebooks.add_argument("folder", type=Path, metavar="DIR", help="files that are there already are left alone")
    notebooks.add_argument("--no-lab", dest="lab", action="store_false", help="only copy them")
    notebooks.add_argument(
        "--no-solutions", dest="solutions", action="store_false", help="leave out the exercises' solutions, for a class"
    )

    data = commands.add_parser("data", help="list the data products and which are present")
    data.add_argument("--download", action="store_true", help="fetch every public set")

    figures = commands.add_parser("figures", help="redraw the paper's figures and tables")
    figures.add_argument("--only", nargs="+", metavar="NAME", help="such as 4 14 S1 table_1 (default: all)")
    figures.add_argument("--preset", choices=("smoke", "quick", "full"), default="quick")
    figures.add_argument("--source", choices=SOURCES, default="itslive")
    figures.add_argument("--runs", type=Path, default=Path("runs"), metavar="DIR", help="where the runs are kept")
    figures.add_argument("--out", type=Path, required=True, metavar="DIR")
    return parser
