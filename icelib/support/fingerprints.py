"""Short fingerprints of settings, data and the user's own code, by which a cache knows what it was made from.

They cannot see everything: not a file that a function reads, nor an attribute of a module. So no cache trusts them
alone. A problem is also known by its probe, and a network by its output; a user's method is always run again.
"""

import dis
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

PROBE_TOLERANCES = (1e-3, 1e-2)  # relative and absolute; ten times the solver's tolerance, and a centimetre

LIBRARY_FOLDERS = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib")), str(Path(__file__).parents[1]))
PLAIN = (str, int, float, np.generic, np.ndarray, Path, bytes, range, slice, complex)
DEEPEST = 24  # references that are followed from the first thing


def _bytes_of(thing: Any) -> Iterator[bytes]:
    if is_dataclass(thing):
        thing = {field.name: getattr(thing, field.name) for field in fields(thing)}
    if hasattr(thing, "data_vars"):  # an xarray data set
        arrays = {name: np.asarray(values) for name, values in thing.variables.items()}
        thing = (arrays, {name: str(value) for name, value in thing.attrs.items()})
    if isinstance(thing, Path):
        thing = (str(thing), str(thing.stat().st_mtime_ns) if thing.exists() else None)
    if isinstance(thing, np.ndarray) and thing.dtype.kind not in "fiub":
        thing = repr(thing.tolist())
    if isinstance(thing, Mapping):
        thing = sorted(thing.items())
    if isinstance(thing, list | tuple):
        yield f"{len(thing)} parts".encode()
        for part in thing:
            yield from _bytes_of(part)
    elif isinstance(thing, np.ndarray | np.number | int | float):
        # Single precision, so that the last bits of a sum, which depend on the threads, seldom matter.
        values = np.asarray(thing, "<f4")
        yield str(values.shape).encode() + values.tobytes()
    elif isinstance(thing, bytes):
        yield thing
    elif thing is None or isinstance(thing, str):
        yield repr(thing).encode()
    else:
        yield type(thing).__qualname__.encode()


def digest(*things: Any) -> str:
    """Of numbers, arrays, data sets, paths, text and bytes, or collections of them. Others count by their type."""
    return hashlib.sha256(b"|".join(_bytes_of(things))).hexdigest()[:12]


def probes_agree(stored: Any, probe: Any, slack: float = 1.0) -> bool:
    """Whether two probes differ by no more than two processors' rounding does. A file with none cannot disagree."""
    if stored is None:
        return True
    relative, absolute = slack * np.array(PROBE_TOLERANCES)
    return np.shape(stored) == np.shape(probe) and np.allclose(stored, probe, relative, absolute, equal_nan=True)


def is_library(thing: Any) -> bool:
    """Whether a function or a class is Python's, an installed package's or icelib's, and so not the user's own."""
    module = sys.modules.get(thing.__module__ or "")
    return thing.__module__ == "builtins" or str(getattr(module, "__file__", "")).startswith(LIBRARY_FOLDERS)


def _all_code(code: CodeType) -> list[CodeType]:
    """A function's code, and that of the functions within it."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [code, *(nested for part in inner for nested in _all_code(part))]


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, its defaults, and the values that it names outside itself."""
    codes = _all_code(function.__code__)
    steps = (step for code in codes for step in dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    values = {name: value for name, value in function.__globals__.items() if name in read}
    values |= inspect.getclosurevars(function).nonlocals
    text = [(code.co_code.hex(), code.co_names, code.co_consts) for code in codes]
    return [text, function.__defaults__, function.__kwdefaults__, values]


def _parts(thing: Any) -> Any:
    if isinstance(thing, Mapping):
        return [part for key in sorted(thing, key=str) for part in (str(key), thing[key])]
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=str)
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, SimpleNamespace):
        return [vars(thing)]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property | staticmethod | classmethod):
        return [thing.fget if isinstance(thing, property) else thing.__func__]
    if callable(thing) and not isinstance(thing, FunctionType | type) and hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]  # as numba and functools.cache leave it
    if inspect.ismodule(thing) or isinstance(thing, np.ufunc):
        return [thing.__name__]
    if isinstance(thing, FunctionType | type) and is_library(thing):
        return [thing.__qualname__]
    if isinstance(thing, FunctionType):
        return _function_parts(thing)
    if isinstance(thing, type):
        special = ("__init__", "__post_init__", "__call__")
        own = {name: value for name, value in vars(thing).items() if name in special or not name.startswith("__")}
        return [own, thing.__bases__]
    if hasattr(thing, "to_numpy"):  # of pandas or xarray
        return [thing.to_numpy()]
    if is_dataclass(thing):
        return [type(thing), {field.name: getattr(thing, field.name) for field in fields(thing)}]
    names = getattr(thing, "__dict__", None) or getattr(thing, "__slots__", ())
    held = {name: getattr(thing, name, None) for name in names}
    if is_library(type(thing)):  # such as a distribution's settings, but not all that a logger can reach
        held = {
            name: part if isinstance(part, (*PLAIN, tuple, list, dict)) else type(part) for name, part in held.items()
        }
    return [type(thing), held]


def contents(thing: Any, within: tuple[int, ...] = ()) -> Any:
    """Nested lists of text, for the numbers and the code that a thing holds. A library's code counts by its name.

    `within` holds the identities of the things that it is part of.
    """
    if isinstance(thing, Path) and not thing.is_file():  # a folder's date changes with every file that is put in it
        return str(thing)
    if isinstance(thing, np.ndarray | Path) or (hasattr(thing, "data_vars") and not inspect.isclass(thing)):
        return digest(thing)
    if thing is None or isinstance(thing, PLAIN):
        return repr(thing)
    if id(thing) in within or len(within) > DEEPEST:
        return None
    return [contents(part, (*within, id(thing))) for part in _parts(thing)]


def unchanged(before: Any, after: Any) -> Any:
    """The `contents` that a call left as they were. What it changes, such as a count or a log, is no setting."""
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        return [unchanged(*pair) for pair in zip(before, after, strict=True)]
    return before if before == after else None


def name_of_function(function: Any) -> str:
    """Also of one that `functools.partial` made, or of an object that can be called."""
    function = function if hasattr(function, "__name__") else getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__).strip("<>")
