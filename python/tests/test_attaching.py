"""Making, finding, closing and pickling caches."""

import copy
import gc
import multiprocessing
import os
import pickle
import weakref

import pytest
from support import run

import libkv


class Labelled(libkv.Cache):
    def __init__(self, label, directory):
        super().__init__(directory)
        self.label = label


def count(cache):
    return cache.incr("n")


def test_items_outlive_their_process_and_the_first_size_stays(directory):
    with libkv.Cache(directory, size=16 << 20) as cache:
        limit = cache.stats()["limit_maxbytes"]
        assert 8 << 20 < limit <= 16 << 20
    run("cache['from'] = 'afar'", directory)
    cache = libkv.Cache(os.fsencode(directory), "128m")
    assert (cache["from"], cache.stats()["limit_maxbytes"]) == ("afar", limit)
    assert repr(cache) == f"<libkv.Cache '{directory}'>"


def test_the_environment_gives_the_defaults(directory, monkeypatch):
    monkeypatch.setenv("KV_DIR", str(directory))
    with pytest.raises(libkv.Error, match=str(directory)):
        libkv.Cache()
    monkeypatch.setenv("KV_CREATE", "16m")
    assert libkv.Cache(directory).stats()["limit_maxbytes"] <= 16 << 20
    libkv.Cache()["k"] = 1
    assert libkv.Cache(directory)["k"] == 1


def test_a_full_cache_evicts():
    with libkv.Cache.temporary("16m") as cache:
        for number in range(400):
            cache[str(number)] = bytes(100_000)
        assert cache.stats()["evictions"] > 0 and "399" in cache


def test_mistakes_are_named(directory):
    for size, error in ("lots", ValueError), (-1, ValueError), (1.5, TypeError):
        with pytest.raises(error, match=r"lots|-1|float"):
            libkv.Cache(directory, size)
    with pytest.raises(ValueError, match="empty"):
        libkv.Cache("")
    with pytest.raises(libkv.Error, match="backup"):
        libkv.Cache.temporary().sync()
    directory.write_text("a file")
    with pytest.raises(libkv.Error, match=str(directory)):
        libkv.Cache(directory)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_is_kept_out(cache, directory):
    code = """
        import os
        os.setuid(65534)
        try:
            libkv.Cache(sys.argv[1])
        except PermissionError as error:
            print(type(error).__name__)
    """
    assert run(code, directory) == "AccessError"


def test_a_bookkeeper_takes_over_and_syncs(cache, directory, start_bookkeeper):
    cache["k"] = "early"
    start_bookkeeper("--backup", directory.parent / "backup")
    guarded = libkv.Cache(directory, guarded=True)
    assert guarded["k"] == "early"
    guarded["k"] = "late"
    guarded.sync()
    assert cache["k"] == "late"


def test_closing_and_garbage_let_go_of_the_heap(directory):
    def is_mapped():
        with open("/proc/self/maps") as maps:
            return str(directory) in maps.read()

    with libkv.Cache(directory) as cache:
        cache["k"] = 1
        assert is_mapped()
    assert not is_mapped()
    cache.close()
    for call in cache.get, cache.incr, cache.delete, cache.setdefault, cache.delete_prefix:
        with pytest.raises(ValueError, match="closed"):
            call("k")

    class Circular:
        def dumps(self, value): ...
        def loads(self, data): ...

    serializer = Circular()
    serializer.cache = libkv.Cache(directory, serializer=serializer)
    alive = weakref.ref(serializer.cache)
    del serializer
    gc.collect()
    assert alive() is None and not is_mapped()


def test_a_pickle_names_the_place_and_holds_no_items(directory, monkeypatch):
    monkeypatch.chdir(directory.parent)
    cache = Labelled("label", directory.name)
    monkeypatch.chdir("/")
    cache["k"] = "secret"
    assert b"secret" not in pickle.dumps(cache)
    for twin in pickle.loads(pickle.dumps(cache)), copy.deepcopy(cache):
        assert (type(twin), twin.label, twin["k"]) == (Labelled, "label", "secret")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_of_processes_shares_it(cache, method):
    with libkv.Cache.temporary() as temporary, multiprocessing.get_context(method).Pool(2) as pool:
        for shared in cache, temporary:
            assert sorted(pool.map(count, [shared] * 6)) == [1, 2, 3, 4, 5, 6]
            assert shared["n"] == 6
        assert "n" not in libkv.Cache.temporary()
