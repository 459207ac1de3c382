"""Put what `estimate` drew for a table's problem back on the table's own rows."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from icelib.flowline.observations import Survey
from icelib.flowline.result import BY_DRAW, as_given, state_on_rows
from icelib.flowline.state import State
from icelib.plots.display import shown
from icelib.problem import SPEED, SURFACE, Problem
from icelib.problem.priors import condition_bed, fit_covariance
from icelib.scores import height_above_flotation
from icelib.ssa import Glacier
from icelib.ssa.formulas import parameters_of
from icelib.ssa.history import continued
from icelib.support.checks import Check, as_json, from_json, verdicts
from icelib.support.profiles import joined
from icelib.support.randomness import Stream, generator
from icelib.support.words import name_of_function

RESOLVED = 0.4  # spacings of the bed's functions; what smoothing over so many removes, their sum cannot hold
OF_THE_STATE = ("bed", "friction", "thickness", "channel_width")


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """A table as its user gave it, and as it was cleaned and put on the model's grid."""

    survey: Survey
    line: xr.Dataset  # from `training_data`
    flowline: xr.Dataset
    firn: float
    checks: list[Check]  # of its columns
    notes: list[str]  # of what was done to it

    def as_given(self, distance: np.ndarray) -> np.ndarray:
        return np.interp(distance, self.line.distance.values, self.flowline.distance.values[self.line.row.values])

    def _whole_bed(self, problem: Problem, bed: np.ndarray, seed: int) -> np.ndarray:
        """The beds with the detail that their basis cannot hold, and on beyond the ice, from kriging the picks."""
        whole, picks, nodes = self.survey.whole_distance, self.survey.picks, bed.shape[1]
        mean, covariance = condition_bed(whole, picks, fit_covariance(picks, np.ptp(whole)))
        rng = generator(seed, Stream.FORECAST)
        kriged = rng.multivariate_normal(mean, covariance, len(bed), method="eigh", check_valid="ignore")
        beds = kriged.copy()
        beds[:, :nodes] = bed
        if (basis := problem.basis_of("bed")) is not None:
            departures = (kriged - mean)[:, :nodes]
            smooth = ndimage.gaussian_filter1d(departures, RESOLVED * basis.gap / self.survey.spacing, mode="nearest")
            beds[:, :nodes] += departures - smooth
        return beds

    def _at_rows(self, values: np.ndarray) -> np.ndarray:
        return joined(values, self.survey.distance, self.survey.rows)

    def _state(self, problem: Problem, glacier: Glacier, seed: int) -> xr.Dataset:
        """The variables that `infer` gives, with the width and the speed."""
        survey, shape = self.survey, glacier.thickness.shape
        fields = {name: np.broadcast_to(getattr(glacier, name), shape) for name in ("bed", "friction", "width")}
        stiffness = np.broadcast_to(glacier.stiffness, shape).mean(axis=1, keepdims=True)
        glacier = glacier.replace(**fields, stiffness=stiffness)
        state = State(glacier, self._whole_bed(problem, glacier.bed, seed), suspect=np.zeros(0, bool), facts={})
        detail = np.nan_to_num(survey.row_means[SURFACE] - self._at_rows(survey.surface))
        result = state_on_rows(survey, state, detail, int(self.line.ice_rows.max()))

        speed = np.where(result.has_ice, self._at_rows(glacier.velocity), np.nan)
        if glacier.sliding is not None:
            height = height_above_flotation(result.thickness, result.bed, glacier.density_ratio).values
            named = {name: glacier.parameters[name] for name in parameters_of(glacier.sliding, glacier.parameters)}
            stress = glacier.sliding(np.abs(speed), result.friction.values.copy(), height.clip(0), **named)
            result["basal_stress"] = (BY_DRAW, np.where(height > 0, stress, 0))
        return result.assign(width=(BY_DRAW, self._at_rows(glacier.width)), modelled_speed=(BY_DRAW, speed))

    def _attributes(self, problem: Problem, glacier: Glacier, draws: xr.Dataset) -> dict[str, Any]:
        checks = self.checks + from_json(draws.attrs["checks"])
        misses = np.abs(glacier.velocity / self.survey.means[SPEED] - 1)[:, self.survey.grounded]
        own = {"sliding law": glacier.sliding, "forcing": problem.forcing, "simulator": problem.simulator}
        return {
            **draws.attrs,
            **verdicts(checks),
            "checks": as_json(checks),
            "notes": "\n".join(self.notes),
            "firn": self.firn,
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

        result = self._state(problem, glacier, draws.attrs["seed"])
        result["coefficients"] = draws.coefficients.reset_coords(drop=True)
        for basis in problem.bases:  # any other unknown
            if basis.label in glacier.parameters:
                result[basis.label] = draws[basis.label].reset_coords(drop=True)
            elif basis.label not in OF_THE_STATE and not (basis.count == 1 and basis.label in result):
                result[basis.label] = (BY_DRAW, self._at_rows(draws[basis.label].values))
        for name, values in draws.drop_vars(["distance", "field"]).coords.items():  # the checks' predictions
            result.coords[name] = (values.dims, self._at_rows(values.values) if values.ndim > 1 else values.values)
        result = as_given(result, self.line, self.flowline, self.firn)
        return shown(result.assign_attrs(self._attributes(problem, glacier, draws)))
