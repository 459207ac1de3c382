"""Turn a user's sliding law into a formula, by calling it on symbols that record what is done to them."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

SlidingLaw = Callable[[Any, Any, Any], Any]  # of the speed (m/yr), the friction and the height above flotation (m)
Formula = Any  # a number, the name of an argument, or a tuple of an operation's name and its operands

ARGUMENTS = ("speed", "friction", "height")
ALLOWED = (
    "numbers, + - * / **, and NumPy's abs, sqrt, cbrt, exp, log, tanh, minimum, maximum, clip, and where with < or >"
)
BASIC = ("add", "subtract", "multiply", "divide", "minimum", "maximum", "absolute", "sqrt", "cbrt", "exp", "log")


def _power(base: Any, exponent: Any) -> Any:
    """The general power is taken one member at a time, so the usual exponents are spelt out."""
    if isinstance(exponent, Real):
        for root, share in ((np.positive, 1), (np.sqrt, 1 / 2), (np.cbrt, 1 / 3)):
            times = round(float(exponent) / share)
            if 1 <= abs(times) <= 4 and np.isclose(times * share, float(exponent), rtol=1e-12):
                product = root(base)
                for _ in range(abs(times) - 1):
                    product = product * root(base)
                return product if times > 0 else 1 / product
    return Symbol(("power", _formula(base), _formula(exponent)))


def _where(condition: "Symbol", then: Any, otherwise: Any) -> "Symbol":
    comparison, difference = condition.formula
    branches = {"above_zero": (then, otherwise), "not_above_zero": (otherwise, then)}[comparison]
    return Symbol(("if_positive", difference, *map(_formula, branches)))


# The other operations, in terms of the basic ones.
DERIVED: dict[str, Callable[..., Any]] = {
    "positive": lambda value: value,
    "negative": lambda value: 0 - value,
    "square": lambda value: value * value,
    "tanh": lambda value: 1 - 2 / (np.exp(2 * value) + 1),
    "power": _power,
    "clip": lambda value, least, most: np.minimum(np.maximum(value, least), most),
    "where": _where,
    "greater": lambda left, right: Symbol(("above_zero", _formula(left - right))),
    "less": lambda left, right: Symbol(("above_zero", _formula(right - left))),
    "less_equal": lambda left, right: Symbol(("not_above_zero", _formula(left - right))),
    "greater_equal": lambda left, right: Symbol(("not_above_zero", _formula(right - left))),
}


@dataclass(frozen=True, eq=False)
class Symbol(NDArrayOperatorsMixin):
    """Stands for a value. NumPy hands every operation on it to `__array_ufunc__` or `__array_function__`."""

    formula: Formula

    def __array_ufunc__(self, operation: np.ufunc, _: str, *operands: Any, **__: Any) -> Any:
        if operation.__name__ in BASIC:
            return Symbol((operation.__name__, *map(_formula, operands)))
        return DERIVED[operation.__name__](*operands)

    def __array_function__(self, function: Any, _: Any, operands: tuple[Any, ...], options: dict[str, Any]) -> Any:
        return DERIVED[function.__name__](*operands, **options)

    def __bool__(self) -> bool:
        raise TypeError("Members go through the law together, so it cannot branch on their values.")


def _formula(value: Any) -> Formula:
    if not isinstance(value, Symbol):
        return float(np.asarray(value).item())
    if value.formula[0] in ("above_zero", "not_above_zero"):  # a comparison counts as 1 or 0
        return _where(value, 1, 0).formula
    return value.formula


def formula_of(law: SlidingLaw) -> Formula:
    """What the law computes now, with the present values of any constants that it reads."""
    try:
        return _formula(getattr(law, "py_func", law)(*map(Symbol, ARGUMENTS)))
    except NameError:  # a slip in the law itself, which Python names best
        raise
    except Exception:
        raise ValueError(
            f"The sliding law {getattr(law, '__name__', law)} cannot be compiled: it must take (speed, friction, "
            f"height) and return the basal stress, using only {ALLOWED}."
        ) from None
