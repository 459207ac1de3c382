"""The state of a flowline, as the shipped network infers it from the mean surface, the mean speed and the picks."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from icelib.flowline import balance, shelf
from icelib.flowline.series import binned, filled, mean_of_known, median_of_known, resampled, smoothed
from icelib.flowline.survey import Survey, profile
from icelib.io.units import DENSITY_RATIO, ICE_DENSITY, WATER_DENSITY
from icelib.pretrained.head import draw_logarithms
from icelib.pretrained.inputs import Lines, encode, statistics
from icelib.pretrained.world import SPACING, WORLD
from icelib.problem import Stream, generator
from icelib.problem.priors import Picks
from icelib.ssa import Glacier

if TYPE_CHECKING:
    from icelib.pretrained.network import Pretrained

SURVEY_NODES = 2001
FEWEST_NODES = 24  # on grounded ice
GROUNDING_MARGIN = 1.0  # m of surface above flotation, in the thinnest year
SHELF_SCATTER = 0.1  # speeds afloat that differ by more than this from year to year are noise
SURFACE_SMOOTHING = 1.25  # nodes, or half an ice thickness: a shallow model cannot hold finer detail


@dataclass(frozen=True, eq=False)
class Section:
    """A flowline's means over its years, on the network's grid carried on to the end of the table."""

    line: xr.Dataset  # from `training_data`
    survey: Survey
    most_nodes: int = 1200  # on grounded ice

    @cached_property
    def last(self) -> int:
        """The last grounded node."""
        length = self.survey.distance[self.survey.last_grounded] - self.survey.distance[0]
        return int(np.clip(round(length / (SPACING * self.survey.thickness)) + 1, FEWEST_NODES, self.most_nodes)) - 1

    @cached_property
    def distance(self) -> np.ndarray:
        start, end = self.line.distance.values[[0, -1]]
        spacing = (self.survey.distance[self.survey.last_grounded] - start) / self.last
        return start + spacing * np.arange(np.ceil((end - start) / spacing - 1e-6) + 1)

    @cached_property
    def ice(self) -> int:
        """How many nodes hold ice in some year."""
        reach = (self.survey.distance[-1] - self.distance[0]) / (self.distance[1] - self.distance[0])
        return min(round(reach) + 1, len(self.distance))

    @cached_property
    def year(self) -> float:
        """The time for which the mean surface stands."""
        return float(self.line.year[self.line.surface.notnull().any("distance")].mean())

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A profile by the table's rows, at the nodes with ice."""
        return resampled(values, self.line.distance.values, self.distance[: self.ice])

    @cached_property
    def row_rate(self) -> np.ndarray:
        return np.interp(self.line.distance, self.survey.distance, self.survey.surface_rate)

    @cached_property
    def row_surface(self) -> np.ndarray:
        """The mean surface by the table's rows. The trend comes out first, so that a missing year leaves no step."""
        afloat = self.line.distance.values > self.distance[self.last] + self.survey.spacing
        change = (self.line.year.values - self.year)[:, None] * np.where(afloat, 0, self.row_rate)
        return mean_of_known(self.line.surface.values - change)

    @cached_property
    def surface(self) -> np.ndarray:
        return self.on_grid(self.row_surface)

    @cached_property
    def smooth_surface(self) -> np.ndarray:
        """The model's surface, on grounded ice."""
        return smoothed(self.surface[: self.last + 1], SURFACE_SMOOTHING)

    @cached_property
    def speed(self) -> np.ndarray:
        """The mean speed, with gaps where it is unknown, and afloat where the years disagree."""
        speeds = self.line.speed.values
        mean = mean_of_known(speeds)
        speed, scatter = self.on_grid(mean), self.on_grid(mean_of_known(np.abs(speeds - median_of_known(speeds))))
        afloat = slice(self.last + 1, None)
        if mean_of_known(scatter[afloat]) > SHELF_SCATTER * mean_of_known(speed[afloat]):
            speed[afloat] = np.nan
        return np.maximum(speed, 1.0)

    @cached_property
    def picks(self) -> Picks:
        """At most one to a node, with NaN for an error that the table does not state."""
        line, spacing = self.line, self.distance[1] - self.distance[0]
        nodes = np.round((line.distance.values - self.distance[0]) / spacing).astype(int)
        columns = np.where(line.bed.notnull(), [line.bed.values, profile(line, "bed_error")], np.nan)
        return Picks(self.distance, *binned(columns, nodes, len(self.distance)))

    @cached_property
    def lines(self) -> Lines:
        """What the network reads."""
        width, accumulation = (self.on_grid(profile(self.line, name)) for name in ("width", "accumulation"))
        rate = self.on_grid(self.row_rate if self.survey.knows_rate else self.row_rate * np.nan)
        profiles = (self.surface, self.speed, width, accumulation, rate, self.picks.bed, self.picks.error)
        numbers = (self.distance[1] - self.distance[0], float(self.ice > self.last + 1))
        return Lines(*(values[None, : self.last + 1] for values in profiles), *(np.full((1, 1), n) for n in numbers))

    def outside(self, network: "Pretrained") -> list[str]:
        """A warning for each quantity of which the network saw no such value."""
        return [
            f"The {name} is {value:.3g}, outside the {low:.3g} to {high:.3g} on which the network was trained, so "
            "its intervals may be wrong."
            for name, (value,) in statistics(self.lines).items()
            for low, high in [network.ranges[name]]
            if not low <= value <= high
        ]


@dataclass(frozen=True, eq=False)
class State:
    """Draws at the section's mean year."""

    section: Section
    glacier: Glacier  # on the nodes with ice, with its velocity solved
    bed: np.ndarray  # (member, node), to the end of the table
    failed: np.ndarray  # members whose velocity could not be solved

    @property
    def speed_misfit(self) -> float:
        """The median relative error of the draws' speeds on grounded ice."""
        grounded = slice(self.section.last + 1)
        ratios = (self.glacier.velocity[:, grounded] + balance.SLOW) / (self.section.speed[grounded] + balance.SLOW)
        return float(np.nanmedian(np.abs(ratios - 1)))


def _thickest(section: Section) -> np.ndarray:
    """The thickness (m) beyond which ice that is seen to be grounded would float, in its thinnest year."""
    rate, years = section.on_grid(section.row_rate)[: section.last + 1], section.line.year.values
    thinning = np.minimum(*(rate * (year - section.year) for year in years[[0, -1]])).clip(None, 0)
    lowest = np.maximum(section.smooth_surface + thinning - GROUNDING_MARGIN, 0)
    return section.smooth_surface + lowest * DENSITY_RATIO / (1 - DENSITY_RATIO)


def _geometry(section: Section, thickness: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The thickness at the nodes with ice and the bed at all, from the network's thickness on grounded ice."""
    last, ice, surface = section.last, section.ice, section.smooth_surface
    thickness = thickness + surface - filled(section.surface[: last + 1])
    thickness = np.maximum(np.minimum(thickness, _thickest(section)), 0.05 * thickness.mean(axis=0).clip(20))
    bed = shelf.bed_beyond(
        section.distance, surface - thickness, section.survey.picks, generator(seed, Stream.PRIOR, 0)
    )
    if ice > last + 1:
        beyond, seaward = section.distance[last:ice] - section.distance[last], bed[:, last:ice]
        if np.isfinite(section.surface[last + 1 :]).mean() > 0.3:
            afloat, seaward = shelf.observed_shelf(beyond, section.surface[last:], thickness[:, -1:], seaward)
        else:
            afloat, seaward = shelf.unseen_shelf(beyond, thickness[:, -1:], seaward, generator(seed, Stream.PRIOR, 1))
        thickness, bed[:, last + 1 : ice] = np.hstack([thickness, afloat[:, 1:]]), seaward[:, 1:]
    if section.line.attrs["beyond"] == "water":
        bed[:, ice:] = -np.abs(bed[:, ice:])
    return thickness, bed


def _melt(section: Section, flux: np.ndarray, accumulation: np.ndarray) -> np.ndarray:
    """The table's melt (m/yr), with its mean in the gaps; with none, the mean melt that would keep the shelf steady."""
    melt, afloat = section.on_grid(profile(section.line, "basal_melt")), slice(section.last, None)
    usual = mean_of_known(melt[afloat])
    if np.isnan(usual) and len(flux[afloat]) > 1:
        width = filled(section.on_grid(profile(section.line, "width")), 1.0)
        spreading = np.gradient((width * flux)[afloat], section.distance[1] - section.distance[0]) / width[afloat]
        usual = np.maximum(np.mean(accumulation[afloat] - spreading), 0.0)
    return np.where(np.isfinite(melt), melt, np.nan_to_num(usual))


def draw_state(
    section: Section,
    network: "Pretrained",
    draws: int,
    seed: int,
    stiffness: float | None = None,
    channel_width: float = np.inf,
) -> State:
    """Draws from the network's posterior, carried on under any shelf and put in force balance."""
    posterior, last, ice = network.posterior(encode(section.lines)), section.last, section.ice
    white = generator(seed, Stream.POSTERIOR, 0).standard_normal((draws, 2, last + 1), np.float32)
    thickness, friction = np.exp(draw_logarithms(posterior, white.swapaxes(0, 1)))
    thickness, bed = _geometry(section, thickness, seed)
    mean, log_spread = posterior.stiffness
    hardness = np.exp(generator(seed, Stream.POSTERIOR, 1).normal(mean, np.exp(log_spread), (draws, 1)))
    speed, accumulation = filled(section.speed), filled(section.on_grid(profile(section.line, "accumulation")))
    glacier = Glacier(
        distance=section.distance[:ice],
        bed=bed[:, :ice].astype(np.float32),
        thickness=thickness.astype(np.float32),
        friction=np.pad(friction, [(0, 0), (0, ice - last - 1)], mode="edge").astype(np.float32),
        stiffness=hardness.clip(*WORLD.stiffness) if stiffness is None else np.full((draws, 1), stiffness),
        accumulation=accumulation,
        basal_melt=_melt(section, speed * thickness.mean(axis=0), accumulation),
        channel_width=channel_width,
        velocity=speed,
        inflow_speed=float(speed[0]),
        ice_density=ICE_DENSITY,
        water_density=WATER_DENSITY,
    )
    glacier, failed = balance.at_speed(balance.buttressed(glacier, last, section.speed), last, section.speed)
    return State(section, glacier, bed, failed)
