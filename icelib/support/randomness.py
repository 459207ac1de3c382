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
