import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from support import running, until

import libkv


@pytest.fixture
def directory():
    with tempfile.TemporaryDirectory(prefix="kv-test-", dir="/dev/shm") as parent:
        yield Path(parent) / "cache"


@pytest.fixture
def cache(directory):
    with libkv.Cache(directory, size="32m") as cache:
        yield cache


@pytest.fixture
def start_bookkeeper(directory):
    """Starts one in `directory`, with memcached's protocol on the socket `socket` beside it."""
    program = Path(os.environ["KV_TEST_PROGRAMS"]) / "kv-bookkeeper"
    socket = directory.parent / "socket"
    with contextlib.ExitStack() as stack:

        def start(*flags):
            command = program, "-m", "32", "-s", socket, *flags
            environment = os.environ | {"KV_DIR": str(directory)}
            bookkeeper = stack.enter_context(
                running(*command, env=environment, stderr=subprocess.DEVNULL)
            )
            stack.callback(bookkeeper.send_signal, signal.SIGCONT)
            until(lambda: socket.exists() and is_served(directory))
            return bookkeeper

        yield start


def is_served(directory):
    try:
        libkv.Cache(directory, guarded=True).close()
    except libkv.Error:
        return False
    return True
