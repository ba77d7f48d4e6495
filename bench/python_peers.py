"""Times gets and sets from Python. `bench/python` installs what this needs, and runs it."""

import random
import statistics
import sys
import tempfile
import time

import cachebox
import diskcache
import lmdb

import libkv

KEYS = 100_000
VALUE = b"v" * 128
ROUNDS = 9
# diskcache is too slow to go through all keys in each round.
SLOW_CALLS = 10_000


class Mapping:
    """A cache with `get`, and `set` or its like."""

    def __init__(self, cache, store):
        self.get, self.set = cache.get, store

    def key(self, text):
        return text

    def gets(self, keys):
        get = self.get
        for key in keys:
            value = get(key)
        return value

    def sets(self, keys):
        store, value = self.set, VALUE
        for key in keys:
            store(key, value)


class Lmdb:
    """At its fastest: nothing is synced, and keys come as bytes. Each call is a transaction."""

    def __init__(self, folder):
        self.lmdb = lmdb.open(folder, map_size=256 << 20, sync=False, writemap=True)

    def key(self, text):
        return text.encode()

    def gets(self, keys):
        begin = self.lmdb.begin
        for key in keys:
            with begin() as transaction:
                value = transaction.get(key)
        return value

    def sets(self, keys):
        begin, value = self.lmdb.begin, VALUE
        for key in keys:
            with begin(write=True) as transaction:
                transaction.put(key, value)


def nanoseconds_each(calls, keys):
    began = time.perf_counter_ns()
    calls(keys)
    return (time.perf_counter_ns() - began) / len(keys)


def measure(caches, is_shuffled):
    """The caches take turns, so that they share the machine's good and bad moments."""
    stored = {}
    for name, cache in caches.items():
        stored[name] = [cache.key(f"key:{number}") for number in range(KEYS)]
        cache.sets(stored[name])
    times = {name: ([], []) for name in caches}
    for _ in range(ROUNDS):
        order = random.sample(range(KEYS), KEYS)
        for name, cache in caches.items():
            keys = [cache.key(f"key:{number}") for number in order] if is_shuffled else stored[name]
            keys = keys[:SLOW_CALLS] if name == "diskcache" else keys
            assert cache.gets(keys) == VALUE
            times[name][0].append(nanoseconds_each(cache.gets, keys))
            times[name][1].append(nanoseconds_each(cache.sets, keys))
    return {name: [statistics.median(each) for each in both] for name, both in times.items()}


def compare(title, is_shuffled):
    with tempfile.TemporaryDirectory(prefix="kv-bench-", dir="/dev/shm") as folder:
        ours = libkv.Cache(f"{folder}/libkv", size="64m")
        plain, evicting = cachebox.Cache(0), cachebox.LRUCache(2 * KEYS)
        on_disk = diskcache.Cache(f"{folder}/diskcache")
        caches = {
            "libkv": Mapping(ours, ours.set),
            "cachebox Cache": Mapping(plain, plain.insert),
            "cachebox LRUCache": Mapping(evicting, evicting.insert),
            "py-lmdb": Lmdb(f"{folder}/lmdb"),
            "diskcache": Mapping(on_disk, on_disk.set),
        }
        times = measure(caches, is_shuffled)
        assert ours.stats()["get_misses"] == 0
    print(f"\n{title:30}{'get':>9}{'set':>9}{'get':>9}{'set':>9}")
    for name, (get, store) in times.items():
        ratios = f"{get / times['libkv'][0]:8.2f}x{store / times['libkv'][1]:8.2f}x"
        print(f"{name:30}{get:9,.0f}{store:9,.0f}{ratios}")


if __name__ == "__main__":
    print(f"Python {sys.version.split()[0]}, {KEYS:,} keys, values of {len(VALUE)} bytes.")
    print(f"Mean ns per call, the median of {ROUNDS} rounds, and that as a multiple of libkv's.")
    compare("new key objects, shuffled", is_shuffled=True)
    # The best case for a cache inside the process, which finds a key by its address.
    compare("the stored objects, in order", is_shuffled=False)
