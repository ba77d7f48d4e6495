"""What Django's own tests, in `django_suite.py`, leave out."""

import asyncio
import concurrent.futures
import contextlib
import http.client
import os
import signal
import socket
import sys
import threading
from pathlib import Path

import pytest
from support import PATIENCE, running, until

pytest.importorskip("django")

from django.core.cache import CacheKeyWarning
from django.core.exceptions import ImproperlyConfigured
from django.utils.safestring import SafeString

from libkv.django import Cache


def test_backends_share_one_attachment_that_outlasts_requests(directory):
    first, second = (Cache(directory, {"OPTIONS": {"SIZE": "16m"}}) for _ in range(2))
    assert not directory.exists()
    first.set("page", SafeString("<p>"))
    first.close()
    assert type(second.get("page")) is SafeString
    assert first.client is second.client
    assert first.client.stats()["limit_maxbytes"] <= 16 << 20


def test_options(directory):
    with pytest.raises(ImproperlyConfigured, match="no option 'sise'"):
        Cache(directory, {"OPTIONS": {"sise": 1}})
    for serializer in "json", "django.core.signing.JSONSerializer":
        cache = Cache(directory, {"OPTIONS": {"serializer": serializer, "MAX_ENTRIES": 1}})
        cache.set("k", (1, 2))
        assert cache.get("k") == [1, 2]


def test_long_keys_stay_apart(directory):
    cache, items = Cache(directory, {}), {"é" * 300 + end: end for end in "ab"}
    with pytest.warns(CacheKeyWarning):
        cache.set_many(items)
        assert cache.get_many(items) == items


def test_values_that_are_too_large_are_left_out(directory):
    cache, large = Cache(directory, {}), bytes(9_000_000)
    cache.set("k", "old")
    cache.set("k", large)
    assert (cache.get("k"), cache.add("k", large)) == (None, False)
    assert cache.set_many({"a": 1, "b": large, "c": 3}) == ["b"]
    assert cache.get_many("abc") == {"a": 1, "c": 3}


def test_asynchronous_counting_is_atomic(directory):
    async def main(cache):
        await cache.aset_many({"n": 0, "other": 1})
        await asyncio.gather(*(cache.adecr("n") for _ in range(20)))
        await cache.adelete_many(["other"])
        return await cache.aget_many(["n", "other"])

    assert asyncio.run(main(Cache(directory, {}))) == {"n": -20}


def test_aget_or_set_computes_once(directory):
    cache = Cache(directory, {})

    async def main():
        calls = (cache.aget_or_set("k", lambda: cache.client.incr("calls")) for _ in range(5))
        return await asyncio.gather(*calls), await cache.aget_or_set("plain", 7)

    assert asyncio.run(main()) == ([1] * 5, 7)
    assert (cache.client["calls"], cache.get("k")) == (1, 1)


@contextlib.contextmanager
def gunicorn(directory, *flags):
    """Yields a function that gets a page, and returns None if its worker dies."""
    # Unlike a flag, a setting is ignored by versions that lack it.
    config = directory.parent / "config.py"
    config.write_text("control_socket_disable = True\n")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = listener.getsockname()

        def get(path):
            connection = http.client.HTTPConnection(*address, timeout=PATIENCE)
            with contextlib.closing(connection):
                try:
                    connection.request("GET", path)
                    response = connection.getresponse()
                    assert response.status == 200
                    return int(response.read() or 0) or None
                except (ConnectionError, http.client.IncompleteRead):
                    return None

        command = sys.executable, "-m", "gunicorn", f"--bind=fd://{listener.fileno()}", *flags
        with running(
            *command,
            "--workers=3",
            f"--config={config}",
            "django_site",
            cwd=Path(__file__).parent,
            env=os.environ | {"SITE_CACHE": str(directory)},
            pass_fds=[listener.fileno()],
            start_new_session=True,
        ) as server:
            listener.close()
            try:
                yield get
            finally:
                os.killpg(server.pid, signal.SIGKILL)


@pytest.mark.parametrize("flags", [["--preload", "--threads=2"], []])
def test_gunicorn_with_workers_being_killed(directory, flags):
    pytest.importorskip("gunicorn")
    numbers, is_over = [], threading.Event()
    with gunicorn(directory, *flags) as get, concurrent.futures.ThreadPoolExecutor(4) as pool:

        def load():
            while not is_over.is_set():
                numbers.append(get("/count"))

        page, cache = get("/page"), Cache(directory, {}).client
        assert page
        loads, killed = [pool.submit(load) for _ in range(4)], set()
        try:
            for _ in range(3):
                victim = min(until(lambda: {key for key in cache if "worker" in key} - killed))
                os.kill(int(victim.rpartition(":")[2]), signal.SIGKILL)
                killed.add(victim)
                enough = len(numbers) + 30
                until(lambda enough=enough: len(numbers) > enough or any(it.done() for it in loads))
        finally:
            is_over.set()
        [it.result() for it in loads]

        # A request whose worker died may or may not have been counted.
        answered = [number for number in numbers if number]
        assert len(set(answered)) == len(answered)
        assert len(answered) <= cache[":1:count"] <= len(numbers)
        assert get("/fatal") is None
        assert until(lambda: get("/fatal")) == cache[":1:computed"]
        assert until(lambda: get("/page")) == page
