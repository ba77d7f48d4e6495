"""`memoize` and `get_or_compute`."""

import asyncio
import collections
import contextlib
import contextvars
import dataclasses
import datetime
import decimal
import functools
import inspect
import pickle
import re
import sys
import threading
from pathlib import Path

import pytest
from support import FOR_EVER, output, python, run, running, until

import libkv

# Says when it has begun to compute or to wait, and computes until its input ends.
SLOW = f"""
    import time
    sleep = time.sleep
    def nap(seconds):
        cache.set(f"waiting:{{os.getpid()}}", True), sleep(seconds)
    import os
    time.sleep = nap
    @cache.memoize(timeout={FOR_EVER})
    def slow():
        cache.incr("calls")
        sys.stdin.read()
        return os.getpid()
    print(slow())
"""


@dataclasses.dataclass
class Point:
    x: object


def test_results_are_kept_and_can_be_dropped(cache):
    @cache.memoize(expire=3600)
    def nothing(number):
        """Its own words."""
        cache.incr(f"calls:{number}")

    assert [nothing(1), nothing(1), nothing(2)] == [None] * 3
    assert (cache["calls:1"], nothing.__doc__) == (1, "Its own words.")
    assert cache.ttl(nothing.cache_key(1)) is not None
    assert (nothing.cache_delete(1), nothing.cache_delete(1)) == (True, False)
    nothing(1), nothing(2)
    assert (cache["calls:1"], cache["calls:2"], nothing.cache_clear()) == (2, 1, 2)
    assert sorted(cache) == ["calls:1", "calls:2"]


def test_one_call_has_one_key_however_it_is_written(cache):
    unset = object()

    @cache.memoize
    def f(self, b=2, *rest, lock=unset, **more): ...

    key = f.cache_key
    assert key(1) == key(1, 2) == key(b=2, self=1) == key(1, lock=unset) != key(1, 2, 3)
    assert key(1, x=1, y=2) == key(1, y=2, x=1) != key(1, x=2, y=1)
    twice, equal = ["text"], ["".join("text")]
    assert key([twice, twice]) == key([twice, equal])
    with pytest.raises(TypeError, match="missing"):
        f()

    key = cache.memoize(lambda a, /, b=2, *, c=3: None).cache_key
    for _ in range(2):
        assert key(1) == key(1, 2) == key(1, c=3, b=2) != key(1, c=2, b=3) == key(1, 3, c=2)


def test_different_arguments_have_different_keys(cache):
    circle = []
    circle.append(circle)
    arguments = [
        *(1, 1.0, True, "1", b"1", "0x1", None, "None", 0.0, -0.0, decimal.Decimal(1), 10**5000),
        *((), [], {}, set(), frozenset(), (1,), [1], {1}, (1, 2), ((1, 2),), ("a,b",), ("a", "b")),
        *({1: 2}, {2: 1}, circle, [[]], Point(1), Point(True), Point, int, len, abs, sys, re),
        *(collections.OrderedDict(a=1, b=2), collections.OrderedDict(b=2, a=1), range(1)),
        *(collections.deque([1]), collections.deque([2]), "a".upper, "b".upper, Path("1")),
        *(re.compile("a"), re.compile("b"), datetime.date(2000, 1, 1), lambda: 1, lambda: 2),
        *(cache, libkv.Cache.temporary(8 << 20), libkv.Cache.temporary(8 << 20)),
    ]
    key = cache.memoize(lambda value: None).cache_key
    assert len({key(it) for it in arguments}) == len(arguments)


def test_keys_are_the_same_in_every_process(directory):
    code = """
        import collections, datetime, enum, types
        class Tags(set): pass
        Colour = enum.Enum("Colour", "RED")
        words = {"one", "two", "three", "four", "five"}
        key = cache.memoize(lambda *args: args[0] in {"x", "y", "z"}).cache_key
        holder = types.SimpleNamespace(words=words)
        print(key(words, Tags(words), dict.fromkeys(words), holder, Colour.RED))
    """
    assert len({run(code, directory, PYTHONHASHSEED=seed) for seed in "123"}) == 1


def test_functions_with_one_name_are_told_apart(cache):
    def multiplier(factor, lock):
        return cache.memoize(lambda number: lock and factor[0] * number)

    double, triple = (multiplier([factor], threading.Lock()) for factor in (2, 3))
    assert (double(5), triple(5)) == (10, 15)
    assert double.cache_key(5) == multiplier([2], threading.Lock()).cache_key(5)
    assert [cache.memoize(it)(5) for it in (lambda n: n + 1, lambda n: n - 1)] == [6, 4]
    assert [cache.memoize(name="é" * 300)(it)(-5) for it in (abs, hex)] == [5, 5]


def test_scripts_are_told_apart_and_share_with_their_spawned_children(directory):
    script = """
import libkv, multiprocessing, os, sys
cache = libkv.Cache(sys.argv[1])
@cache.memoize
def main():
    return os.path.basename(__file__), os.getpid()
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(main()[0], main() == pool.apply(main))
"""
    for name in "first.py", "second.py":
        (directory.parent / name).write_text(script)
        with running(
            sys.executable, name, directory, cwd=directory.parent, stdout=-1, stderr=-1
        ) as process:
            assert output(process) == f"{name} True"


def test_methods_depend_on_their_object(cache):
    class Account:
        def __init__(self, number):
            self.number = number

        @cache.memoize
        def by_state(self):
            return self.number

        @cache.memoize(key=lambda self: self.number)
        def by_number(self):
            return self.number, cache.incr("calls")

    first, second = Account(1), Account(2)
    assert (first.by_state(), second.by_state()) == (1, 2)
    first.lock = threading.Lock()
    with pytest.raises(TypeError, match=r"lock.*key="):
        first.by_state()
    assert [it.by_number() for it in (first, second, Account(1))] == [(1, 1), (2, 2), (1, 1)]


def test_mistakes_are_named(cache):
    def generator():
        yield

    for function, complaint in [
        (60, "expire=60"),
        (generator, "generator"),
        (staticmethod(abs), "above"),
        (functools.partial(abs), "name="),
        (Point(1).__eq__, "name="),
    ]:
        with pytest.raises(TypeError, match=complaint):
            cache.memoize(function)
    with pytest.raises(TypeError, match="seconds"):
        cache.memoize(expire="1h")
    with pytest.raises(TypeError, match="key="):
        cache.memoize(repr)(object())
    with pytest.raises(ValueError, match="timeout"):
        cache.get_or_compute("k", list, timeout=-1)


def test_a_failure_stores_nothing_and_holds_nobody_up(cache):
    for compute, error in (lambda: 1 / 0, ZeroDivisionError), (threading.Lock, TypeError):
        with pytest.raises(error):
            cache.get_or_compute("k", compute, timeout=FOR_EVER)
    with pytest.warns(RuntimeWarning, match="not cached") as warnings:
        assert (
            len(cache.get_or_compute("k", lambda: bytes(9_000_000), timeout=FOR_EVER)) == 9_000_000
        )
    assert warnings[0].filename == __file__
    assert cache.stats()["curr_items"] == 0
    assert cache.get_or_compute("k", list, timeout=FOR_EVER) == cache["k"] == []


def test_recursion(cache):
    @cache.memoize(timeout=FOR_EVER)
    def fibonacci(n):
        cache.incr("calls")
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert (fibonacci(90), cache["calls"]) == (2880067194370816120, 91)
    same_key = functools.partial(cache.get_or_compute, "k", timeout=FOR_EVER)
    assert same_key(lambda: same_key(lambda: 1) + 1) == cache["k"] == 2


def test_a_computation_knows_its_item_under_any_name(cache, directory, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("it waits for itself"))
    (link := directory.parent / "link").symlink_to(directory)
    temporary = libkv.Cache.temporary(8 << 20)
    for outer, inner, key in [
        (cache, cache, "é".encode()),
        (cache, libkv.Cache(directory), "é"),
        (cache, libkv.Cache(link), "é"),
        (temporary, pickle.loads(pickle.dumps(temporary)), "é"),
    ]:
        compute = functools.partial(inner.get_or_compute, key, list, timeout=FOR_EVER)
        assert outer.get_or_compute("é", compute, timeout=FOR_EVER) == outer.pop("é") == []


def test_a_result_is_dropped_if_its_key_changes_meanwhile(cache):
    assert cache.get_or_compute("k", lambda: cache.delete("k") or "outdated") == "outdated"
    assert "k" not in cache


def test_a_result_outlasts_the_closing_of_its_cache(cache, directory):
    other = libkv.Cache(directory)
    assert other.get_or_compute("k", lambda: [other.close()]) == cache["k"] == [None]


def test_a_child_forked_by_the_computation_leaves_it_alone(cache, directory):
    code = """
        import os
        def compute():
            if (child := os.fork()) == 0:
                sys.exit()
            return os.waitpid(child, 0)[1]
        cache.get_or_compute("k", compute)
    """
    run(code, directory)
    assert cache["k"] == 0


@pytest.mark.parametrize("is_killed", [False, True])
def test_one_process_computes_while_the_others_wait(cache, directory, is_killed):
    with python(SLOW, directory) as first, contextlib.ExitStack() as stack:
        until(lambda: "calls" in cache)
        others = [stack.enter_context(python(SLOW, directory)) for _ in range(3)]
        until(lambda: all(f"waiting:{it.pid}" in cache for it in others))
        if is_killed:
            first.kill()
        for process in first, *others:
            process.stdin.close()
        (result,) = {int(it.stdout.read()) for it in others}
        assert result in [it.pid for it in (others if is_killed else [first])]
        assert cache["calls"] == 1 + is_killed


def test_a_waiter_gives_up_after_the_timeout(cache):
    impatient = functools.partial(cache.get_or_compute, "k", lambda: "own", timeout=0.01)
    as_a_stranger = functools.partial(contextvars.Context().run, impatient)
    assert cache.get_or_compute("k", as_a_stranger, timeout=FOR_EVER) == "own"


def test_coroutines_compute_once_and_survive_cancellation(cache):
    async def main():
        begun, may_end = asyncio.Queue(), asyncio.Event()

        @cache.memoize(name="slow", timeout=FOR_EVER)
        async def slow(number):
            begun.put_nowait(number)
            await may_end.wait()
            return number, cache.incr(f"calls:{number}")

        assert inspect.iscoroutinefunction(slow)
        first = asyncio.ensure_future(slow(1))
        assert await begun.get() == 1
        quitter, *waiters = (asyncio.ensure_future(slow(number)) for number in (1, 1, 1, 2, 2))
        assert await begun.get() == 2
        quitter.cancel(), first.cancel()
        assert await begun.get() == 1
        may_end.set()
        assert await asyncio.gather(*waiters) == [(1, 1), (1, 1), (2, 1), (2, 1)]
        assert await slow(1) == (1, 1) and begun.empty()

    asyncio.run(main())
