"""What a user's own function or object holds now, as plain values for `digest`."""

import dis
import inspect
import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

LIBRARY_FOLDERS = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib")), str(Path(__file__).parents[1]))
PLAIN = (str, int, float, np.generic, np.ndarray, Path, bytes, range, slice, complex)
DEEPEST = 24  # references that are followed from the first thing
RECORDING = ("append", "extend", "add")  # a function that only adds to a list keeps a log there, and no setting


def _is_library(thing: Any) -> bool:
    module = sys.modules.get(thing.__module__ or "")
    return thing.__module__ == "builtins" or str(getattr(module, "__file__", "")).startswith(LIBRARY_FOLDERS)


def _all_code(code: CodeType) -> list[CodeType]:
    """A function's code, and that of the functions within it."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [code, *(nested for part in inner for nested in _all_code(part))]


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, its defaults, and the values that it reads from outside itself."""
    codes = _all_code(function.__code__)
    read, written = set(), set()
    for step, following in pairwise(step for code in codes for step in dis.get_instructions(code)):
        is_read = step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF") or (is_read and following.argval in RECORDING):
            written.add(step.argval)
        elif is_read:
            read.add(step.argval)
    outside = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
    values = {name: outside[name] for name in read - written if name in outside}
    text = [(code.co_code.hex(), code.co_names, code.co_consts) for code in codes]
    return [text, function.__defaults__, function.__kwdefaults__, values]


def _parts(thing: Any) -> Any:
    if isinstance(thing, Mapping):
        return [part for key in sorted(thing, key=str) for part in (str(key), thing[key])]
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=str)
    if isinstance(thing, list | tuple):
        return thing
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
    if isinstance(thing, FunctionType | type) and _is_library(thing):
        return [thing.__qualname__]
    if isinstance(thing, FunctionType):
        return _function_parts(thing)
    if isinstance(thing, type):
        own = {name: value for name, value in vars(thing).items() if name == "__call__" or not name.startswith("__")}
        return [own, thing.__bases__]
    if hasattr(thing, "to_numpy"):  # of pandas or xarray
        return [thing.to_numpy()]
    if is_dataclass(thing):
        return [type(thing), {field.name: getattr(thing, field.name) for field in fields(thing)}]
    names = getattr(thing, "__dict__", None) or getattr(thing, "__slots__", ())
    held = {name: getattr(thing, name, None) for name in names}
    if _is_library(type(thing)):  # such as a distribution's settings, but not all that a logger can reach
        held = {
            name: part if isinstance(part, (*PLAIN, tuple, list, dict)) else type(part) for name, part in held.items()
        }
    return [type(thing), held]


def contents(thing: Any, within: tuple[int, ...] = ()) -> Any:
    """Nested lists of the numbers, the text and the code that a thing holds. A library's code counts by its name.

    `within` holds the identities of the things that it is part of.
    """
    if thing is None or isinstance(thing, PLAIN):
        return thing if isinstance(thing, np.ndarray | Path) else repr(thing)
    if id(thing) in within or len(within) > DEEPEST:
        return None
    if not inspect.isclass(thing) and hasattr(thing, "data_vars"):  # which `digest` reads itself
        return thing
    return [contents(part, (*within, id(thing))) for part in _parts(thing)]
