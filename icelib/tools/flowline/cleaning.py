"""From a table as its user gave it to the data that a method may learn from, with a word on all that was changed."""

import logging
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from icelib.io.columns import bed_under
from icelib.io.fills import describe_stretches, is_fill
from icelib.problem.observations import QUANTITIES
from icelib.support.fingerprints import digest
from icelib.support.profiles import fill_gaps, median_of_known
from icelib.tools.flowline import screening
from icelib.tools.flowline.screening import SLOW_ICE, find_end

SPARSE = 0.25  # a year with less than this fraction of the best year's coverage is left out

ADDED = ("row", "ice_rows", "ground", "set_aside_surface", "set_aside_speed", "set_aside_bed", "mapped_surface")
LISTED = 4  # profiles whose screened values a warning names


def _dated(line: xr.Dataset) -> xr.Dataset:
    """Give an undated series the middle year of the other, or year 0 if neither has a date."""
    undated = [name for name in QUANTITIES if "year" not in line[name].dims]
    if len(undated) == len(QUANTITIES):
        line = line.drop_dims("year", errors="ignore").assign_coords(year=[0])
    middle = line.year.values[len(line.year) // 2]
    series = {name: line[name].where(line.year == middle) for name in undated}
    return line.assign(series).transpose("year", "distance", ...).assign_attrs(undated=" and ".join(undated))


def _downhill(line: xr.Dataset) -> xr.Dataset:
    """The rows from inland to the sea, at increasing distances. `row` keeps their first order."""
    given = line.distance.values
    if len(given) < 10:
        raise ValueError(f"The flowline has {len(given)} rows; give at least 10.")
    if not ((np.diff(given) > 0).all() or (np.diff(given) < 0).all()):
        raise ValueError("The flowline's distances do not run one way; sort it by distance.")
    line = line.assign_coords(row=("distance", np.arange(len(given))))
    surface = median_of_known(
        np.array([np.where(screening.fills(row, "surface"), np.nan, row) for row in line.surface.values])
    )
    moving = np.flatnonzero((abs(line.speed) > SLOW_ICE).any("year").values)
    if len(moving) > len(given) / 4:  # past the ice may lie a fjord's far wall
        surface = surface[moving[0] : moving[-1] + 1]
    thirds = np.array_split(surface[np.isfinite(surface)], 3)
    turned = all(map(len, thirds)) and np.median(thirds[0]) < np.median(thirds[-1])
    if turned:
        line = line.isel(distance=slice(None, None, -1))
        if line.speed.median() < 0:  # a component along the line as it was drawn
            line["speed"] = -line.speed
    distance = line.distance.values
    if distance[0] > distance[-1]:
        distance = distance[0] + distance[-1] - distance
    return line.assign_coords(distance=distance).assign_attrs(turned=int(turned))


def cleaned(flowline: xr.Dataset, screen: bool = True) -> xr.Dataset:
    """The flowline downhill, with no value beyond each year's `ice_rows`. `set_aside_*` hold what was screened."""
    line = _downhill(_dated(flowline))
    if line.speed.median() < 0:
        raise ValueError("Speeds must be positive toward the sea, and most are negative; check their sign.")
    series = {name: line[name].values.astype(float) for name in QUANTITIES}
    bed = line.bed.values.astype(float) if "bed" in line else np.full(len(line.distance), np.nan)
    coded = {name: np.array([screening.fills(row, name) for row in series[name]]) for name in QUANTITIES}
    usual = median_of_known(np.where(coded["surface"], np.nan, series["surface"]))
    if "thickness" in line:  # under the surface of these years alone, so that no withheld one leaks in
        bed = np.where(line.thickness.notnull(), bed_under(usual, line), bed)
    wrong_picks = screening.wrong_picks(bed, usual) & screen
    line["set_aside_bed"] = ("distance", np.where(wrong_picks, bed, np.nan))
    line["bed"] = ("distance", bed := np.where(wrong_picks, np.nan, bed))

    # Zeros are kept while the end is sought: there they are the sea's height, or the speed of bare ground.
    surfaces, speeds = (np.where(coded[name] & (series[name] != 0), np.nan, series[name]) for name in QUANTITIES)
    usual_speed = median_of_known(speeds)
    ends = [
        find_end(line.distance.values, surface, usual_speed, bed) if np.isfinite(surface).any() else None
        for surface in surfaces
    ]
    del surfaces, speeds
    rows = fill_gaps(np.array([end.rows if end else np.nan for end in ends]), len(bed)).round().astype(int)
    beyond = np.arange(len(bed)) >= rows[:, None]
    kind = next((end.beyond for end in ends[::-1] if end and end.beyond), "")
    line["ground"] = ("distance", np.where(beyond.all(axis=0) & (kind == "ground"), usual, np.nan))
    for name, values in series.items():
        values[beyond] = np.nan
        wrong = coded[name] & ~beyond & screen
        if screen:
            wrong |= screening.outliers(np.where(wrong, np.nan, values), name)
        line[f"set_aside_{name}"] = (("year", "distance"), np.where(wrong, values, np.nan).astype(np.float32))
        values[wrong] = np.nan
        line[name] = (("year", "distance"), values)
    for name in ("accumulation", "basal_melt", "dhdt", "width", "surface_error", "speed_error", "bed_error"):
        if screen and name in line:
            line[name] = line[name].where(~is_fill(line[name].values))
    for name in QUANTITIES:
        if screen and (error := line.get(f"{name}_error")) is not None:  # an error as large as any value is a fill
            line[error.name] = error.where(error < max(np.nanmax(series[name], initial=0), 100))
    return line.assign(ice_rows=("year", rows)).assign_attrs(beyond=kind)


def _before(line: xr.Dataset, holdout: int) -> xr.Dataset:
    years = line.year.values if "year" in line.dims else np.array([])
    if len(years) < 2:
        raise ValueError(f"Withholding {holdout} needs data for it and for an earlier year; leave out the holdout.")
    if holdout not in years:
        raise ValueError(
            f"There are no data for {holdout} to withhold; choose one of {', '.join(map(str, years[1:]))}."
        )
    if holdout == years[0]:
        raise ValueError(f"Withholding {holdout} leaves no earlier year to learn from; choose a later one.")
    return line.sel(year=years[years < holdout])


def firn_air(flowline: xr.Dataset, firn: float | None) -> float:
    """The air (m) that the user gave, or else the table."""
    return float(flowline.attrs.get("firn_air", 0.0)) if firn is None else firn


def training_data(
    flowline: xr.Dataset,
    holdout: int | None,
    firn: float,
    leave_out: Mapping[str, Iterable[int]] | None,
    screen: bool = True,
) -> xr.Dataset:
    """The `cleaned` flowline without its references, the withheld year and all after it, or the years left out."""
    for name in QUANTITIES:
        if name not in flowline:
            raise ValueError(f"The flowline has no {name}; add it.")
    if not 0 <= firn < 200:
        raise ValueError(f"firn is {firn}; give the firn air content in metres, such as 20.")
    line = flowline.drop_vars([name for name in flowline.data_vars if str(name).endswith("_reference")])
    line = line.sortby("year") if "year" in line.dims else line
    line = line if holdout is None else _before(line, holdout)
    for name, dropped in (leave_out or {}).items():
        if name not in QUANTITIES:
            raise ValueError(f"Years can be left out of surface or speed, not of {name!r}.")
        if "year" in line[name].dims:
            line[name] = line[name].where(~line.year.isin(list(dropped)))
    line = cleaned(line, screen)
    line["surface"] = line.surface - firn
    sparse_years = []
    for name, least in zip(QUANTITIES, (5, 2), strict=True):
        counts = (line[name].notnull() & line.surface.notnull().any("year")).sum("distance")
        if counts.max() < least:
            raise ValueError(
                f"The {name} has under {least} values in every training year; add data or withhold a later year."
            )
        sparse = (counts < SPARSE * counts.max()) & line[name].notnull().any("distance")
        if sparse.any():
            sparse_years.append(f"the {name} of {', '.join(map(str, line.year.values[sparse]))}")
            line[name] = line[name].where(~sparse)
    _check_values(line)
    seen = line.year.values[(line.surface.notnull() | line.speed.notnull()).any("distance")]
    years = np.arange(min(seen[0], seen[-1] - 1), seen[-1] + 1)
    rows = np.interp(years, line.year, line.ice_rows).round().astype(int)
    line = line.reindex(year=years).assign(ice_rows=("year", rows))
    return line.assign_attrs(too_sparse=" and ".join(sparse_years))


def _check_values(line: xr.Dataset) -> None:
    distance = line.distance.values
    surface = line.surface.max("year")
    buried = (surface + screening.LIMITS["surface"].against_years <= line.bed).values
    if buried.any():
        raise ValueError(
            f"The surface is below the bed at {buried.sum()} picks, first at {distance[buried][0]:g} m. If the column "
            "holds depths, make them negative; if it holds the ice's thickness, name it thickness."
        )
    if not line.speed.median() > 0:
        raise ValueError("Speeds must be positive toward the sea, and most are zero; leave gaps empty.")
    if abs(line.speed).max() > 1e5:
        raise ValueError("Some speeds pass 100 km/yr; give their unit in the header, or let the screening take them.")
    thickness = np.nan_to_num((surface - line.bed).mean().item(), nan=100.0)
    if distance[-1] - distance[0] < 2 * thickness:
        raise ValueError(
            f"The line is only {distance[-1] - distance[0]:g} m long; if that is km, name the column distance_km."
        )
    for name in ("width", "bed_error", "surface_error", "speed_error"):
        if name in line and ((line[name] <= 0) if name == "width" else (line[name] < 0)).any():
            raise ValueError(f"{name} must be positive; leave unknown values empty.")
    if "grounded" in line and (abs(line.grounded - 0.5) > 0.5).any():
        raise ValueError("grounded has values other than 0 and 1; turn a product's mask codes into 1 for grounded ice.")
    if "accumulation" in line and abs(line.accumulation).max() > 50:
        raise ValueError("The accumulation passes 50 m of ice a year; if it is in mm w.e./yr, say so in the header.")


def fingerprint(line: xr.Dataset) -> str:
    """A short digest of the training data."""
    names = [name for name in map(str, line.variables) if name not in ADDED and line[name].dtype.kind in "fiub"]
    return digest({name: np.nan_to_num(line[name].values, nan=np.inf, posinf=np.inf) for name in names})


def set_aside(line: xr.Dataset, flowline: xr.Dataset) -> str:
    """What the screening took from a `cleaned` line, by year and by the user's own distances."""
    distance = flowline.distance.values[line.row.values]
    places = []
    for name in QUANTITIES:
        for year, values in zip(line.year.values, line[f"set_aside_{name}"].values, strict=True):
            if np.isfinite(values).any():
                when = "" if name in line.attrs["undated"] else f" of {year}"
                places.append(f"the {name}{when} at {describe_stretches(np.isfinite(values), distance)}")
    if line.set_aside_bed.notnull().any():
        places.append(f"the bed at {describe_stretches(line.set_aside_bed.notnull().values, distance)}")
    return "; ".join(places)


def announce(line: xr.Dataset, flowline: xr.Dataset) -> list[str]:
    """Warn of each thing that `training_data` did to the user's flowline, and return the sentences."""
    notes = []
    if line.attrs["turned"]:
        notes.append(
            "The surface rises along the line, so it was drawn upstream from the terminus. It is modelled in reverse; "
            "results are in your order."
        )
    if places := set_aside(line, flowline):
        if places.count("; ") >= LISTED:
            count = sum(line[f"set_aside_{name}"].count().item() for name in (*QUANTITIES, "bed"))
            places = f"{count} values, which the report and the result's set_aside attribute list"
        notes.append(f"Set aside as fill values or outliers: {places}. To keep them, use screen=False or --no-screen.")
    if line.attrs["beyond"]:
        ends = flowline.distance.values[line.row.values][line.ice_rows.values[[0, -1]] - 1] / 1e3
        where = f"{ends[0]:.1f} km" + (f" at first and {ends[1]:.1f} km at last" if ends[0] != ends[1] else "")
        end, rest = ("front", "open water") if line.attrs["beyond"] == "water" else ("terminus", "ice-free ground")
        notes.append(f"The {end} is at {where}, with {rest} beyond it. The ice is modelled up to there.")
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if sparse := line.attrs["too_sparse"]:  # which is usual in early years, and so no warning
        notes.append(f"Left out as too sparse: {sparse}.")
        logging.getLogger("icelib").info(notes[-1])
    return notes
