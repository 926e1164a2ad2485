"""What a container costs in time and memory: as a clone in a pool, and under crun."""

import contextlib
import json
import shutil
import subprocess
from pathlib import Path
from typing import Callable, Iterator, Sequence

import density
from driver import proc_bytes
from linux import CLOUD, Figures, scratch
from machines import BUDDYVM, pool_of, run_ms
from snapshots import lasting_pool, linux_snapshot
from testbed import kernels

NR_IDLE = 5
RUN, IDLE = "a container that runs `true` (ms)", "each further idle container (MiB)"
CRUN = ["crun", "--cgroup-manager=disabled"]


def bundle(*command: str) -> Path:
    """BusyBox, in the namespaces that an engine asks for."""
    directory = scratch()
    (directory / "root").mkdir()
    shutil.copy(kernels.prepare(CLOUD) / "packages/bin/busybox", directory / "root")
    (directory / "config.json").write_text(json.dumps({
        "ociVersion": "1.0.2",
        "root": {"path": "root"},
        "process": {"args": ["/busybox", *command], "cwd": "/", "user": {"uid": 0, "gid": 0}},
        "mounts": [{"destination": f"/{at}", "type": kind, "source": kind}
                   for at, kind in [("proc", "proc"), ("dev", "tmpfs")]],
        "linux": {"namespaces": [{"type": kind} for kind in "pid mount ipc uts network".split()]},
    }))
    return directory


def ours(socket: Path) -> list[str]:
    return [str(BUDDYVM), "oci", "--socket", str(socket), "--from", linux_snapshot("--net", "user")]


def run(runtime: list[str]) -> Figures:
    directory = bundle("true")
    return {RUN: run_ms([*runtime, "--root", str(directory), "run", "-b", str(directory), "one"])}


@contextlib.contextmanager
def idle_container(runtime: list[str]) -> Iterator[list[str]]:
    """Yields its processes on the host."""
    directory = bundle("sleep", "99999")
    runtime = [*runtime, "--root", str(directory)]
    run_ms([*runtime, "run", "-b", str(directory), "-d", "--pid-file", f"{directory}/pid", "one"])
    try:
        pid = (directory / "pid").read_text().strip()
        yield [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    finally:
        subprocess.run([*runtime, "delete", "--force", "one"], check=True)


def idle(runtime: list[str], pids: list[str]) -> Figures:
    """The PSS of all the processes. What the host's kernel holds is left out on both sides."""
    with contextlib.ExitStack() as stack:
        def add(count: int) -> float:
            for _ in range(count):
                pids.extend(stack.enter_context(idle_container(runtime)))
            return density.settled_mib(
                lambda: sum(proc_bytes(int(pid), "smaps_rollup", "Pss") for pid in pids))

        first = add(1)
        return {IDLE: (add(NR_IDLE) - first) / NR_IDLE}


def idle_in_pool() -> Figures:
    with pool_of("--dedup", "--set", f"idle_seconds={density.IDLE_S}") as pool:
        return idle(ours(pool.socket), [str(pool.process.pid)])


WORK: dict[str, Sequence[Callable[[], Figures]]] = {
    "container": (lambda: run(ours(lasting_pool().socket)), lambda: run(CRUN)),
    "idle-containers": (idle_in_pool, lambda: idle(CRUN, [])),
}
