"""A problem and its parts: bases, priors, an observation model, and banks of simulations."""

from icelib.problem.bank import Bank, build_bank
from icelib.problem.basis import Basis
from icelib.problem.forward import ProcessNoise
from icelib.problem.model import Problem
from icelib.problem.observations import SPEED, SURFACE, Noise, Observer
from icelib.problem.priors import FrictionPrior, GaussianPrior, kriged
from icelib.support.randomness import Stream, generator

__all__ = [
    "SPEED",
    "SURFACE",
    "Bank",
    "Basis",
    "FrictionPrior",
    "GaussianPrior",
    "Noise",
    "Observer",
    "Problem",
    "ProcessNoise",
    "Stream",
    "build_bank",
    "generator",
    "kriged",
]
