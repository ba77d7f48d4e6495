"""Describes objects in text that is the same in every process, for the keys of `memoize`.

Neither `hash`, `repr` nor `pickle` will do: they depend on addresses, on the order within sets, or
on which equal strings are one object. Where in doubt, two objects get different descriptions, since
that only costs a computation.
"""

from __future__ import annotations

import copyreg
import inspect
import os
import sys
from collections.abc import Iterable
from types import CodeType, FunctionType, ModuleType
from typing import Any, Callable

from . import _native

SIMPLE: dict[type, Callable[[Any], str]] = {
    str: ascii,
    bytes: repr,
    int: hex,
    float: repr,
    bool: repr,
    type(None): repr,
}


def describe(value: Any, path: tuple[int, ...] = ()) -> str:
    """`path` has the ids of the objects that the value lies within."""
    kind = type(value)
    if simple := SIMPLE.get(kind):
        return simple(value)
    if id(value) in path:
        return f"^{path.index(id(value))}"
    path += (id(value),)
    if kind is tuple:
        return f"({','.join(each(value, path))})"
    if kind is list:
        return f"[{','.join(each(value, path))}]"
    if kind is dict:
        return f"{{{','.join(sorted(each(value.items(), path)))}}}"
    if kind is set or kind is frozenset:
        return f"{kind.__name__}({','.join(sorted(each(value, path)))})"
    return f"<{describe(parts(value, path), path)}>"


def each(values: Iterable[Any], path: tuple[int, ...]) -> list[str]:
    return [describe(value, path) for value in values]


def parts(value: Any, path: tuple[int, ...]) -> tuple[Any, ...]:
    """What tells the object from others."""
    if isinstance(value, FunctionType):
        return function_parts(value, path)
    if isinstance(value, type):
        return "class", module_of(value), value.__qualname__
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if isinstance(value, CodeType):
        return "code", value.co_code, value.co_names, value.co_consts
    if isinstance(value, _native.Base):
        return "cache", cache_identity(value)
    if isinstance(value, (set, frozenset)):
        return "set", type(value), set(value), getattr(value, "__dict__", None)
    if type(value) is object:
        raise TypeError("a plain object() has nothing that tells it from others")
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return "global", module_of(value), reduced
    # The fourth and fifth parts are iterators.
    return "object", *reduced[:3], *(list(items or ()) for items in reduced[3:5])


def function_parts(function: Any, path: tuple[int, ...] = ()) -> tuple[Any, ...]:
    """Lambdas and inner functions share names, so their code and what they capture count too."""
    name = ("function", module_of(function), function.__qualname__)
    inner = inspect.unwrap(function)
    if "<" not in function.__qualname__ or not isinstance(inner, FunctionType):
        return name
    captured = [inner.__defaults__, inner.__kwdefaults__]
    for cell in inner.__closure__ or ():
        try:
            captured.append(cell.cell_contents)
        except ValueError:
            captured.append(None)
    return *name, inner.__code__, [describe_or_name_type(value, path) for value in captured]


def cache_identity(cache: Any) -> tuple[str, str | None]:
    """A temporary cache's address ends with the process that gives it, and starts with its file."""
    if address := cache._address():
        return address.rpartition(":")[0], None
    return cache._settings.directory, cache._settings.pool


def describe_or_name_type(value: Any, path: tuple[int, ...]) -> str:
    """Functions often capture locks and connections, on which their results do not depend."""
    try:
        return describe(value, path)
    except Exception:
        return f"?{describe(type(value))}"


def module_of(thing: Any) -> str | None:
    """Every script is `__main__`, or `__mp_main__` in a child that multiprocessing spawns."""
    name: str | None = getattr(thing, "__module__", None)
    if name not in ("__main__", "__mp_main__"):
        return name
    script = sys.modules.get(name)
    if spec := getattr(script, "__spec__", None):
        return str(spec.name)
    file = getattr(script, "__file__", None)
    return os.path.normpath(file) if file else "__main__"
