"""Takes the Kubernetes example through a start, a full heap, restarts and a stop."""

import os
import sys
from pathlib import Path
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM

import yaml
from engine import Image, Pod, mount, run, wait_for

ROOT = Path(__file__).resolve().parents[2]


def start(pod, name, probe):
    container = pod.start(name)
    wait_for(f"the {probe} of {name}", lambda: container.passes(probe))
    return container


def count(container, key):
    return int(container.output("sh", "-c", 'kvctl get "$0" || echo 0', key).split()[-1])


def await_counting(container, key):
    before = count(container, key)
    wait_for(f"{key} to rise", lambda: count(container, key) > before)


def try_pod(pod):
    bookkeeper = start(pod, "bookkeeper", "startupProbe")
    app = start(pod, "app", "readinessProbe")
    await_counting(app, "seconds")
    assert [int(bookkeeper.output("id", flag)) for flag in ("-u", "-g")] == pod.image.user
    assert bookkeeper.output("cat", "/proc/1/comm") == "kv-bookkeeper"
    assert "kv-bookkeeper" not in app.output("sh", "-c", "cat /proc/[0-9]*/comm || true")
    print("ok: the application uses the cache as another user, from another PID namespace")

    arguments = bookkeeper.spec["args"]
    heap_mib = int(arguments[arguments.index("--memory-limit") + 1])
    app.output("fill", str(heap_mib * 3 // 2))
    assert bookkeeper.passes("livenessProbe")
    if pod.cgroup:
        assert bookkeeper.cgroup.shared_mib() >= heap_mib - 1
        assert app.cgroup.shared_mib() == 0
        print("ok: a full heap fits the limits, and is charged to the bookkeeper")
    app.output("kvctl", "flush")
    app.output("kvctl", "set", "seconds", "1000000")

    # It ends with an error if one of its writes fails or is lost.
    steady = app.spawn("steady", "pool=default", "/dev/shm/done")
    await_counting(app, "pool=default")
    os.kill(bookkeeper.pid, SIGSTOP)
    assert not bookkeeper.passes("livenessProbe")
    os.kill(bookkeeper.pid, SIGCONT)
    assert bookkeeper.passes("livenessProbe")
    print("ok: the liveness probe notices a bookkeeper that hangs")

    for signal in (SIGKILL, SIGTERM):
        status = bookkeeper.end(signal)
        assert signal == SIGKILL or status == 0, status
        bookkeeper = start(pod, "bookkeeper", "startupProbe")
        await_counting(app, "pool=default")
        assert count(app, "seconds") >= 1000000
    app.output("touch", "/dev/shm/done")
    assert steady.wait(timeout=120) == 0, steady.stdout.read()
    print("ok: restarts of the bookkeeper cost an attached client no write")

    app.end(SIGKILL)
    bookkeeper.end(SIGKILL)
    app = pod.start("app")
    assert not app.passes("readinessProbe")
    bookkeeper = start(pod, "bookkeeper", "startupProbe")
    app.end(SIGKILL)
    app = start(pod, "app", "readinessProbe")
    assert count(app, "seconds") >= 1000000
    await_counting(app, "seconds")
    print("ok: the items outlive both containers")

    app.output("fill", str(heap_mib * 3 // 2))
    bookkeeper.output("kvctl", "check")
    if pod.cgroup:
        assert pod.cgroup.shared_mib() >= heap_mib - 1
        assert app.cgroup.shared_mib() == bookkeeper.cgroup.shared_mib() == 0
        print("ok: after restarts, the heap is charged to the pod alone")

    assert app.end(SIGTERM) == 0
    assert bookkeeper.end(SIGTERM) == 0
    print("ok: both end on SIGTERM")


def main(work):
    mount(work, "-t", "tmpfs", "tmpfs")
    programs = ROOT / os.environ.get("KV_TEST_PROGRAMS", "target/release")
    image = Image(ROOT, programs, work / "image")
    prefix = image.layer / "usr/local"
    for name in ("fill", "steady"):
        source, program = ROOT / f"tests/programs/{name}.c", prefix / "bin" / name
        run("cc", source, f"-I{prefix}/include", f"-L{prefix}/lib", "-lkv", "-o", program)

    example = yaml.safe_load((ROOT / "packaging/kubernetes/pod.yaml").read_text())
    pod = Pod(example["spec"], image, work / "pod")
    try:
        if not pod.cgroup:
            assert "KV_TEST_ALL" not in os.environ, "the memory limits need cgroup v1"
            print("*** SKIPPED the pod's memory limits: they need cgroup v1 ***", file=sys.stderr)
        try_pod(pod)
    finally:
        pod.delete()


main(Path(sys.argv[1]))
