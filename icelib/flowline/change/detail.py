"""What a table's rows hold that is finer than the model's grid."""

import numpy as np

from icelib.flowline.change.record import SPLIT, Record
from icelib.flowline.rows import on_rows
from icelib.flowline.series import mean_of_known
from icelib.problem.observations import SPEED, SURFACE


class RowDetail:
    """For each quantity, a lasting pattern and fresh noise, which a forecast of the rows must add to the grid's."""

    def __init__(self, record: Record, rng: np.random.Generator) -> None:
        self.rng, self.lasting, self.noise = rng, [], []
        distance = record.section.line.distance.values
        for quantity in (SURFACE, SPEED):
            series = record.rows(quantity) - on_rows(record.values[quantity].astype(float), record.distance, distance)
            by_year = record.errors[quantity].by_year
            weights = np.isfinite(series) * by_year[:, None] ** -2
            lasting = np.nansum(weights * series, axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
            years = np.isfinite(series).sum(axis=0)
            # A new year differs from the mean of the old by its own noise and by that mean's.
            variance = mean_of_known((series - lasting) ** 2) * (years + 1) / np.where(years > 1, years - 1, np.nan)
            spread = np.sqrt(record.smooth(record.section.on_grid(variance), SPLIT)) * by_year[-2:].mean()
            self.lasting.append(lasting)
            self.noise.append(on_rows(spread, record.distance, distance))

    def __call__(self, quantity: int, shape: tuple[int, ...]) -> np.ndarray:
        return self.lasting[quantity] + self.noise[quantity] * self.rng.standard_normal(shape, np.float32)
