"""Threads, forks, signals, finalizers and the end of the interpreter."""

import _thread
import concurrent.futures
import signal

import pytest
from support import FOR_EVER, output, python, run, until


def test_counting_across_zero_loses_nothing(cache, directory):
    code = """
        import os, threading
        def count(delta):
            for _ in range(1000):
                cache.incr("n", delta), cache.decr("n", delta), cache.incr("total")
                cache.append("text", "x")
        child = os.fork()
        threads = [threading.Thread(target=count, args=[delta]) for delta in (5, -7)]
        [thread.start() for thread in threads], [thread.join() for thread in threads]
        sys.exit(child and os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    cache["text"] = ""
    run(code, directory)
    assert (cache["n"], cache["total"], len(cache["text"])) == (0, 4000, 4000)


def test_each_item_is_popped_once(cache):
    keys = [str(number) for number in range(500)]
    cache.set_many({key: [key] for key in keys})
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        popped = pool.map(lambda _: [cache.pop(key, [None])[0] for key in keys], range(4))
    assert sorted(key for some in popped for key in some if key) == sorted(keys)


def test_forking_beside_busy_threads(directory):
    code = """
        import os, threading, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        def work():
            while True:
                cache.set_many({"a": bytes(50_000), "b": [1]}), cache.touch("a", 99)
        threading.Thread(target=work, daemon=True).start()
        for _ in range(20):
            if (child := os.fork()) == 0:
                cache["a"] = cache.incr("children")
                cache.close()
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0
        print(cache["children"])
    """
    assert run(code, directory) == "20"


def test_closing_under_other_threads(cache):
    def work():
        with pytest.raises(ValueError, match="closed"):
            while True:
                cache.set_many({"k": [bytes(50_000)]}), cache["k"], cache.incr("rounds")

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        workers = [pool.submit(work) for _ in range(3)]
        until(lambda: cache.get("rounds", 0) > 20)
        cache.close()
        [worker.result() for worker in workers]


def test_serializers_finalizers_and_signal_handlers_may_use_the_cache(directory):
    code = """
        import gc, signal
        class Busy:
            def __init__(self):
                self.circle = self
            def __reduce__(self):
                cache.incr("pickled")
                return Busy, ()
            def __del__(self):
                cache.incr("finalized")
        gc.set_threshold(1)
        signal.signal(signal.SIGALRM, lambda *_: cache.incr("signals"))
        signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
        while cache.get("signals", 0) < 30:
            cache.set_many({"a": Busy(), "b": Busy()}), cache.get_many(["a", "b"]), cache["a"]
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(cache["pickled"] > 0, cache["finalized"] > 0)
    """
    assert run(code, directory) == "True True"


@pytest.mark.parametrize(
    "work",
    [
        "cache.touch('k', 9)",
        "cache.set('k', Slow())",
        "cache.set('k', 1, datetime.datetime(2100, 1, 1, tzinfo=Zone()))",
        "cache.set('k', 1, Slow())",
        "cache.incr('n', Slow())",
        "cache.cas('k', 1, Slow())",
        "cache.get_or_compute('new', lambda: cache.delete('new'), timeout=Slow())",
        "cache.get_many([Key('undisturbed')])",
        "with contextlib.suppress(libkv.DecodeError): cache['broken']",
    ],
)
def test_the_interpreter_ends_while_daemon_threads_are_in_calls(cache, directory, work):
    code = f"""
        import contextlib, datetime, threading, time
        def slowly(result):
            return lambda *_: time.sleep(0.001) or result
        class Slow:
            __reduce__, __index__ = slowly((list, ())), slowly(1)
        class Zone(datetime.tzinfo):
            utcoffset = slowly(datetime.timedelta())
        class Key(str):
            __hash__ = slowly(1)
        class Failure(Exception):
            __str__ = slowly("failure")
        def fail():
            raise Failure
        class Broken:
            __reduce__ = slowly((fail, ()))
        cache.update(undisturbed=1, broken=Broken())
        class Last:
            def __del__(self, cache=cache, sleep=time.sleep):
                sleep(0.05)
                cache.set("last", 1.5, expire=3600)
        def work():
            while True:
                {work}
                started.set()
        sys.last, started = Last(), threading.Event()
        for _ in range(3):
            threading.Thread(target=work, daemon=True).start()
        started.wait()
    """
    run(code, directory)
    assert cache["last"] == 1.5


def test_other_threads_run_while_a_write_waits(directory, start_bookkeeper):
    """Only another thread can wake the bookkeeper. A write that kept the GIL would time out."""
    bookkeeper = start_bookkeeper()
    code = f"""
        import os, signal, threading
        guarded, writing = libkv.Cache(sys.argv[1], guarded=True), threading.Event()
        guarded["k"] = "first"
        def wake():
            writing.wait()
            os.kill({bookkeeper.pid}, signal.SIGCONT)
        threading.Thread(target=wake).start()
        sys.setswitchinterval(1000)
        os.kill({bookkeeper.pid}, signal.SIGSTOP)
        while open("/proc/{bookkeeper.pid}/stat").read().split()[2] != "T":
            pass
        writing.set()
        guarded["k"] = "second"
        print(cache["k"])
    """
    assert run(code, directory) == "second"


def test_usual_calls_keep_the_gil(directory):
    """Beside a busy thread, each release would cost the caller five milliseconds."""
    code = """
        import operator, threading
        from functools import partial
        turns = [0]
        def spin():
            while True:
                turns[0] += 1
        cache.update(n=0, k="first", large=bytes(50_000))
        sys.setswitchinterval(1e-4)
        threading.Thread(target=spin, daemon=True).start()
        # No bytecode runs between these calls, so only they can let the other thread in.
        look, pass_a_tick = partial(turns.__getitem__, 0), partial(sum, range(1_000_000))
        reads = [partial(cache.get, "k"), partial(cache.get, "large")]
        writes = [partial(cache.set, "k", "v"), partial(cache.incr, "n")] * 30
        calls = [look, pass_a_tick, *reads, pass_a_tick, *writes, look]
        # Now and then a write needs a new segment, for which it may have to wait.
        for _ in range(50):
            before, *_, after = map(operator.methodcaller("__call__"), calls)
            if before == after:
                sys.exit()
        sys.exit("the other thread ran in every round")
    """
    run(code, directory)


def test_ctrl_c_ends_the_wait_for_another_computation(cache, directory):
    code = f"""
        import signal, time
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sleep = time.sleep
        time.sleep = lambda seconds: (cache.incr("naps"), sleep(seconds))
        try:
            cache.get_or_compute("k", sys.exit, timeout={FOR_EVER})
        except KeyboardInterrupt:
            print("interrupted")
    """

    def compute():
        with python(code, directory) as waiter:
            until(lambda: "naps" in cache)
            waiter.send_signal(signal.SIGINT)
            return output(waiter)

    assert cache.get_or_compute("k", compute, timeout=FOR_EVER) == cache["k"] == "interrupted"


def test_a_signal_ends_a_long_batch(cache):
    """The serializer is C alone, so the handler can run only where the batch lets it."""

    class Signal:
        def __reduce__(self):
            return _thread.interrupt_main, ()

    keys = [str(number) for number in range(5000)]
    cache.set_many(dict.fromkeys(keys, 1) | {"0": Signal()})
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cache.get_many(keys)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert cache.stats()["get_hits"] < len(keys)


def test_greenlets_wait_for_each_other(directory):
    pytest.importorskip("gevent")
    code = f"""
        from gevent import monkey
        monkey.patch_all()
        import gevent
        @cache.memoize(timeout={FOR_EVER})
        def slow():
            gevent.sleep(0.02)
            return cache.incr("calls")
        print([it.value for it in gevent.joinall([gevent.spawn(slow) for _ in range(4)])])
    """
    assert run(code, directory) == "[1, 1, 1, 1]"
