"""Does with mounts, namespaces and cgroups what a container engine does with an image and a pod.

This machine's root stands in for the base images. The caller has a mount namespace of its own.
"""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
BUILT = ["kv-bookkeeper", "kvctl", "kv-bench", "libkv.a", "libkv.so", "libkv_dropin.so"]


def run(*command, **options):
    return subprocess.run(command, check=True, **options)


def wait_for(what, condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def mebibytes(quantity):
    assert quantity.endswith("Mi"), quantity
    return int(quantity[:-2])


def mount(place, *arguments):
    place.mkdir(parents=True, exist_ok=True)
    run("mount", *arguments, place)


def overlay(folder, *layers):
    """Returns a root with the layers, the top one first. Changes go to the folder's `upper`."""
    for name in ("upper", "work"):
        (folder / name).mkdir(parents=True)
    lower = ":".join(map(str, layers))
    options = f"lowerdir={lower},upperdir={folder}/upper,workdir={folder}/work"
    mount(folder / "root", "-t", "overlay", "-o", options, "overlay")
    mount(folder / "root/dev", "--rbind", "/dev")
    mount(folder / "root/dev/shm", "-t", "tmpfs", "-o", "size=64m", "shm")
    mount(folder / "root/proc", "-t", "proc", "proc")
    return folder / "root"


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        run("cp", "-aT", "--remove-destination", source, target)
    else:
        shutil.copy(source, target)


class Image:
    """Follows the Containerfile, with programs that are already built in place of Cargo's work."""

    def __init__(self, context, programs, folder):
        self.env = {"PATH": PATH}
        stages = {}
        for line in (context / "Containerfile").read_text().splitlines():
            if not line or line.startswith("#"):
                continue
            verb, rest = line.split(maxsplit=1)
            if verb == "FROM":
                stage = folder / str(len(stages))
                stages[rest.split()[-1]] = root = overlay(stage, "/")
                directory = "/"
            elif verb == "WORKDIR":
                directory = rest
                (root / directory[1:]).mkdir(exist_ok=True)
            elif line == "COPY . .":
                self.copy_context(context, programs, root / directory[1:])
            elif line.startswith("COPY --from="):
                origin, source, target = rest.removeprefix("--from=").split()
                copy(stages[origin] / source[1:], root / target[1:])
            elif verb == "RUN":
                shell = ["unshare", f"--root={root}", f"--wd={directory}", "sh", "-c", rest]
                run(*shell, env=self.env | {"CARGO": "none"}, stdout=subprocess.DEVNULL)
            elif verb == "ENV":
                self.env.update([rest.split("=", 1)])
            elif verb == "USER":
                self.user = [int(number) for number in rest.split(":")]
            elif verb == "ENTRYPOINT":
                self.entrypoint = json.loads(rest)
            else:
                raise NotImplementedError(line)
        run("umount", "--lazy", root)
        self.layer = stage / "upper"

    @staticmethod
    def copy_context(context, programs, target):
        lines = (context / ".dockerignore").read_text().splitlines()
        names = [line.removeprefix("**/") for line in lines if not line.startswith("#")]
        shutil.copytree(context, target, ignore=shutil.ignore_patterns(*names), dirs_exist_ok=True)
        for name in BUILT:
            copy(programs / name, target / "target/release" / name)


class Cgroup:
    """A memory cgroup of version 1, which may not swap."""

    def __init__(self, path, limit_mib):
        self.path = path
        path.mkdir()
        (path / "memory.limit_in_bytes").write_text(str(limit_mib << 20))
        (path / "memory.swappiness").write_text("0")

    @staticmethod
    def ours():
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            folder = Path(f"/sys/fs/cgroup/memory{path}")
            if controllers == "memory" and os.access(folder, os.W_OK):
                return folder
        return None

    def shared_mib(self):
        lines = (self.path / "memory.stat").read_text().splitlines()
        return int(dict(line.split() for line in lines)["total_shmem"]) >> 20

    def remove(self):
        wait_for("an empty cgroup", lambda: not (self.path / "cgroup.procs").read_text())
        self.path.rmdir()


class Container:
    """One run of a container. As in Kubernetes, a restart gets a new root and a new cgroup."""

    def __init__(self, pod, spec, folder):
        self.spec, self.cgroup, self.enter_cgroup = spec, None, []
        security = spec["securityContext"]
        root = overlay(folder, pod.image.layer, "/")
        for volume in spec["volumeMounts"]:
            access = "ro" if volume.get("readOnly") else "rw"
            source = pod.volumes[volume["name"]]
            mount(root / volume["mountPath"][1:], "-o", f"bind,{access}", source)
        if pod.cgroup:
            self.cgroup = Cgroup(pod.cgroup.path / folder.name, memory_limit(spec))
            mount(root / "sys/fs/cgroup/memory", "-o", "bind,ro", self.cgroup.path)
            script = 'echo $$ >"$0/cgroup.procs" && exec "$@"'
            self.enter_cgroup = ["sh", "-c", script, self.cgroup.path]
        assert security["readOnlyRootFilesystem"] and not security["allowPrivilegeEscalation"]
        assert security["capabilities"] == {"drop": ["ALL"]}
        run("mount", "-o", "remount,bind,ro", root)

        self.env = pod.image.env | {each["name"]: each["value"] for each in spec.get("env", [])}
        self.as_user = ["setpriv", "--no-new-privs", "--bounding-set=-all", f"--groups={pod.group}"]
        self.as_user += [f"--reuid={security['runAsUser']}", f"--regid={security['runAsGroup']}"]
        isolate = ["unshare", "--pid", "--fork", "--ipc", "--net", "--cgroup", "--mount-proc"]
        command = spec.get("command", pod.image.entrypoint) + spec.get("args", [])
        self.process = subprocess.Popen(
            [*self.enter_cgroup, *isolate, f"--root={root}", *self.as_user, *command],
            env=self.env,
            stdout=subprocess.DEVNULL,
        )
        self.pid = wait_for(f"the start of {spec['name']}", self.first_process)

    def first_process(self):
        assert self.process.poll() is None, f"{self.spec['name']} has ended"
        pid = self.process.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            # Its namespaces and its root are ready once it has left root behind.
            if "\nUid:\t0\t" not in Path(f"/proc/{child}/status").read_text():
                return int(child)
        return None

    def spawn(self, *command):
        enter = ["nsenter", f"--target={self.pid}", "--all", "--root", "--wd"]
        return subprocess.Popen(
            [*self.enter_cgroup, *enter, *self.as_user, *command],
            env=self.env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def output(self, *command):
        process = self.spawn(*command)
        output = process.communicate(timeout=120)[0]
        assert process.returncode == 0, f"{command} ended with {process.returncode}: {output}"
        return output.strip()

    def passes(self, probe):
        assert self.process.poll() is None, f"{self.spec['name']} has ended"
        process = self.spawn(*self.spec[probe]["exec"]["command"])
        process.communicate(timeout=120)
        return process.returncode == 0

    def end(self, signal):
        if self.process.poll() is None:
            os.kill(self.pid, signal)
        status = self.process.wait(timeout=120)
        if self.cgroup:
            self.cgroup.remove()
            self.cgroup = None
        return status


def memory_limit(spec):
    return mebibytes(spec["resources"]["limits"]["memory"])


class Pod:
    def __init__(self, spec, image, folder):
        self.image, self.folder, self.runs = image, folder, []
        self.specs = {each["name"]: each for each in spec["initContainers"] + spec["containers"]}
        self.group = spec["securityContext"]["fsGroup"]
        self.volumes = {}
        for volume in spec["volumes"]:
            assert volume["emptyDir"]["medium"] == "Memory"
            size = mebibytes(volume["emptyDir"]["sizeLimit"])
            self.volumes[volume["name"]] = place = folder / volume["name"]
            mount(place, "-t", "tmpfs", "-o", f"size={size}m,mode=3777,gid={self.group}", "tmpfs")
        limit = sum(map(memory_limit, self.specs.values()))
        ours = Cgroup.ours()
        self.cgroup = ours and Cgroup(ours / f"kv-pod-{os.getpid()}", limit)

    def start(self, name):
        self.runs.append(Container(self, self.specs[name], self.folder / f"run{len(self.runs)}"))
        return self.runs[-1]

    def delete(self):
        for container in self.runs:
            container.end(9)
        if self.cgroup:
            self.cgroup.remove()
