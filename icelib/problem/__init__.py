"""Priors, bases, observation models and simulation banks."""

from icelib.problem.bank import Bank, build_bank
from icelib.problem.model import Problem, Stream, generator

__all__ = ["Bank", "Problem", "Stream", "build_bank", "generator"]
