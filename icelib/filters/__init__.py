"""Methods that need no network: ensemble Kalman filters, a smoother, and Gauss-Newton."""

from icelib.filters.analysis import Localisation, analyse, gaspari_cohn
from icelib.filters.enkf import Tuning, run_filter, run_smoother
from icelib.filters.gauss_newton import run_gauss_newton
from icelib.filters.randomised import fit_each_draw

__all__ = [
    "Localisation",
    "Tuning",
    "analyse",
    "fit_each_draw",
    "gaspari_cohn",
    "run_filter",
    "run_gauss_newton",
    "run_smoother",
]
