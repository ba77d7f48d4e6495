"""Each method, in one process."""

import datetime
import enum
import inspect
import time
from collections.abc import MutableMapping

import pytest
from support import until

import libkv

DAY = 24 * 3600


@pytest.fixture(params=["direct", "guarded"])
def cache(request, directory, start_bookkeeper):
    """A guarded client takes the general path of every write."""
    if request.param == "guarded":
        start_bookkeeper()
    with libkv.Cache(directory, "32m", guarded=request.param == "guarded") as cache:
        yield cache


def test_it_is_a_mapping(cache):
    assert isinstance(cache, MutableMapping)
    assert not cache
    cache.update({"a": 1, "b": None}, c="three")
    assert cache == {"a": 1, "b": None, "c": "three"}
    assert (len(cache), sorted(cache), bool(cache)) == (3, ["a", "b", "c"], True)
    assert "b" in cache and "z" not in cache and "three" in cache.values()
    assert (cache.get("b", 5), cache.get("z"), cache.get("z", 5)) == (None, None, 5)
    assert (cache.setdefault("a", 9), cache.setdefault("d", 9), cache["d"]) == (1, 9, 9)
    assert (cache.pop("d"), cache.pop("d", "gone")) == (9, "gone")
    del cache["a"]
    for call in cache.__getitem__, cache.__delitem__, cache.pop, cache.ttl:
        with pytest.raises(KeyError) as raised:
            call("a")
        assert raised.value.args == ("a",)
    assert dict([cache.popitem(), cache.popitem()]) == {"b": None, "c": "three"}
    with pytest.raises(KeyError, match="empty"):
        cache.popitem()


def test_what_has_gone_is_neither_counted_nor_listed(cache):
    cache["flushed"] = 1
    cache.clear()
    cache.set("expired", 1, expire=0)
    assert cache.get_or_compute("computed", lambda: (len(cache), list(cache))) == (0, [])
    cache.update(a=1, b=2)
    items = iter(cache.items())
    next(items)
    cache.clear()
    assert list(items) == []


def test_conditional_writes(cache):
    assert (cache.replace("k", 0), cache.add("k", 1), cache.add("k", 2)) == (False, True, False)
    assert cache.replace("k", [3])
    value, token = cache.gets("k")
    assert value == [3]
    assert (cache.cas("k", 4, token), cache.cas("k", 5, token), cache["k"]) == (True, False, 4)
    assert (cache.delete("k"), cache.delete("k"), cache.cas("k", 6, token)) == (True, False, False)
    assert cache.gets("k", "none") == ("none", None)
    assert (cache.cas("k", 7, None), cache.cas("k", 8, None), cache["k"]) == (True, False, 7)


def test_only_like_is_appended_to_like(cache):
    before = {"text": "é", "bytes": b"b", "number": 5, "list": [1]}
    cache.update(before)
    for key, more in ("text", b"x"), ("bytes", "x"), ("number", "1"), ("list", b"x"), ("text", 1):
        with pytest.raises(TypeError):
            cache.append(key, more)
    assert cache == before
    assert cache.append("text", ">") and cache.prepend("text", "<") and cache.append("bytes", b"c")
    assert (cache["text"], cache["bytes"], cache.append("absent", "x")) == ("<é>", b"bc", False)


@pytest.mark.parametrize("start", [0, -3, 2**63 - 1, 2**64 - 1, 10**40])
def test_incr_adds_as_python_does(cache, start):
    for delta in 1, -1, 0, -7, 2**63 - 1, -(2**63), 2**64, -(10**41):
        cache.set("n", start, expire=DAY)
        assert (cache.incr("n", delta), cache["n"]) == (start + delta, start + delta)
        assert (cache.decr("n", delta), cache["n"]) == (start, start)
        assert cache.ttl("n") is not None


def test_incr_of_what_is_missing_or_no_int(cache):
    assert (cache.incr("a"), cache.decr("b"), cache.incr("c", 2, default=10)) == (1, -1, 12)
    assert (cache.incr("a", expire=DAY), cache.ttl("a")) == (2, None)
    assert cache.incr("d", expire=DAY) == 1 and cache.ttl("d") is not None
    with pytest.raises(KeyError):
        cache.incr("e", default=None)
    for value in "5", 5.0, None, True, b"five", [5]:
        cache["k"] = value
        with pytest.raises(TypeError, match='"k" must be an int'):
            cache.incr("k")
        assert cache["k"] == value
    with pytest.raises(TypeError, match="delta must be an int, not float"):
        cache.incr("a", 1.0)
    cache["foreign"] = b"1"
    assert (cache.incr("foreign"), cache.decr("foreign", 3), cache["foreign"]) == (2, -1, b"-1")


def test_expiry_follows_python(cache):
    soon = datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(days=2)
    for expire, seconds in [
        (DAY, DAY),
        (DAY + 0.5, DAY),
        (400 * DAY, 400 * DAY),
        (datetime.timedelta(days=45), 45 * DAY),
        (soon, 2 * DAY),
        (10**30, 2**32 - time.time()),
    ]:
        cache.set("k", "v", expire)
        assert cache.ttl("k") == pytest.approx(seconds, abs=600)
    for expire in None, float("inf"):
        cache.set("k", "v", expire=expire)
        assert cache.ttl("k") is None
    for expire in 0, -1, 0.0, datetime.timedelta(0), datetime.datetime(2001, 1, 1):
        cache["k"] = "old"
        cache.set("k", "v", expire)
        assert "k" not in cache
    with pytest.raises(ValueError, match="NaN"):
        cache.set("k", "v", float("nan"))
    with pytest.raises(TypeError, match=r"seconds.*not str"):
        cache.set("k", "v", "60")


def test_touch(cache):
    cache["k"] = [1]
    assert cache.touch("k", DAY) and cache.ttl("k") is not None
    assert (cache.get_and_touch("k", None), cache.ttl("k")) == ([1], None)
    assert cache.touch("k", 0)
    assert (cache.touch("k", DAY), cache.get_and_touch("k", DAY, "gone")) == (False, "gone")


def test_a_fraction_of_a_second_and_a_delayed_clear():
    with libkv.Cache.temporary() as cache:
        cache.set("brief", 1, expire=0.01)
        cache["lasting"] = 1
        cache.clear(delay=DAY)
        until(lambda: "brief" not in cache)
        assert "lasting" in cache


def test_batches(cache):
    items = {f"key:{n}": [n, str(n), b"x" * n, [n]][n // 3 % 4] for n in range(1500)}
    cache.set_many(items.items())
    assert cache.get_many(iter([*items, "absent"])) == items
    assert cache.get_many([b"key:1"]) == {b"key:1": 1}
    assert len(cache) == len(set(cache)) == 1500
    assert cache.touch_many(["key:1", "absent"], DAY) == 1 and cache.ttl("key:1") is not None
    assert cache.delete_many(["key:1", "key:2", "absent"]) == 2
    assert cache.delete_prefix("key:1") == 610
    assert len(cache) == 888


def test_a_bad_batch_changes_nothing(cache):
    good = {str(n): n for n in range(1100)}
    for bad, error in ({"": 1}, ValueError), ({"k": (it for it in ())}, TypeError):
        with pytest.raises(error):
            cache.set_many(good | bad)
    assert not cache
    with pytest.raises(TypeError, match="single"):
        cache.delete_many("key")
    with pytest.raises(ValueError):
        cache.delete_prefix("")


def test_keys(cache):
    class Name(str, enum.Enum):
        FIRST = "first"

    cache.update({"é \n\0": 1, b"\xff": 2, Name.FIRST: 3, "k" * 250: 4})
    assert cache == {"é \n\0": 1, "\udcff": 2, "first": 3, "k" * 250: 4}
    assert cache["é \n\0".encode()] == 1
    for call in cache.get, cache.incr, cache.delete, cache.__contains__, cache.setdefault:
        for key, length in ("", 0), ("k" * 251, 251), ("é" * 126, 252):
            with pytest.raises(ValueError, match=f"1 to 250 bytes, and this one has {length}"):
                call(key)
        with pytest.raises(TypeError, match="str or bytes, not int"):
            call(7)


def test_the_fast_calls_take_arguments_as_python_does(cache):
    cache.set(expire=None, value=1, key="k")
    assert cache.get(default=2, key="k") == 1
    assert str(inspect.signature(cache.incr)) == "(key, delta=1, *, default=0, expire=None)"
    for call, complaint in [
        (lambda: cache.get(), "missing the argument 'key'"),
        (lambda: cache.set("k", expire=1), "missing the argument 'value'"),
        (lambda: cache.get("k", 1, 2), "no positional argument after 'default'"),
        (lambda: cache.incr("k", 1, 2), "no positional argument after 'delta'"),
        (lambda: cache.set("k", 1, ttl=5), "unexpected keyword argument 'ttl'"),
        (lambda: cache.get("k", key="k"), "multiple values for 'key'"),
        (lambda: libkv.Cache.get({}, "k"), "dict"),
    ]:
        with pytest.raises(TypeError, match=complaint):
            call()


def test_stats_count_what_was_asked_for():
    with libkv.Cache.temporary() as cache:
        cache.update(small=1, large=b"x" * 100_000)
        cache.get("small"), cache.get("large"), cache.get("absent"), cache.incr("small")
        stats = cache.stats()
        assert [stats[name] for name in ("get_hits", "get_misses", "incr_hits")] == [2, 1, 1]
