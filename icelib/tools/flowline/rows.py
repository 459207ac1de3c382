"""Put what `estimate` drew for a table's problem back on the table's own rows."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from icelib.plots.html import with_figure_in_jupyter
from icelib.problem import SPEED, SURFACE, Problem
from icelib.ssa import Glacier
from icelib.ssa.stepping import continued
from icelib.support.checks import Check, as_attributes, from_json
from icelib.support.fingerprints import name_of_function
from icelib.support.profiles import interpolate
from icelib.tools.flowline.observations import Survey
from icelib.tools.flowline.result import BY_DRAW, as_given, state_on_rows, with_glacier
from icelib.tools.flowline.state import State, at_speed, started

OF_THE_STATE = ("bed", "friction", "thickness", "channel_width")
BY_MEMBER = ("stiffness", "buttressing")


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """A table as its user gave it, and as it was cleaned and put on the model's grid."""

    survey: Survey
    line: xr.Dataset  # from `training_data`
    flowline: xr.Dataset
    firn: float
    checks: list[Check]  # of its columns
    notes: list[str]  # of what was done to it
    prior_beds: np.ndarray  # (member, node) to the end of the table, with all their detail
    needs_start: bool  # whether the draws meet the observed surface, speed and thinning only within their errors

    def as_given(self, distance: np.ndarray) -> np.ndarray:
        return np.interp(distance, self.line.distance.values, self.flowline.distance.values[self.line.row.values])

    def _whole_bed(self, problem: Problem, bed: np.ndarray) -> np.ndarray:
        """Each bed with one of the prior's, which gives it the detail that its basis cannot hold, and all beyond."""
        grounded = self.survey.grounded
        nodes = np.arange(bed.shape[1])
        beds = self.prior_beds[np.arange(len(bed)) % len(self.prior_beds)]
        departures = (beds - self.prior_beds.mean(axis=0))[:, np.minimum(nodes, self.survey.last_grounded)]
        beds[:, grounded] = bed[:, grounded]
        if (basis := problem.basis_of("bed")) is not None:
            resolved = (basis.matrix @ (basis.projector @ departures.T)).T
            beds[:, grounded] += (departures - resolved)[:, grounded]
        return beds

    def _at_rows(self, values: np.ndarray) -> np.ndarray:
        return interpolate(values, self.survey.distance, self.survey.rows)

    def _state(self, problem: Problem, glacier: Glacier) -> xr.Dataset:
        """The variables that `infer` gives, with the width and the speed."""
        survey = self.survey
        shape = glacier.thickness.shape
        fields = {name: np.broadcast_to(getattr(glacier, name), shape) for name in ("bed", "friction", "width")}
        stiffness = np.broadcast_to(glacier.stiffness, shape).mean(axis=1, keepdims=True)
        glacier = glacier.replace(**fields, stiffness=stiffness)
        state = State(glacier, self._whole_bed(problem, glacier.bed), suspect=np.zeros(0), facts={})
        detail = np.nan_to_num(survey.row_means[SURFACE] - self._at_rows(survey.surface))
        result = state_on_rows(survey, state, detail, int(self.line.ice_rows.max()))

        speed = np.where(result.has_ice, self._at_rows(glacier.velocity), np.nan)
        return result.assign(width=(BY_DRAW, self._at_rows(glacier.width)), modelled_speed=(BY_DRAW, speed))

    def _started(self, problem: Problem, glacier: Glacier) -> Glacier:
        """Kriged draws under the observed surface, started as `infer` starts its own. An ice plain might else float."""
        survey = self.survey
        years_on = len(survey.years) - 1 - survey.epoch(SURFACE)
        glacier = problem.filled_to(glacier, survey.surface + years_on * survey.surface_rate)
        glacier, _ = at_speed(glacier, survey.last_grounded, survey.means[SPEED])
        return started(glacier, survey.surface_rate)

    def _attributes(self, problem: Problem, glacier: Glacier, draws: xr.Dataset) -> dict[str, Any]:
        checks = self.checks + from_json(draws.attrs["checks"])
        latest = self.survey.observations[SPEED, -1]
        speed = latest if np.isfinite(latest).any() else self.survey.means[SPEED]
        misses = np.abs(glacier.velocity / speed - 1)[:, self.survey.grounded]
        own = {"forcing": problem.forcing, "simulator": problem.simulator}
        return {
            **draws.attrs,
            **as_attributes(checks),
            "notes": "\n".join(self.notes),
            "firn": self.firn,
            "starts_steady": int((problem.dhdt is not None or self.needs_start) and self.survey.lacks_rate),
            "inflow_trend": float(np.mean(glacier.inflow_trend)),
            "speed_misfit": float(np.nanmedian(misses)),
            "own_physics": ", ".join(f"{part} {name_of_function(each)}" for part, each in own.items() if each),
        }

    def on_rows(self, problem: Problem, draws: xr.Dataset) -> xr.Dataset:
        if not np.array_equal(problem.glacier.distance, self.survey.distance):
            warnings.warn("The problem has left its table's grid, so the draws stay on the model's.", stacklevel=3)
            return draws
        glacier = problem.realise(draws.coefficients.values).replace(thickness=draws.thickness.values)
        last_year = len(problem.years) - 1
        glacier = glacier.after(problem.warm_up + last_year)
        glacier = continued(glacier, problem.advance(glacier, 0, year=last_year))

        has_own_physics = problem.forcing or problem.simulator
        start = self._started(problem, glacier) if self.needs_start and not has_own_physics else glacier
        result = with_glacier(self._state(problem, glacier), start)
        result["coefficients"] = draws.coefficients.reset_coords(drop=True)
        for basis in problem.bases:  # any other unknown
            if basis.label in glacier.parameters:
                result[basis.label] = draws[basis.label].reset_coords(drop=True)
            elif basis.label not in OF_THE_STATE and not (basis.count == 1 and basis.label in BY_MEMBER):
                result[basis.label] = (BY_DRAW, self._at_rows(draws[basis.label].values))
        for name, values in draws.drop_vars(["distance", "field"]).coords.items():  # the checks' predictions
            result.coords[name] = (values.dims, self._at_rows(values.values) if values.ndim > 1 else values.values)
        result = as_given(result, self.line, self.flowline, self.firn)
        return with_figure_in_jupyter(result.assign_attrs(self._attributes(problem, glacier, draws)))
