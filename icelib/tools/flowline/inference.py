"""`infer` and `calibrate`: check the request, claim a run folder, and take the table through the other modules."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from icelib.plots.html import with_figure_in_jupyter
from icelib.problem.observations import QUANTITIES, SURFACE
from icelib.support.checks import as_attributes, warn_of_failed, whole_number
from icelib.support.fingerprints import digest
from icelib.support.folder import load_posterior, provenance, run_folder
from icelib.support.presets import Preset, get_preset
from icelib.support.profiles import interpolate
from icelib.support.storage import save_dataset
from icelib.tools.flowline.change.calibration import calibrate_change
from icelib.tools.flowline.checks import checks_of, enough_surfaces
from icelib.tools.flowline.cleaning import announce, fingerprint, firn_air, set_aside, training_data
from icelib.tools.flowline.grounded import draw_grounded
from icelib.tools.flowline.observations import FEWEST_NODES, MOST_STATE_NODES, Survey, with_bed_map
from icelib.tools.flowline.paper import calibrate_as_published
from icelib.tools.flowline.result import as_given, state_on_rows, with_glacier
from icelib.tools.flowline.scoring import withheld_data
from icelib.tools.flowline.settings import CalibrationSettings, Settings, affordable
from icelib.tools.flowline.state import held_back, started, whole_glacier
from icelib.tools.pretrained.network import Pretrained, shipped, weights_file

REVISION = 7  # of the methods; pieces of a run from another revision are never resumed
MOST_DRAWS = 20_000  # which take about 4 GB on a long line
DESCRIBING = ("crs", "title", "bed_picks", "width_units", "synthetic")  # a table's attributes that reach its result
LONGEST_LEAD = 30  # years; later withheld ones are not forecast


def _digest(weights: str | Path | None) -> str:
    return digest(weights_file(weights).read_bytes())


def method() -> str:
    """Names the code and the shipped weights that made a run's pieces."""
    return f"revision {REVISION}, weights {_digest(None)}"


def _run_settings(study: str, line: xr.Dataset, settings: Settings) -> dict[str, Any]:
    """What a run folder may not differ in."""
    return {"study": study, "synthetic": bool(line.attrs.get("synthetic")), "data": fingerprint(line)} | asdict(
        settings
    )


def _described(result: xr.Dataset, line: xr.Dataset, flowline: xr.Dataset, settings: Settings) -> xr.Dataset:
    """A result in the user's own order, with its settings and its checks."""
    result = as_given(result, line, flowline, settings.firn).assign_attrs(
        settings.attributes,
        set_aside=set_aside(line, flowline),
        synthetic=int(bool(flowline.attrs.get("synthetic"))),
        revision=REVISION,
    )
    return result.assign_attrs(as_attributes(checks_of(result)))


def _conclude(result: xr.Dataset, flowline: xr.Dataset, folder: Path | None) -> None:
    withheld = withheld_data(result, flowline)
    for caution in result.attrs["warning"].splitlines() + withheld.notes:
        warnings.warn(caution, stacklevel=3)
    if folder is not None:
        from icelib.tools.flowline.report import write_run  # loads matplotlib

        write_run(folder, result, flowline, withheld)


def infer(
    flowline: xr.Dataset,
    *,
    firn: float | None = None,
    draws: int = 1000,
    seed: int = 0,
    stiffness: float | None = None,
    channel_width: float | None = None,
    screen: bool = True,
    weights: str | Path | None = None,
    bed_map: xr.Dataset | str | Path | None = None,
    out: str | Path | None = None,
) -> xr.Dataset:
    """Infer the bed and the friction from a flowline's mean surface and speed, and from any picks, in about a second.

    Parameters
    ----------
    flowline
        From `read_flowline` or `build_flowline`. Heights are above the geoid. One surface and one speed are enough;
        picks, a traced `width`, `accumulation` and `dhdt` each sharpen the answer.
    firn
        Firn air content to subtract from the surface, m. By default the flowline's `firn_air` attribute, or none.
    draws
        How many to return. A table of over 8,000 rows gets fewer in proportion.
    seed
        Sets all the random numbers.
    stiffness
        B, MPa yr^(1/3). By default it is inferred. It moves the friction, and not the bed.
    channel_width
        Distance between the margins, m, to take their drag on grounded ice out of the friction.
    screen
        Set aside fill values and outliers, with a warning that says where.
    weights
        What `icelib pretrain` wrote, to use in place of the shipped network.
    bed_map
        What `map_bed` returned, or its folder. Each member's bed is then one of its draws, taken in turn.
    out
        A folder for the draws, a summary table, the scores, the figures and `report.html`.

    Returns
    -------
    xarray.Dataset
        Draws by (member, distance) on the flowline's own rows: `bed` (m), `thickness` (m) under the mean surface,
        `friction` and `basal_stress` (MPa). The last two include the drag of the margins, which a flowline cannot
        tell from the bed's. docs/api.md lists the rest.

    Warns
    -----
    UserWarning
        Of data that were set aside, and of each check that fails.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> icelib.infer(line, draws=50).bed.dims
    ('member', 'distance')
    """
    draws = whole_number("draws", draws, 1)
    if draws > MOST_DRAWS:
        raise ValueError(f"Give at least 1 draw, and at most {MOST_DRAWS:,}; found {draws:,}.")
    settings = Settings("infer", firn_air(flowline, firn), seed, stiffness, channel_width)
    line = training_data(flowline, None, settings.firn, None, screen)
    line = line if bed_map is None else with_bed_map(line, bed_map)
    survey = Survey.for_network(line, MOST_STATE_NODES)
    recorded = _run_settings("infer", line, settings) | {"draws": draws, "weights": weights and _digest(weights)}
    with run_folder(out, recorded | {"method": method()}) as folder:
        notes = "\n".join(announce(line, flowline))
        network = shipped() if weights is None else Pretrained.load(weights)
        drawn = draw_grounded(survey, network, affordable(draws, len(survey.rows)), seed, stiffness)
        state = held_back(whole_glacier(survey, drawn, seed, settings.margins_apart), survey)

        detail = survey.row_means[SURFACE] - interpolate(survey.surface, survey.distance, survey.rows)
        result = state_on_rows(survey, state, np.nan_to_num(detail), int(line.ice_rows.max()))
        result = with_glacier(result, started(state.glacier, survey.surface_rate))
        result.attrs |= provenance([flowline, bed_map, weights], recorded | {"screen": screen})
        result = result.assign_attrs(
            starts_steady=int(survey.lacks_rate), screen=int(screen), notes=notes, weights=_digest(weights)
        )
        result = _described(result, line, flowline, settings)
        if out is not None:
            save_dataset(folder / "posterior.nc", result)
        _conclude(result, flowline, None if out is None else folder)
    return with_figure_in_jupyter(result)


def _withheld(flowline: xr.Dataset, holdout: int | None, line: xr.Dataset) -> tuple[int, ...]:
    if holdout is None:
        return ()
    last = max(holdout, int(line.year[-1]) + LONGEST_LEAD)
    return tuple(int(year) for year in np.unique(flowline.year) if holdout <= year <= last)


def _refuse_unsuited(line: xr.Dataset, path: str) -> None:
    if "mapped_bed" in line and path == "paper":
        raise ValueError("The paper's path draws its own bed; leave out the bed map, or take the default path.")
    if line.bed.count() < 2:
        raise ValueError(f"The bed column has {line.bed.count().item()} picks; give at least 2, or use infer.")
    Survey.of(line, FEWEST_NODES)  # refuses a line with no grounded ice


def _calibrated(line: xr.Dataset, settings: CalibrationSettings, folder: Path, client: Any) -> xr.Dataset:
    """Draws and forecasts by either path."""
    if settings.path == "paper":
        warn_of_failed([enough_surfaces(line.surface)])  # now, and not after minutes of training
        result = calibrate_as_published(line, settings, folder, client)
    else:
        result = calibrate_change(line, settings, folder, client)
    for name in map(str, result.data_vars):
        if name.endswith(QUANTITIES) and "distance" in result[name].dims:
            result[name] = result[name].where(result.grounded)
    return result.assign_attrs(last_year=int(line.year[-1]))


def calibrate(
    flowline: xr.Dataset,
    *,
    holdout: int | None = None,
    firn: float | None = None,
    preset: str | Preset = "quick",
    seed: int = 0,
    path: str = "balanced",
    leave_out: Mapping[str, Iterable[int]] | None = None,
    stiffness: float | None = None,
    channel_width: float | None = None,
    sliding: str = "weertman",
    weakening_height: float | None = None,
    refine: int = 1,
    screen: bool = True,
    bed_map: xr.Dataset | str | Path | None = None,
    out: str | Path | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Learn a flowline's forcing and its latest thickness from its yearly surface and speed, and forecast them.

    The default path leaves the bed as `infer` finds it.

    Parameters
    ----------
    flowline
        From `read_flowline`. Heights are above the geoid.
    holdout
        The first year to withhold. It and all later years are forecast.
    firn
        As for `infer`. Forecasts get it back.
    preset
        ``"smoke"``, ``"quick"`` or ``"full"``.
    seed
        Sets all the random numbers.
    path
        ``"balanced"`` starts from the draws of `infer` and learns the forcing from the change.
        ``"paper"`` is the method of Vu et al. To change its assumptions, use `flowline_problem`.
    leave_out
        Years to ignore, such as ``{"speed": [2010, 2011]}``. Very sparse years are always left out.
    stiffness
        B, MPa yr^(1/3). By default it is inferred, or 0.6 on the paper's path. Temperate ice has about 0.25.
    channel_width
        Distance between the margins, m, to take their drag on grounded ice out of the friction.
    sliding
        ``"weertman"``, ``"coulomb"`` (regularised at 300 m/yr) or ``"linear"``. Each is fitted to the same stress, and
        `friction` is always returned as Weertman's coefficient. The law shapes the change and the projections.
    weakening_height
        The height above flotation at which the friction halves, m; zero for no weakening. By default it is drawn from
        20 to 130 m. The data barely constrain it, and projections depend on it strongly.
    refine
        Makes the model's grid so many times finer, to test whether a projection depends on it. By default the nodes
        are 0.4 ice thicknesses apart.
    screen
        Set aside fill values and outliers, with a warning that says where.
    bed_map
        As for `infer`, on the default path.
    out
        A run folder, in which an interrupted run resumes and the scores and figures are left.
    client
        A `dask.distributed.Client` for the simulations and the filters.

    Returns
    -------
    xarray.Dataset
        Draws by (member, distance) on the flowline's own nodes: `bed` (m), `friction`, `width`, `thickness`
        (m) in the last observed year, and `surface` (m) and `speed` (m/yr) in the first withheld one.
        Other methods' draws have names like `prior_bed`. docs/api.md lists the rest.

    Warns
    -----
    UserWarning
        Of data that were set aside, and of each check that fails.

    Examples
    --------
    >>> line = icelib.datasets.example_flowline()  # synthetic
    >>> result = icelib.calibrate(line, holdout=2019, preset="smoke")
    >>> result.forecast_year.values.tolist()
    [2019, 2020]
    """
    firn = firn_air(flowline, firn)
    leave_out = {name: list(years) for name, years in (leave_out or {}).items()}
    line = training_data(flowline, holdout, firn, leave_out, screen)
    line = line if bed_map is None else with_bed_map(line, bed_map)
    settings = CalibrationSettings(
        path=path,
        firn=firn,
        seed=seed,
        stiffness=stiffness,
        channel_width=channel_width,
        preset=get_preset(preset),
        holdout=holdout,
        withheld=_withheld(flowline, holdout, line),
        sliding=sliding,
        weakening_height=weakening_height,
        refine=whole_number("refine", refine, 1),
    )
    _refuse_unsuited(line, path)

    recorded = _run_settings("flowline", line, settings)
    table = {name: flowline.attrs[name] for name in DESCRIBING if name in flowline.attrs}
    record = provenance([flowline, bed_map], recorded | {"leave_out": leave_out, "screen": screen, "table": table})
    with run_folder(out, recorded | {"method": method()}) as folder:
        notes = "\n".join(announce(line, flowline))
        # With the same data but another title or projection, the pieces are used again and the result is made anew.
        result = load_posterior(folder) if (folder / "posterior.nc").exists() else xr.Dataset()
        if result.attrs.get("settings") != record["settings"]:
            result = _calibrated(line, settings, folder, client).assign_attrs(record, notes=notes, screen=int(screen))
            result = _described(result, line, flowline, settings)
            if sliding == "linear":
                result.model_friction.attrs["units"] = "MPa m-1 yr"
            if out is not None:
                save_dataset(folder / "posterior.nc", result)
        _conclude(result, flowline, None if out is None else folder)
    return with_figure_in_jupyter(result)
