"""Describes objects in text that is the same in every process, for the keys of `memoize`.

Neither `hash`, `repr` nor `pickle` will do: they depend on addresses, on the order within sets, or
on which equal strings are one object. Where in doubt, two objects get different descriptions, since
that only costs a computation.
"""

from __future__ import annotations

import copyreg
import functools
import os
import sys
import threading
import weakref
from collections.abc import Iterable
from hashlib import blake2b
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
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

LOCKS = type(threading.Lock()), type(threading.RLock())
VIEWS: tuple[type, ...] = type({}.keys()), type({}.values()), type({}.items())
# Attributes that say nothing of what a class or a wrapper does. Some appear only with use.
INCIDENTAL = {"__module__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__"}
INCIDENTAL |= {"__annotations__", "__annotations_cache__", "_abc_impl"}
# In a class's `__flags__`.
IMMUTABLE_TYPE, HEAP_TYPE = 1 << 8, 1 << 9

# The content of a closure's cell whose variable has no value yet.
EMPTY: Any = object()

# The ids of the objects that a value lies within.
Path = tuple[int, ...]

# Each wrapper that `memoize` has made has this attribute, which holds its `Identity`.
IDENTITY = "_libkv_identity"

# The descriptions of classes that have no name of their own, by id.
known_classes: dict[int, str] = {}


class Describer:
    """Raises an exception for whatever it cannot tell from other objects."""

    def describe(self, value: Any, path: Path = ()) -> str:
        kind = type(value)
        if simple := SIMPLE.get(kind):
            return simple(value)
        if id(value) in path:
            return self.circle(path.index(id(value)))
        path += (id(value),)
        if kind is tuple:
            return f"({','.join(self.each(value, path))})"
        if kind is list:
            return f"[{','.join(self.each(value, path))}]"
        if kind is dict:
            return f"{{{','.join(sorted(self.each(value.items(), path)))}}}"
        if kind is set or kind is frozenset:
            return f"{kind.__name__}({','.join(sorted(self.each(value, path)))})"
        return f"<{','.join(self.each(self.parts(value), path))}>"

    def each(self, values: Iterable[Any], path: Path) -> list[str]:
        return [self.describe(value, path) for value in values]

    def circle(self, depth: int) -> str:
        return f"^{depth}"

    def parts(self, value: Any) -> tuple[Any, ...]:
        """What tells the object from others."""
        kind = type(value)
        if kind is FunctionType or issubclass(kind, type):
            if is_named(value, value.__qualname__) or is_built_in(value):
                return "global", module_of(value), value.__qualname__
            return self.function_parts(value) if kind is FunctionType else self.class_parts(value)
        if issubclass(kind, ModuleType):
            return "module", value.__name__
        if issubclass(kind, _native.Base):
            return "cache", cache_identity(value)
        if issubclass(kind, (set, frozenset)):
            return "set", kind, set(value), getattr(value, "__dict__", None)
        return unpicklable_parts(value) or pickled_parts(value)

    def function_parts(self, function: Any) -> tuple[Any, ...]:
        """Its name may be shared or copied. The attributes include what it wraps."""
        identity = vars(function).get(IDENTITY)
        if identity and identity.wrapper() is function:
            return "memoized", self.memoized(identity)
        code = function.__code__
        name = None if code.co_name == "<lambda>" else function.__qualname__
        modules = module_of(function), module_named(function.__globals__.get("__name__"))
        defaults = function.__defaults__, function.__kwdefaults__
        cells = map(self.captured, function.__closure__ or ())
        captured = [() if value is EMPTY else (value,) for value in cells]
        return "function", modules, name, code, defaults, captured, attributes(function)

    def class_parts(self, cls: type) -> tuple[Any, ...]:
        """It is described only once, since its attributes and methods may hold counters."""
        if (text := known_classes.get(id(cls))) is None:
            describer = ClassDescriber()
            text = digest(describer.describe(cls), 16)
            if describer.is_complete:
                weakref.finalize(cls, known_classes.pop, id(cls), None).atexit = False
                text = known_classes.setdefault(id(cls), text)
        return "class", text

    def captured(self, cell: Any) -> Any:
        return content(cell)

    def memoized(self, identity: Any) -> object:
        return identity.prefix()


class ClassDescriber(Describer):
    """Describes the body of a class."""

    is_complete = True

    def parts(self, value: Any) -> tuple[Any, ...]:
        return ("lock",) if type(value) in LOCKS else super().parts(value)

    def class_parts(self, cls: type) -> tuple[Any, ...]:
        # Of a dataclass and the like, the annotations are repeated in other attributes.
        name = module_of(cls), cls.__qualname__
        return "class", name, type(cls), cls.__bases__, attributes(cls)

    def captured(self, cell: Any) -> Any:
        value = content(cell)
        self.is_complete &= value is not EMPTY
        return value


describe = Describer().describe


def unpicklable_parts(value: Any) -> tuple[Any, ...] | None:
    """For what pickle refuses, or saves by a name that may mean something else."""
    kind = type(value)
    if kind is CodeType:
        counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
        names = value.co_names, value.co_varnames, value.co_freevars
        handlers = getattr(value, "co_exceptiontable", None)
        return "code", value.co_code, value.co_consts, value.co_flags, counts, names, handlers
    if kind is MethodType:
        return "method", value.__func__, value.__self__
    if kind is staticmethod or kind is classmethod:
        return kind, value.__func__
    if issubclass(kind, property):
        return kind, value.fget, value.fset, value.fdel, getattr(value, "__dict__", None)
    if kind is functools.cached_property:
        return kind, value.func
    if kind is MappingProxyType:
        return kind, dict(value)
    if kind in VIEWS:
        return kind, list(value)
    if kind is weakref.ref:
        return kind, value()
    return None


def pickled_parts(value: Any) -> tuple[Any, ...]:
    if type(value) is object:
        raise TypeError("a plain object() has nothing that tells it from others")
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    if not isinstance(reduced, str):
        # The fourth and fifth parts are iterators.
        return "object", *reduced[:3], *(list(items or ()) for items in reduced[3:5])
    if is_named(value, reduced):
        return "global", module_of(value), reduced
    if hasattr(value, "__wrapped__"):
        return "wrapper", type(value), attributes(value)
    if module_of(value) is None:
        return "global", type(value), reduced
    raise TypeError(f"the name {reduced} does not lead to the object that bears it")


def is_named(value: Any, name: str) -> bool:
    """Whether the name, in the value's module, leads to this very object."""
    found: Any = sys.modules.get(getattr(value, "__module__", None) or "builtins")
    for part in name.split("."):
        found = getattr(found, part, None)
    return found is value or (type(found) is MethodType and found.__func__ is value)


def is_built_in(value: Any) -> bool:
    return isinstance(value, type) and value.__flags__ & (HEAP_TYPE | IMMUTABLE_TYPE) != HEAP_TYPE


def attributes(value: Any) -> dict[str, Any]:
    found = {name: it for name, it in vars(value).items() if name not in INCIDENTAL}
    if IDENTITY in found:
        # `functools.wraps` has copied them from a memoized function, which `__wrapped__` leads to.
        for name in IDENTITY, "cache_key", "cache_delete", "cache_clear":
            found.pop(name, None)
    return found


def content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return EMPTY


def digest(text: str, size: int) -> str:
    return blake2b(text.encode(), digest_size=size).hexdigest()


def cache_identity(cache: Any) -> tuple[str, str | None]:
    """A temporary cache's address ends with the process that gives it, and starts with its file."""
    if address := cache._address():
        return address.rpartition(":")[0], None
    return cache._settings.directory, cache._settings.pool


def module_of(thing: Any) -> str | None:
    return module_named(getattr(thing, "__module__", None))


def module_named(name: str | None) -> str | None:
    """Every script is `__main__`, or `__mp_main__` in a child that multiprocessing spawns."""
    if name not in ("__main__", "__mp_main__"):
        return name
    script = sys.modules.get(name)
    if spec := getattr(script, "__spec__", None):
        return str(spec.name)
    file = getattr(script, "__file__", None)
    return os.path.normpath(file) if file else "__main__"
