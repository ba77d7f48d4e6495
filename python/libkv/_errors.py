"""The exceptions. They name `libkv` as their module, which is where users find them."""


class Error(Exception):
    """The cache has failed, or cannot be reached. The message says why."""

    __module__ = "libkv"


class AccessError(Error, PermissionError):
    """This user may not use the cache, or may only read it."""

    __module__ = "libkv"


class DecodeError(Error):
    """An item cannot be turned into an object."""

    __module__ = "libkv"


class ValueTooLargeError(Error, ValueError):
    """A value is larger than the cache allows. `set` has also removed the key's old value."""

    __module__ = "libkv"
