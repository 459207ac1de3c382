"""Put what `estimate` drew for a table's problem back on the table's own rows."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage

from icelib.flowline.observations import Survey
from icelib.flowline.result import BY_DRAW, as_given, state_on_rows
from icelib.flowline.state import State
from icelib.plots.display import shown
from icelib.problem import SPEED, SURFACE, Problem
from icelib.problem.priors import condition_bed, fit_covariance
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
        kriged = generator(seed, Stream.FORECAST).multivariate_normal(
            mean, covariance, len(bed), method="eigh", check_valid="ignore"
        )
        beds = kriged.copy()
        beds[:, :nodes] = bed
        if (basis := problem.basis_of("bed")) is not None:
            departures = (kriged - mean)[:, :nodes]
            smooth = ndimage.gaussian_filter1d(departures, RESOLVED * basis.gap / self.survey.spacing, mode="nearest")
            beds[:, :nodes] += departures - smooth
        return beds

    def on_rows(self, problem: Problem, draws: xr.Dataset) -> xr.Dataset:
        survey = self.survey
        if not np.array_equal(problem.glacier.distance, survey.distance):
            warnings.warn("The problem has left its table's grid, so the draws stay on the model's.", stacklevel=3)
            return draws
        glacier = problem.realise(draws.coefficients.values).replace(thickness=draws.thickness.values)
        glacier = continued(glacier, problem.advance(glacier, 0, year=len(problem.years) - 1))
        members = glacier.thickness.shape
        fields = {name: np.broadcast_to(getattr(glacier, name), members) for name in ("bed", "friction", "width")}
        # `state_on_rows` takes one stiffness for each member. A profile of it is added below.
        glacier = glacier.replace(
            **fields, stiffness=np.broadcast_to(glacier.stiffness, members).mean(1, keepdims=True)
        )
        beds = self._whole_bed(problem, glacier.bed, draws.attrs["seed"])
        state = State(glacier, beds, np.zeros(0, bool), {})
        detail = survey.row_means[SURFACE] - joined(survey.surface, survey.distance, survey.rows)
        result = state_on_rows(survey, state, np.nan_to_num(detail), int(self.line.ice_rows.max()))

        def at_rows(values: np.ndarray) -> np.ndarray:
            return joined(values, survey.distance, survey.rows)

        result["width"] = (BY_DRAW, at_rows(glacier.width))
        result["modelled_speed"] = (BY_DRAW, np.where(result.has_ice, at_rows(glacier.velocity), np.nan))
        result["coefficients"] = draws.coefficients.reset_coords(drop=True)
        for basis in problem.bases:
            if basis.label not in OF_THE_STATE and not (basis.count == 1 and basis.label in result):
                result[basis.label] = (BY_DRAW, at_rows(draws[basis.label].values))
        if glacier.sliding is not None:
            height = (result.thickness + np.minimum(result.bed, 0) / glacier.density_ratio).clip(0).values
            stress = glacier.sliding(np.abs(result.modelled_speed.values), result.friction.values, height)
            result["basal_stress"] = (BY_DRAW, np.where(height > 0, stress, 0))
        for name, values in draws.coords.items():
            if values.ndim > 1:
                result.coords[name] = (values.dims, at_rows(values.values))
            elif name in ("year", "statistic"):
                result.coords[name] = values.values

        result = as_given(result, self.line, self.flowline, self.firn)
        checks = self.checks + from_json(draws.attrs["checks"])
        observed = survey.means[SPEED]
        misses = (glacier.velocity - observed)[:, survey.grounded]
        result.attrs |= draws.attrs | verdicts(checks) | {"checks": as_json(checks), "notes": "\n".join(self.notes)}
        result.attrs |= {"firn": self.firn, "inflow_trend": float(np.mean(glacier.inflow_trend))}
        result.attrs["speed_misfit"] = float(np.nanmedian(np.abs(misses) / observed[survey.grounded]))
        own = {"sliding": glacier.sliding, "forcing": problem.forcing, "simulator": problem.simulator}
        result.attrs["own_physics"] = ", ".join(
            f"{part} {name_of_function(each)}" for part, each in own.items() if each
        )
        return shown(result)
