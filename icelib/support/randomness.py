"""Random numbers that depend on a seed, a stream and an index, and on nothing else."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """Independent streams of random numbers under one seed."""

    BANK = 0
    TEST = 1
    TUNING = 2
    PRIOR = 3
    POSTERIOR = 4
    FILTER = 5
    FORECAST = 6
    TRAINING = 7
    CHECK = 8


class Purpose:
    """The stream and the index of each thing that is drawn once for a whole ensemble: ``generator(seed, *purpose)``."""

    BED_BEYOND = (Stream.PRIOR, 0)
    UNSEEN_SHELF = (Stream.PRIOR, 1)
    PRIOR_FORCING = (Stream.PRIOR, 2)
    KRIGED_BEDS = (Stream.PRIOR, 2)  # which no calibration draws
    GROUNDED_FIELDS = (Stream.POSTERIOR, 0)
    STIFFNESS = (Stream.POSTERIOR, 1)
    FORCING_ANCHORS = (Stream.POSTERIOR, 2)
    WIDENING = (Stream.POSTERIOR, 3)
    STATED_ERRORS = (Stream.POSTERIOR, 4)
    FILTERED_FORECAST = (Stream.FORECAST, 0)
    FREE_FORECAST = (Stream.FORECAST, 1)
    ROW_NOISE = (Stream.FORECAST, 2)
    PRIOR_FORECAST = (Stream.FORECAST, 3)
    PAPERS_FILTERED_FORECAST = (Stream.FORECAST, 2)  # the paper's path has these two in place of the default's
    PAPERS_ROW_NOISE = (Stream.FORECAST, 4)
    FUTURE_TRENDS = (Stream.FORECAST, 10)
    FUTURE_MELT = (Stream.FORECAST, 11)
    RADAR_ERRORS = (Stream.TEST, 1)
    ONE_GLACIERS_METHOD = (Stream.FILTER, 0)


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    """Random numbers that are independent of those of any other seed, stream or index.

    Parameters
    ----------
    seed
        A whole number from 0 up.
    stream
        What the numbers are for.
    *index
        Such as a member's.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *index)))
