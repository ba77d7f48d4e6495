"""What several tests need. Waits are long, since they only end a test that has failed already."""

import contextlib
import os
import subprocess
import sys
import textwrap
import time

PATIENCE = 120
# A memoize timeout that never passes during a test.
FOR_EVER = 3600


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return result


@contextlib.contextmanager
def running(*command, **options):
    """A process that ends with the block."""
    with subprocess.Popen([os.fspath(it) for it in command], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def python(code, directory, **environment):
    """Starts a program in which `cache` is the cache in that directory."""
    code = f"import libkv, sys\ncache = libkv.Cache(sys.argv[1])\n{textwrap.dedent(code)}"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return running(sys.executable, "-c", code, directory, env=os.environ | environment, **pipes)


def output(process):
    """What the process prints, which must succeed without a complaint."""
    printed, complaints = process.communicate(timeout=PATIENCE)
    assert (process.returncode, complaints) == (0, "")
    return printed.strip()


def run(code, directory, **environment):
    with python(code, directory, **environment) as process:
        return output(process)
