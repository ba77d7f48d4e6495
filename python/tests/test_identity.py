"""`memoize` tells functions and classes apart, and gives each the same key in every process."""

import collections
import functools
import threading

import pytest
from support import run


def scale(factor):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return factor * function(*args, **kwargs)

        return wrapper

    return decorate


def base(x):
    return x


@pytest.fixture
def apply(cache):
    return cache.memoize(lambda function, x: function(x))


def test_wrappers_count(cache, apply):
    def make(n):
        @cache.memoize
        @scale(n)
        def f(x):
            return x

        return f

    assert (make(2)(5), make(3)(5), apply(make(2), 5), apply(make(3), 5)) == (10, 15, 10, 15)
    functions = base, scale(2)(base), scale(3)(base), scale(2)(make(2)), scale(3)(make(2))
    assert [apply(it, 5) for it in functions] == [5, 10, 15, 20, 30]
    assert [cache.memoize(it)(5) for it in functions] == [5, 10, 15, 20, 30]
    partials = [functools.wraps(base)(functools.partial(pow, n)) for n in (2, 3)]
    assert [cache.memoize(it)(2) for it in partials] == [4, 9]


def test_a_function_that_is_defined_again_is_another(directory):
    code = """
        @cache.memoize
        def f(): return 1
        first = f()
        @cache.memoize
        def f(): return 2
        print(first, f())
    """
    assert run(code, directory) == "1 2"


def test_local_classes_count_by_their_body(cache):
    def make(n):
        class A:
            k, calls, lock = n, 0, threading.Lock()

            @cache.memoize
            def get(self):
                type(self).calls += 1
                return self.k

        return A

    two, three = make(2), make(3)
    assert (two().get(), three().get(), two().get(), two.calls) == (2, 3, 2, 1)
    first = cache.memoize(lambda row: row.a)
    assert [first(collections.namedtuple("Row", it)(1, 2)) for it in ("a b", "b a")] == [1, 2]


def test_local_lru_caches_count_by_their_function(cache, apply):
    def make(n):
        @functools.lru_cache
        def f(x):
            return n * x

        return f

    assert [apply(make(n), 5) for n in (2, 3)] == [10, 15]
    assert [cache.memoize(make(n))(5) for n in (2, 3)] == [10, 15]


def test_only_the_memoized_function_may_capture_what_has_no_description(cache, apply):
    def make(n):
        config = {"k": n, "lock": threading.Lock()}
        return lambda x: config["k"] * x

    with pytest.raises(TypeError, match=r"lock.*key="):
        apply(make(2), 5)
    assert [cache.memoize(make(n))(5) for n in (2, 3)] == [10, 15]


def test_a_tangle_of_captured_objects_is_refused(cache):
    nodes = [[] for _ in range(30)]
    for node in nodes:
        node += nodes
    with pytest.raises(TypeError, match="name="):
        cache.memoize(lambda: nodes)


def test_variables_that_are_assigned_after_decoration_count(cache):
    def make(n, m):
        offset = None

        @cache.memoize
        def inner(x):
            return helper(x) + offset

        @cache.memoize
        def outer(x):
            return inner(x)

        def helper(x):
            return n * x

        offset = m
        return outer

    assert [make(n, m)(5) for n, m in [(2, 0), (3, 0), (3, 1)]] == [10, 15, 16]


@pytest.mark.parametrize("name", [None, "shared"])
def test_the_key_function_counts(cache, name):
    by_first = cache.memoize(name=name, key=lambda a, b: a)(divmod)
    by_second = cache.memoize(name=name, key=lambda a, b: b)(divmod)
    assert (by_first(7, 2), by_second(9, 7)) == ((3, 1), (1, 2))


def test_ordinary_uses_share_their_results_between_processes(cache, directory):
    code = """
        import abc, collections, dataclasses, enum, functools, logging, threading, typing
        def guard(function, log=logging.getLogger("guard"), check=lambda x: x):
            lock = threading.RLock()
            @functools.wraps(function)
            def wrapper(*args, **kwargs):
                with lock:
                    return log and check(function(*args, **kwargs))
            return wrapper
        @cache.memoize
        @guard
        @functools.lru_cache
        @functools.singledispatch
        def top(x):
            return cache.incr("calls")
        def test():
            count, seen, event = 0, [], threading.Event()
            Row, Colour = collections.namedtuple("Row", "a b"), enum.Enum("Colour", "RED BLUE")
            @dataclasses.dataclass
            class Local(abc.ABC):
                x: typing.Optional[int] = None
                tags: set = dataclasses.field(default_factory=set)
                size = property(lambda self: 1)
                area = functools.cached_property(lambda self: 1)
                @classmethod
                def note(cls):
                    seen.append(1)
                @cache.memoize
                def method(self):
                    super().__init__(), Local.note()
                    return cache.incr("calls")
            @cache.memoize
            def inner(x):
                nonlocal count
                count += 1
                event.set(), seen.append(inner)
                return cache.incr("calls")
            for _ in range(2):
                print(top(1), Local().method(), inner(Row(1, Colour.RED)), inner(top), end=" ")
        test()
    """
    for seed in "12":
        assert run(code, directory, PYTHONHASHSEED=seed) == "1 2 3 4 1 2 3 4"
