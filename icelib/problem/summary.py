"""A problem in a few rows of plain words."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np

from icelib.problem.observations import QUANTITIES, Noise
from icelib.support.variables import VARIABLES
from icelib.support.words import counted, name_of_function

if TYPE_CHECKING:
    from icelib.problem.model import Problem

SUMMARY_DRAWS = 100  # from the prior, to measure its width


def _error(noise: Noise) -> str:
    unit = ("m", "m/yr")[noise.quantity]
    text = f"{np.median(noise.spread):.3g} {unit}"
    if noise.fraction is not None:
        text += f" (at most {noise.fraction:.0%} of the value)"
    if noise.length:
        text += f", correlated over {noise.length / 1e3:.3g} km"
    return text if noise.profile is None else f"{text}, lasting"


def summary_rows(problem: "Problem") -> dict[str, str]:
    distance, years, noise = problem.glacier.distance, problem.years, problem.process_noise
    label = " (synthetic)" if problem.synthetic else ""
    rows = {
        "Glacier": f"{np.ptp(distance) / 1e3:.4g} km in {len(distance)} nodes{label}",
        "Years": f"{years[0]} to {years[-1]}",
        "All draws start from": "one thickness" if problem.surface is None else "one surface",
        "Process noise": "none" if noise is None else f"{noise.fraction:.1%} of the thickness, up to {noise.limit:g} m",
    }
    own = {"Sliding law": problem.glacier.sliding, "Forcing": problem.forcing, "Simulator": problem.simulator}
    rows |= {name: name_of_function(function) for name, function in own.items() if function is not None}
    known = {name: value for name, value in problem.glacier.parameters.items() if problem.basis_of(name) is None}
    rows |= {f"Parameter {name}": f"{value.item():g}" for name, value in known.items()}
    draws = problem.fields(problem.draw([np.random.default_rng(0)] * SUMMARY_DRAWS))
    for basis in problem.bases:
        spread = np.sqrt(draws[basis.name].var(axis=0).mean())
        size = "a single number" if basis.count == 1 else counted(basis.count, "function")
        unit = VARIABLES.get(basis.name, ("",))[0].removeprefix("1")
        rows[f"Unknown {basis.name}"] = f"{size}; prior standard deviation {spread:.2g} {unit}".strip()
    for index, (name, seen) in enumerate(zip(QUANTITIES, problem.observer.mask, strict=True)):
        errors = " and ".join(_error(noise) for noise in problem.observer.noises if noise.quantity == index)
        text = f"{counted(seen.sum(), 'value')}; error {errors or 'none'}"
        rows[f"Observed {name}"] = text if seen.any() else "none"
    return rows


def summary_text(problem: "Problem") -> str:
    return "\n".join(["Problem", *(f"  {name}: {text}" for name, text in summary_rows(problem).items())])


def summary_html(problem: "Problem") -> str:
    left = 'style="text-align:left"'
    rows = (
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in summary_rows(problem).items()
    )
    return f"<table>{''.join(rows)}</table>"
