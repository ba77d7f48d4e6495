"""The decorator behind `Cache.memoize`."""

from __future__ import annotations

import functools
import inspect
import weakref
from typing import TYPE_CHECKING, Any, Callable, Protocol, TypeVar, overload

from . import _native
from ._compute import MISSING, lookup, once, once_async
from ._describe import IDENTITY, describe, digest
from ._identity import Identity
from ._types import Time

if TYPE_CHECKING:
    from typing_extensions import ParamSpec, Self

    P = ParamSpec("P")
    T = TypeVar("T")
    T_co = TypeVar("T_co", covariant=True)

    class Memoized(Protocol[P, T_co]):
        __name__: str

        @property
        def __wrapped__(self) -> Callable[P, T_co]: ...
        def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T_co: ...
        @overload
        def __get__(self, instance: None, owner: type, /) -> Self: ...
        @overload
        def __get__(self, instance: object, owner: type, /) -> Memoized[..., T_co]: ...
        def cache_key(self, *args: P.args, **kwargs: P.kwargs) -> str: ...
        def cache_delete(self, *args: P.args, **kwargs: P.kwargs) -> bool: ...
        def cache_clear(self) -> int: ...

    class Decorator(Protocol):
        def __call__(self, function: Callable[P, T], /) -> Memoized[P, T]: ...


def memoize(
    cache: _native.Base,
    function: Callable[..., Any],
    expire: Time,
    name: str | None,
    key: Callable[..., object] | None,
    timeout: float,
) -> Any:
    if isinstance(function, (classmethod, staticmethod)):
        raise TypeError(f"put @{type(function).__name__} above @memoize")
    if not callable(function):
        raise TypeError(f"memoize takes its options by keyword, as in expire={function!r}")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator cannot be memoized; return a list")
    identity = Identity(function, name, key)
    essence = key or Arguments(function).in_order

    def cache_key(*args: Any, **kwargs: Any) -> str:
        prefix, arguments = identity.prefix(), essence(*args, **kwargs)
        try:
            return prefix + digest(describe(arguments), 16)
        except Exception as error:
            advice = "give memoize a key= that returns what the result depends on"
            raise TypeError(f"the arguments make no cache key ({error}); {advice}") from error

    def call(*args: Any, **kwargs: Any) -> Any:
        key = cache_key(*args, **kwargs)
        if (value := lookup(cache, key)) is not MISSING:
            return value
        return once(cache, key, functools.partial(function, *args, **kwargs), expire, timeout)

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        key = cache_key(*args, **kwargs)
        if (value := lookup(cache, key)) is not MISSING:
            return value
        compute = functools.partial(function, *args, **kwargs)
        return await once_async(cache, key, compute, expire, timeout)

    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    wrapper: Any = functools.wraps(function)(call_async if is_async else call)
    wrapper.cache_key = cache_key
    wrapper.cache_delete = lambda *args, **kwargs: cache._delete(cache_key(*args, **kwargs), None)
    wrapper.cache_clear = lambda: cache._delete_prefix(identity.prefix())
    identity.wrapper = weakref.ref(wrapper)
    setattr(wrapper, IDENTITY, identity)
    return wrapper


class Arguments:
    """Brings the ways to write one call into one form."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            # A decorator below ours may take other arguments than what it wraps.
            self.signature = inspect.signature(function, follow_wrapped=False)
        except ValueError:
            self.signature = inspect.signature(lambda *args, **kwargs: None)
        parameters = self.signature.parameters.values()
        self.defaults = [(it.name, it.default) for it in parameters]
        self.is_variadic = any(it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD) for it in parameters)
        # Binding is slow, so each number of arguments and set of keywords is checked only once.
        self.right_shapes: set[tuple[int, frozenset[str]]] = set()
        # A default such as a sentinel or a lock has no description, and needs none.
        self.opaque = {
            index: it.default for index, it in enumerate(parameters) if is_opaque(it.default)
        }

    def in_order(self, /, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        shape = len(args), frozenset(kwargs)
        if shape in self.right_shapes:
            for name, default in self.defaults[len(args) :]:
                args += (kwargs.get(name, default),)
        else:
            bound = self.signature.bind(*args, **kwargs)
            bound.apply_defaults()
            args = tuple(bound.arguments.values())
            if not self.is_variadic:
                self.right_shapes.add(shape)
        for index, default in self.opaque.items():
            if args[index] is default:
                args = (*args[:index], Arguments, *args[index + 1 :])
        return args


def is_opaque(value: object) -> bool:
    try:
        describe(value)
    except Exception:
        return True
    return False
