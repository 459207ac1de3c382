"""Ensemble Kalman filters and smoothers."""

from icelib.filters.analysis import Localisation, analyse
from icelib.filters.enkf import Tuning, run_filter
from icelib.filters.smoother import run_smoother

__all__ = ["Localisation", "Tuning", "analyse", "run_filter", "run_smoother"]
