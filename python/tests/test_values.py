"""How objects are stored, and sharing them with the real pylibmc."""

import decimal
import enum
import json
import pickle
import socket
import sys
import types

import pytest

import libkv


class Colour(enum.IntEnum):
    RED = 1


class Safe(str):
    pass


NATIVE = [
    *(b"", b"\0\xff", "", "é清\0", 0, -1, 2**63, -(10**30), True, False, None),
    *(0.1, -0.0, float("inf"), float("nan")),
    *(b"x" * size for size in (2047, 2048, 2049, 500_000)),
    "é" * 100_000,
]
SERIALIZED = [Colour.RED, Safe("<p>"), bytearray(b"x"), decimal.Decimal("1.10"), {"a": [1] * 9000}]


def exactly(value):
    return type(value), repr(value)


def test_values_come_back_with_their_types(cache):
    for value in [*NATIVE, *SERIALIZED, "\ud800"]:
        cache["k"] = value
        for got in cache["k"], cache.gets("k")[0], cache.get_many(["k"])["k"]:
            assert exactly(got) == exactly(value)
    cache["k"] = 10**5000
    assert cache.incr("k") - cache["k"] == 0 and cache["k"] % 10**5000 == 1


def test_native_values_never_meet_the_serializer():
    with libkv.Cache.temporary(
        serializer=types.SimpleNamespace(dumps=sys.exit, loads=sys.exit)
    ) as cache:
        for value in NATIVE:
            cache["k"] = value
            assert exactly(cache["k"]) == exactly(value)


def test_another_serializer_replaces_pickle(cache, directory):
    careful = libkv.Cache(directory, serializer=json)
    careful["json"] = {"a": (1, None)}
    assert careful["json"] == pickle.loads(pickle.dumps(careful))["json"] == {"a": [1, None]}
    cache["pickle"] = [1]
    with pytest.raises(libkv.DecodeError, match='"pickle" cannot be decoded') as raised:
        careful["pickle"]
    assert isinstance(raised.value.__cause__, ValueError)
    with pytest.raises(TypeError, match="dumps and loads"):
        libkv.Cache(directory, serializer=json.dumps)
    with pytest.raises(TypeError, match="must return bytes or text, not int"):
        libkv.Cache(directory, serializer=types.SimpleNamespace(dumps=len, loads=len))["k"] = []


def test_a_value_that_is_too_large_removes_the_old_one(cache):
    cache["k"] = "old"
    with pytest.raises(libkv.ValueTooLargeError, match="has 40000000 bytes and the limit is"):
        cache["k"] = bytes(40_000_000)
    assert "k" not in cache


def test_calls_leave_no_reference_behind(cache):
    key, value, default = "".join("key"), bytes(100), object()
    before = [sys.getrefcount(it) for it in (key, value, default, cache)]
    for _ in range(3):
        cache.get(key, default), cache.get(key, default=default), cache.set(key, value, expire=9)
        cache.set_many({key: value}), cache.get_many([key]), cache.pop(key), cache.incr(key)
        cache.delete(key)
        for call in cache.__getitem__, lambda key: cache.incr(key, default=None):
            try:
                call(key)
            except KeyError:
                cache.delete(key)
    assert [sys.getrefcount(it) for it in (key, value, default, cache)] == before


@pytest.fixture
def server(directory, start_bookkeeper):
    start_bookkeeper()
    return str(directory.parent / "socket")


def test_pylibmc_shares_items_both_ways(server, cache):
    theirs = pytest.importorskip("pylibmc").Client([server])
    for value in NATIVE + SERIALIZED:
        cache["ours"] = value
        assert exactly(theirs.get("ours", "missing")) == exactly(value)
    for value in [*NATIVE, *SERIALIZED[2:]]:
        for least_to_compress in 0, 1:
            theirs.set("theirs", value, min_compress_len=least_to_compress)
            # It turns its own bools into ints.
            expected = int(value) if isinstance(value, bool) else value
            assert exactly(cache["theirs"]) == exactly(theirs.get("theirs")) == exactly(expected)
    assert cache.stats()["bytes"] < 100_000, "the last value was not compressed"
    assert (cache.incr("n", 10), theirs.decr("n"), cache.incr("n", 5), theirs["n"]) == (
        10,
        9,
        14,
        14,
    )


def test_items_of_other_clients(server, cache):
    def store(flags, data):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(server)
            connection.sendall(b"set k %d 0 %d\r\n%s\r\n" % (flags, len(data), data))
            assert connection.recv(100) == b"STORED\r\n"

    store(2, b"9 ")
    assert (cache["k"], cache.incr("k")) == (9, 10)
    for flags, data, cause in [
        (32, b"x", "unknown flags 32"),
        (17, b"x", "unknown flags 17"),
        (16, b"\xff", "utf-8"),
        (4, b"1.5", "invalid literal"),
        (8, b"not compressed", "decompress"),
        (1, b"\x80\x02Gshort.", "UnpicklingError"),
    ]:
        store(flags, data)
        with pytest.raises(libkv.DecodeError, match=cause):
            cache.get("k")
        assert cache.get_or_compute("k", lambda: "anew") == cache["k"] == "anew"
