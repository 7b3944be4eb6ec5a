"""Telling whether a user's function is still the one that made a campaign's rows."""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from lisactl.design import Design
from lisactl.design.writing import FORMAT
from lisactl.errors import CampaignError

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def identity(function: Any) -> str:
    """A function's name, and a digest of the user's own code and the values that it reaches."""
    if function is None:
        return ""
    if not callable(function):
        raise CampaignError(f"function must take a design, and {function!r} is not callable.")
    name = getattr(function, "__qualname__", type(function).__name__)
    return f"{name} {hashlib.sha256(repr(_Walk().essence(function)).encode()).hexdigest()[:16]}"


class _Walk:
    """Reduces objects to nested plain values, which are the same in every process."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, tuple[str, ...]], Any] = {}  # held, so that no id comes twice

    def essence(self, value: Any, names: tuple[str, ...] = ()) -> Any:
        """Of a module, only the attributes in `names` count: those that the code spells."""
        if isinstance(value, str | bytes | int | float | complex | None):
            return value
        if isinstance(value, Design):
            # A new format's number must not make an unfinished campaign a different one.
            return value.to_toml().replace(f"format = {FORMAT}", "format = 1", 1)
        if isinstance(value, set | frozenset):
            return sorted(repr(self.essence(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return hashlib.sha256(value.tobytes()).hexdigest()
        if not isinstance(value, tuple):
            key = id(value), names if inspect.ismodule(value) else ()
            if key in self._seen:
                return "again"
            self._seen[key] = value
        return [self.essence(part, names) for part in self._parts(value, names)]

    def _parts(self, value: Any, names: tuple[str, ...]) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return value
        if isinstance(value, Mapping):
            return value.items()
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, property):
            return (value.fget,)
        if inspect.ismethod(value):
            return value.__func__, value.__self__
        if inspect.ismodule(value):
            own = vars(value) if _is_users(value.__name__) else {}
            return [(name, own[name]) for name in names if name in own]
        if isinstance(value, FunctionType) and _is_users(value.__globals__.get("__name__")):
            return (repr(self._function(value)),)
        if inspect.isclass(value):
            owners = [owner for owner in value.__mro__ if _is_users(owner.__module__)]
            members = [item for owner in owners for item in vars(owner).items()]
            return value.__qualname__, [(k, v) for k, v in members if callable(v) or k[:2] != "__"]
        if hasattr(value, "__wrapped__"):  # a decorator from a library
            return (value.__wrapped__,)
        if inspect.isroutine(value):
            return (getattr(value, "__qualname__", None),)
        return type(value), _state(value)

    def _function(self, function: FunctionType) -> Any:
        names = tuple(sorted(set(_names_in(function.__code__))))
        used = [
            (name, function.__globals__[name]) for name in names if name in function.__globals__
        ]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet given a value
                used.append(("", cell.cell_contents))
        defaults = function.__defaults__, function.__kwdefaults__
        return self.essence((function.__code__, defaults, used), names)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a comprehension or an inner function
            yield from _names_in(constant)


def _state(value: Any) -> Any:
    """An object's data. Of a library's, only the kinds that hold numbers or a path count."""
    module = type(value).__module__
    if _is_users(module) or module == "types":
        slots = getattr(type(value), "__slots__", ())
        return getattr(value, "__dict__", None), [getattr(value, name, None) for name in slots]
    if module.startswith("lisactl"):  # without what a result has cached so far
        summary = value.to_dict() if hasattr(value, "to_dict") else getattr(value, "__dict__", None)
        return getattr(value, "design", None), summary
    if module.startswith("control"):
        return [getattr(value, name, None) for name in ("num", "den", "A", "B", "C", "D", "dt")]
    if module.startswith("pandas") and hasattr(value, "to_dict"):
        return value.to_dict()
    with contextlib.suppress(Exception):
        if module.startswith(("numpy", "scipy", "pathlib", "argparse", "builtins")):
            return pickle.dumps(value)
    return None


def _is_users(module: Any) -> bool:
    """Whether a module is neither lisactl, nor part of Python, nor an installed library."""
    if str(module).partition(".")[0] in ("lisactl", *sys.builtin_module_names):
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    return file is None or not (
        _LIBRARY_FOLDERS & set(Path(file).parts)
        or Path(file).is_relative_to(sysconfig.get_path("stdlib"))
    )
