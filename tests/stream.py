"""A small synthetic ice stream on land, as a user would build it."""

from dataclasses import replace

import numpy as np

import icelib
from icelib.problem import Basis, GaussianPrior, Noise, Observer, Problem, Stream
from icelib.support.presets import PRESETS

NODES = np.linspace(0, 60e3, 41)
FEW = replace(PRESETS["smoke"], name="few", runs=96, epochs=1, test_cases=6, draws=40)


def stream_glacier(distance=NODES, **changes):
    fields = {"bed": 500 - 0.008 * distance, "thickness": 900 - 0.002 * distance, "buttressing": 0.95}
    return icelib.Glacier(distance, inflow_speed=100.0, **fields | changes)


def stream_problem(distance=NODES, bed_prior=None, noises=None, **changes):
    glacier = stream_glacier(distance)
    bases = [Basis("bed", distance, glacier.bed, 6), Basis("friction", distance, np.log(0.02), 6, logarithmic=True)]
    priors = [bed_prior or GaussianPrior(np.zeros(6), 10.0), GaussianPrior(np.zeros(6), 0.1)]
    noises = noises or [Noise("surface", 5.0), Noise("speed", 10.0)]
    observer = Observer(distance, np.ones((2, 4, len(distance)), bool), noises)
    return Problem(glacier, np.arange(2000, 2004), bases, priors, observer, **changes)


def case_of(problem, number=0):
    return problem.simulate(0, Stream.TEST, [number])


def perceptron(activation=None):
    def build(input_shape, fields, functions):
        from keras import Input, Sequential, layers

        body = [Input(input_shape), layers.Flatten(), layers.Dense(16, activation)]
        return Sequential([*body, layers.Dense(fields * functions * 3), layers.Reshape((fields, functions, 3))])

    return build
