"""The cache object. Its base class has `get`, `set`, `incr` and the subscripts, for speed."""

from __future__ import annotations

import importlib
import operator
import os
import pickle
import time
from collections.abc import ItemsView, Iterable, Iterator, Mapping, MutableMapping, ValuesView
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Callable, NamedTuple, Protocol, TypeVar, overload

from . import _compute, _memoize, _native
from ._types import Key, Time

if TYPE_CHECKING:
    from typing_extensions import ParamSpec, Self

    from ._memoize import Decorator, Memoized

    P = ParamSpec("P")

K = TypeVar("K", bound=Key)
T = TypeVar("T")

DEFAULT_SIZE = "64m"
MISSING: Any = object()


class Serializer(Protocol):
    """Turns objects into bytes and back. The modules `pickle` and `json` are examples."""

    def dumps(self, value: Any, /) -> bytes | bytearray | str: ...
    def loads(self, data: bytes, /) -> Any: ...


class Settings(NamedTuple):
    """How to attach. With an address, it is to another process's temporary cache."""

    directory: str | None = None
    size: str | None = None
    pool: str | None = None
    guarded: bool = False
    temporary: bool = False
    address: str | None = None


class Cache(_native.Base, MutableMapping[Any, Any]):
    """A mapping whose items are shared by all processes that name the same directory.

    It may be used by many threads, inherited by `fork` and pickled. Items can vanish at any time:
    they expire, and are evicted when the cache is full.

    Args:
        directory: Where the cache lives, best on a tmpfs such as /dev/shm. By default it is
            `KV_DIR`, or else the folder of this user's or the system's bookkeeper.
        size: The memory for a cache that does not exist yet, in bytes or as text such as "256m".
            By default it is `KV_CREATE`, or else 64 MiB if a directory is given.
        serializer: For all values but bytes, str, int, float, bool and None. With the default,
            whoever can write to the cache can run code in this process.
        pool: Which of a bookkeeper's pools to use.
        guarded: Map the cache read-only, and send writes to its bookkeeper.
    """

    __module__ = "libkv"

    def __init__(
        self,
        directory: str | bytes | os.PathLike[str] | os.PathLike[bytes] | None = None,
        size: int | str | None = None,
        *,
        serializer: Serializer = pickle,
        pool: str | None = None,
        guarded: bool = False,
    ) -> None:
        if directory is not None:
            directory = os.fsdecode(directory)
            if not directory:
                raise ValueError("the directory's name is empty")
            directory = str(Path(directory).absolute())
            if size is None and not os.environ.get("KV_CREATE"):
                size = DEFAULT_SIZE
        text = None if size is None else size_as_text(size)
        self._open(Settings(directory, text, pool, bool(guarded)), serializer)

    @classmethod
    def temporary(cls, size: int | str = DEFAULT_SIZE, *, serializer: Serializer = pickle) -> Self:
        """Make a private cache that leaves nothing behind. Child processes can share it."""
        cache = cls.__new__(cls)
        cache._open(Settings(size=size_as_text(size), temporary=True), serializer)
        return cache

    def _open(self, settings: Settings, serializer: Serializer) -> None:
        if not all(callable(getattr(serializer, name, None)) for name in ("dumps", "loads")):
            raise TypeError(f"a serializer needs dumps and loads, unlike {serializer!r}")
        directory, pool = self._attach(settings, serializer.dumps, serializer.loads)
        if not settings.temporary:
            settings = settings._replace(directory=directory, pool=pool)
        self._settings, self._serializer = settings, serializer

    def close(self) -> None:
        """Let go of the cache, whose items stay. Garbage collection does the same."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        state = dict(vars(self))
        settings = state.pop("_settings")._replace(address=self._address())
        serializer = state.pop("_serializer")
        if isinstance(serializer, ModuleType):
            serializer = serializer.__name__
        return reopen, (type(self), settings, serializer), state or None

    def __repr__(self) -> str:
        settings = getattr(self, "_settings", Settings())
        place = "temporary" if settings.temporary else repr(settings.directory)
        return f"<{type(self).__module__}.{type(self).__qualname__} {place}>"

    def add(self, key: Key, value: object, expire: Time = None) -> bool:
        """Store the value unless the key has one. Return whether it was stored."""
        return self._add(key, value, expire)

    def replace(self, key: Key, value: object, expire: Time = None) -> bool:
        """Store the value if the key has one. Return whether it was stored."""
        return self._replace(key, value, expire, None)

    def append(self, key: Key, more: str | bytes) -> bool:
        """Add to the end of a str or of bytes. Return whether the key had a value."""
        return self._extend(key, more, True)

    def prepend(self, key: Key, more: str | bytes) -> bool:
        """Add to the start of a str or of bytes. Return whether the key had a value."""
        return self._extend(key, more, False)

    def gets(self, key: Key, default: Any = None) -> tuple[Any, int | None]:
        """Return the value and a token for `cas`, or else `default` and None."""
        return self._read(key, False) or (default, None)

    def cas(self, key: Key, value: object, token: int | None, expire: Time = None) -> bool:
        """Store the value if the key is as `gets` found it. Return whether it was stored."""
        if token is None:
            return self._add(key, value, expire)
        return self._replace(key, value, expire, operator.index(token))

    def decr(
        self, key: Key, delta: int = 1, *, default: int | None = 0, expire: Time = None
    ) -> int:
        """Subtract from an int, as `incr` adds. The result may be negative."""
        return self.incr(key, -operator.index(delta), default=default, expire=expire)

    def delete(self, key: Key) -> bool:
        """Remove the item. Return whether there was one."""
        return self._delete(key, None)

    def pop(self, key: Key, default: Any = MISSING) -> Any:
        """Remove the item and return its value. Of several callers, only one gets it."""
        while found := self._read(key, False):
            value, token = found
            if self._delete(key, token):
                return value
        if default is MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[str, Any]:
        """Remove any item, and return its key and value."""
        absent = object()
        for key in self:
            if (value := self.pop(key, absent)) is not absent:
                return key, value
        raise KeyError("the cache is empty")

    def setdefault(self, key: Key, default: Any = None, expire: Time = None) -> Any:
        """Return the key's value, after storing `default` if it has none."""
        while (value := self.get(key, MISSING)) is MISSING:
            if self._add(key, default, expire):
                return default
        return value

    def touch(self, key: Key, expire: Time) -> bool:
        """Give the item a new expiry. Return whether there was one."""
        return self._touch(key, expire)

    def get_and_touch(self, key: Key, expire: Time, default: Any = None) -> Any:
        """Do `get` and `touch` in one step."""
        return self._get_and_touch(key, expire, default)

    def ttl(self, key: Key) -> float | None:
        """Return the seconds until the item expires, or None for never. A miss is a KeyError."""
        second = self._expiry(key)
        return None if second is None else max(second - time.time(), 0.0)

    def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        """Return those of the keys that have a value, with their values."""
        return self._get_many(as_list(keys))

    def set_many(
        self, items: Mapping[K, Any] | Iterable[tuple[K, Any]], expire: Time = None
    ) -> None:
        """Store many values, each at its own moment."""
        pairs = dict(items)
        self._set_many(list(pairs), list(pairs.values()), expire)

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove many items. Return how many there were."""
        return self._delete_many(as_list(keys))

    def touch_many(self, keys: Iterable[Key], expire: Time) -> int:
        """Give many items a new expiry. Return how many there were."""
        return self._touch_many(as_list(keys), expire)

    def delete_prefix(self, prefix: Key) -> int:
        """Remove the items whose keys start so, and return their number. This scans all keys."""
        return self._delete_prefix(prefix)

    def clear(self, delay: Time = None) -> None:
        """Remove every item, now or after the delay. A later call replaces one that is to come."""
        self._flush(delay)

    def sync(self) -> None:
        """Wait until all earlier writes are in the bookkeeper's backup."""
        self._sync()

    def stats(self) -> dict[str, int]:
        """Return the totals of all processes, under memcached's names."""
        return self._stats()

    def __iter__(self) -> Iterator[str]:
        listing = self._listing()
        while keys := listing.take():
            yield from keys

    def __len__(self) -> int:
        """Count the keys, which scans them all. `stats()["curr_items"]` is a quick estimate."""
        listing, count = self._listing(), 0
        # Unlike `sum`, a loop lets signals through.
        while part := listing.skip():
            count += part
        return count

    def __bool__(self) -> bool:
        return self._listing().skip() > 0

    def items(self) -> ItemsView[str, Any]:
        """Return a view of the items. One that vanishes during a loop is left out."""
        return Items(self)

    def values(self) -> ValuesView[Any]:
        """Return a view of the values. One that vanishes during a loop is left out."""
        return Values(self)

    def get_or_compute(
        self,
        key: Key,
        compute: Callable[[], T],
        expire: Time = None,
        *,
        timeout: float = _compute.DEFAULT_WAIT,
    ) -> T:
        """Return the key's value. On a miss, one caller of all computes it while the others wait.

        Another takes over if that caller fails, dies or needs more than `timeout` seconds.
        """
        value: T = _compute.lookup(self, key)
        if value is _compute.MISSING:
            value = _compute.once(self, key, compute, expire, timeout)
        return value

    @overload
    def memoize(self, function: Callable[P, T], /) -> Memoized[P, T]: ...

    @overload
    def memoize(
        self,
        /,
        *,
        expire: Time = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
        timeout: float = _compute.DEFAULT_WAIT,
    ) -> Decorator: ...

    def memoize(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        expire: Time = None,
        name: str | None = None,
        key: Callable[..., object] | None = None,
        timeout: float = _compute.DEFAULT_WAIT,
    ) -> Any:
        """Decorate a function or a coroutine function, so that all processes share its results.

        Each result is computed once, as by `get_or_compute`. The decorated function gains
        `cache_key(...)`, `cache_delete(...)` and `cache_clear()`.

        Args:
            expire: When results expire.
            name: Functions with the same name and `key` share results. By default a function is
                known by its own name, its code and what it captures.
            key: Gets the arguments, and returns what the result depends on. By default that is all.
            timeout: The seconds for which callers wait for another's computation.
        """
        self._check_time(expire)

        def decorate(function: Callable[..., Any]) -> Any:
            return _memoize.memoize(self, function, expire, name, key, timeout)

        return decorate if function is None else decorate(function)


_native.add_fast_calls(Cache)


class Items(ItemsView[str, Any]):
    _mapping: Cache

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        for key in self._mapping:
            if (value := self._mapping.get(key, MISSING)) is not MISSING:
                yield key, value


class Values(ValuesView[Any]):
    _mapping: Cache

    def __iter__(self) -> Iterator[Any]:
        return (value for _, value in Items(self._mapping))

    def __contains__(self, wanted: object) -> bool:
        return any(value is wanted or value == wanted for value in self)


def reopen(cls: type[Cache], settings: Settings, serializer: Any) -> Cache:
    """Unpickle a cache. A serializer that is a module comes as its name."""
    if isinstance(serializer, str):
        serializer = importlib.import_module(serializer)
    cache = cls.__new__(cls)
    cache._open(settings, serializer)
    return cache


def size_as_text(size: int | str) -> str:
    if isinstance(size, str):
        return size
    if not hasattr(size, "__index__"):
        raise TypeError(f'size must be an int or a text such as "64m", not {type(size).__name__}')
    return f"{operator.index(size)}b"


def as_list(keys: Iterable[K]) -> list[K]:
    if isinstance(keys, (str, bytes)):
        raise TypeError("expected many keys, not a single one")
    return list(keys)
