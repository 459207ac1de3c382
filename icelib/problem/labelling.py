"""Coefficients as data sets of the fields that they describe."""

import numpy as np
import xarray as xr

from icelib.problem.basis import Basis, expand_all
from icelib.support.variables import labelled


def fields_dataset(bases: tuple[Basis, ...], coefficients: np.ndarray) -> xr.Dataset:
    """Draws of the unknown fields by (member, distance)."""
    fields = {name: (("member", "distance"), values) for name, values in expand_all(bases, coefficients).items()}
    return labelled(xr.Dataset(fields, coords={"distance": bases[0].distance}))


def draws_dataset(bases: tuple[Basis, ...], coefficients: np.ndarray) -> xr.Dataset:
    """`fields_dataset`, with the coefficients themselves."""
    draws = fields_dataset(bases, coefficients).assign(coefficients=(("member", "field", "function"), coefficients))
    return labelled(draws.assign_coords(field=np.array([basis.label for basis in bases], object)))
