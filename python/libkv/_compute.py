"""Computing a missed value once for all processes."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Awaitable, Iterator
from contextvars import ContextVar
from typing import Any, Callable

from . import _native
from ._convert import real
from ._describe import cache_identity
from ._errors import DecodeError, Error, ValueTooLargeError
from ._types import Key, Time

MISSING: Any = object()
# The seconds for which callers wait for another's computation.
DEFAULT_WAIT = 10


class Computation:
    """One caller's way from a miss to a value. It leaves the sleeping to that caller."""

    def __init__(self, cache: _native.Base, key: Key, expire: Time, timeout: float) -> None:
        cache._check_time(expire)
        self.claim = _native.Claim(cache, key, real(timeout))
        self.key = str.encode(key, "utf-8", "surrogateescape") if isinstance(key, str) else key
        self.cache, self.place, self.expire = cache, cache_identity(cache), expire
        self.value = MISSING
        self.is_running = False
        self.outer = innermost.get()
        # A task may outlive the computation that started it.
        while self.outer and not self.outer.is_running:
            self.outer = self.outer.outer

    def __enter__(self) -> Computation:
        innermost.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self.is_running = False
        self.claim.release()
        # A coroutine that is garbage is closed in whatever context the collector runs in.
        if innermost.get() is self:
            innermost.set(self.outer)
        # Tasks that the computation has started keep this object.
        self.value = MISSING

    def naps(self) -> Iterator[float]:
        """Yield times to sleep, until there is a value or it is our turn to compute one."""
        if self.would_await_itself():
            return
        while (nap := self.claim.step()) is not None:
            if nap:
                yield nap
                continue
            self.value = read_or_discard(self.cache, self.key)
            if self.value is not MISSING:
                return
        self.is_running = True

    def would_await_itself(self) -> bool:
        outer = self.outer
        while outer and not (outer.is_running and outer.has_item_of(self)):
            outer = outer.outer
        return outer is not None

    def has_item_of(self, other: Computation) -> bool:
        """One cache may be open several times, and under several names."""
        (path, pool), (other_path, other_pool) = self.place, other.place
        if (self.key, pool) != (other.key, other_pool):
            return False
        return os.path.realpath(path) == os.path.realpath(other_path)

    def finish(self, value: object) -> None:
        """The caller gets its value even if the cache does not."""
        self.value = value
        try:
            self.claim.finish(value, self.expire)
        except ValueTooLargeError as error:
            warnings.warn(f"a result is not cached: {error}", RuntimeWarning, stacklevel=4)
        except Error:
            pass


# The computation that this thread, task or greenlet is inside of.
innermost: ContextVar[Computation | None] = ContextVar("libkv.computation", default=None)


def lookup(cache: _native.Base, key: Key) -> Any:
    try:
        return cache.get(key, MISSING)
    except DecodeError:
        return read_or_discard(cache, key)


def read_or_discard(cache: _native.Base, key: Key) -> Any:
    """An item that cannot be decoded, perhaps since its class has been renamed, makes way."""
    found = cache._read(key, True)
    return MISSING if found is None else found[0]


def once(
    cache: _native.Base, key: Key, compute: Callable[[], Any], expire: Time, timeout: float
) -> Any:
    with Computation(cache, key, expire, timeout) as computation:
        for nap in computation.naps():
            time.sleep(nap)
        if computation.value is MISSING:
            computation.finish(compute())
        return computation.value


async def once_async(
    cache: _native.Base,
    key: Key,
    compute: Callable[[], Awaitable[Any]],
    expire: Time,
    timeout: float,
) -> Any:
    with Computation(cache, key, expire, timeout) as computation:
        for nap in computation.naps():
            # It is slow to import, and many programs never need it.
            import asyncio

            await asyncio.sleep(nap)
        if computation.value is MISSING:
            computation.finish(await compute())
        return computation.value
