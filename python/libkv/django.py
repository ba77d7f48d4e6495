"""A cache backend for Django.

CACHES = {
    "default": {
        "BACKEND": "libkv.django.Cache",
        "LOCATION": "/dev/shm/mysite",
        "OPTIONS": {"size": "256m"},
    }
}
"""

from __future__ import annotations

import contextlib
import importlib
import os
from collections.abc import Iterable
from functools import cached_property
from hashlib import blake2b
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

import libkv
from libkv._compute import DEFAULT_WAIT, MISSING, lookup, once_async

__all__ = ["Cache"]

_OPTIONS = ("size", "serializer", "pool", "guarded")
# Django's own. This cache is limited by its size instead.
_IGNORED_OPTIONS = ("max_entries", "cull_frequency")
_MAX_KEY_BYTES = 250

# Django makes a backend for each thread and each asynchronous request. They share these.
_attached: dict[tuple[str, str], libkv.Cache] = {}


class Cache(BaseCache):
    def __init__(self, location: str | os.PathLike[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        self._location = os.fspath(location)
        options = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
        if unknown := options.keys() - {*_OPTIONS, *_IGNORED_OPTIONS}:
            known = ", ".join(_OPTIONS)
            raise ImproperlyConfigured(f"libkv has no option {min(unknown)!r}; it has {known}")
        self._options = {name: options[name] for name in _OPTIONS if name in options}

    @cached_property
    def client(self) -> libkv.Cache:
        """The cache itself. It is attached late, so that `manage.py check` creates nothing."""
        identity = self._location, repr(self._options)
        if identity not in _attached:
            options = dict(self._options)
            if isinstance(serializer := options.get("serializer"), str):
                options["serializer"] = _import(serializer)
            if isinstance(serializer := options.get("serializer"), type):
                options["serializer"] = serializer()
            _attached.setdefault(identity, libkv.Cache(self._location or None, **options))
        return _attached[identity]

    def _key(self, key: Any, version: int | None) -> bytes:
        """Django only warns of a key that is too long, so its end is replaced by a hash."""
        text = self.make_key(key, version=version)
        self.validate_key(text)
        whole = text.encode("utf-8", "surrogatepass")
        if len(whole) <= _MAX_KEY_BYTES:
            return whole
        tail = b":" + blake2b(whole, digest_size=16).hexdigest().encode()
        return whole[: _MAX_KEY_BYTES - len(tail)] + tail

    def get_backend_timeout(self, timeout: Any = DEFAULT_TIMEOUT) -> float | None:
        seconds: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return seconds

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self.client.get(self._key(key, version), default)

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._key(key, version) in self.client

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        # A page that is too large to cache must still be served. The old value has gone.
        with contextlib.suppress(libkv.ValueTooLargeError):
            self.client.set(self._key(key, version), value, self.get_backend_timeout(timeout))

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        try:
            return self.client.add(
                self._key(key, version), value, self.get_backend_timeout(timeout)
            )
        except libkv.ValueTooLargeError:
            return False

    def get_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        """Only one of all the processes that miss the key calls `default`."""
        if not callable(default):
            return super().get_or_set(key, default, timeout, version)
        expire = self.get_backend_timeout(timeout)
        return self.client.get_or_compute(self._key(key, version), default, expire)

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self.client.touch(self._key(key, version), self.get_backend_timeout(timeout))

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self.client.delete(self._key(key, version))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        try:
            return self.client.incr(self._key(key, version), delta, default=None)
        except KeyError:
            raise ValueError(f"Key '{key}' not found") from None

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = {self._key(key, version): key for key in keys}
        return {given[key]: value for key, value in self.client.get_many(given).items()}

    def set_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Return the keys whose values are too large."""
        expire = self.get_backend_timeout(timeout)
        given = {self._key(key, version): key for key in data}
        with contextlib.suppress(libkv.ValueTooLargeError):
            self.client.set_many({key: data[name] for key, name in given.items()}, expire)
            return []
        too_large = []
        for key, name in given.items():
            try:
                self.client.set(key, data[name], expire)
            except libkv.ValueTooLargeError:
                too_large.append(name)
        return too_large

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self.client.delete_many([self._key(key, version) for key in keys])

    def clear(self) -> None:
        self.client.clear()

    # Django's own `aincr` is not atomic, and its batches change threads for each key.

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return await sync_to_async(self.incr)(key, delta, version)

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        """It waits in the event loop, so that the one thread for synchronous code stays free."""
        if not callable(default):
            return await super().aget_or_set(key, default, timeout, version)
        whole_key, expire = self._key(key, version), self.get_backend_timeout(timeout)
        value = await sync_to_async(lambda: lookup(self.client, whole_key))()
        if value is not MISSING:
            return value

        async def compute() -> Any:
            return default()

        return await once_async(self.client, whole_key, compute, expire, DEFAULT_WAIT)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await sync_to_async(self.get_many)(keys, version)

    async def aset_many(
        self, data: dict[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        return await sync_to_async(self.set_many)(data, timeout, version)

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await sync_to_async(self.delete_many)(keys, version)


def _import(name: str) -> Any:
    """A module, or something in one."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return import_string(name)
