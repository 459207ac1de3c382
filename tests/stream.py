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


def weertman(speed, friction, _):
    return friction * np.cbrt(speed)


def numpy_model(glacier, years, steps=12):
    """The shallow-shelf equations for grounded ice, with dense matrices and nothing of icelib's solver."""
    ice, speed, spacing = glacier.thickness.copy(), glacier.velocity.copy(), glacier.spacing
    weight, inner = glacier.ice_density * glacier.gravity * 1e-6, np.arange(1, ice.shape[1])
    thicknesses, speeds = [], []
    for step in range(steps * years + 1):
        surface = glacier.bed + ice
        load = -weight * ice * np.gradient(surface, axis=1)
        load[:, -1] = load[:, -1] / 2 + weight * ice[:, -1] ** 2 / 2 * (1 - np.ravel(glacier.buttressing))
        load[:, :1] = glacier.inflow_speed
        for _ in range(3 if step % steps else 25):
            stretching = np.diff(speed) / spacing
            springs = glacier.stiffness * (ice[:, 1:] + ice[:, :-1]) / np.cbrt(stretching**2 + 1e-12) / spacing
            drag = spacing * glacier.friction / np.cbrt(speed**2 + 1e-6)
            drag[:, -1] /= 2
            matrix = np.zeros((*ice.shape, ice.shape[1]))
            matrix[:, inner, inner] = drag[:, 1:] + springs + np.pad(springs[:, 1:], [(0, 0), (0, 1)])
            matrix[:, inner, inner - 1], matrix[:, inner[:-1], inner[1:]] = -springs, -springs[:, 1:]
            matrix[:, 0, 0] = 1
            speed = np.linalg.solve(matrix, load[..., None])[..., 0]
        if step % steps == 0:
            thicknesses.append(ice.copy())
            speeds.append(speed)
        width = glacier.width * np.ones_like(ice)
        ice[:, 1:] += (glacier.accumulation - np.diff(speed * ice * width) / width[:, 1:] / spacing) / steps
    return np.stack(thicknesses, axis=1), np.stack(speeds, axis=1)
