"""Conversions that may run an argument's own code, which the native half must not do by itself."""

from __future__ import annotations

import math
import operator
from datetime import datetime, timedelta
from typing import Any


def seconds(time: Any) -> float:
    """A datetime gives its Unix time."""
    if issubclass(type(time), timedelta):
        return real(time.total_seconds())
    if issubclass(type(time), datetime):
        return real(time.timestamp())
    try:
        return real(time)
    except TypeError:
        rule = "a time must be seconds, a timedelta, a datetime or None"
        raise TypeError(f"{rule}, not {type(time).__name__}") from None


def real(number: Any) -> float:
    """Unlike `float`, it refuses text."""
    return math.ldexp(number, 0)


def integer(number: Any) -> int | None:
    return int(operator.index(number)) if hasattr(number, "__index__") else None


def decompress(data: bytes) -> bytes:
    # Python can be built without it.
    import zlib

    return zlib.decompress(data)
