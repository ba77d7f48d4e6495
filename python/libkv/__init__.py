"""A cache that the processes of one host share, with no server in between.

>>> import libkv
>>> with libkv.Cache.temporary() as cache:
...     cache.set("greeting", "hello", expire=60)
...     cache["greeting"]
'hello'
"""

from . import _native
from ._cache import Cache, Serializer
from ._errors import AccessError, DecodeError, Error, ValueTooLargeError

__all__ = ["AccessError", "Cache", "DecodeError", "Error", "Serializer", "ValueTooLargeError"]
__version__: str = _native.VERSION
