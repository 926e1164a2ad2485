"""What an idle Linux guest costs the host: on a pool with a store, and on QEMU's microvm."""

import time
from pathlib import Path
from typing import Callable, Sequence

from driver import MIB, proc_bytes
from driver.guests import Linux
from linux import CLOUD, MEMORY_MIB, Figures, console_of, qemu_command
from machines import pool_of
from testbed import kernels

IDLE_S, NR_FURTHER = 5, 4
EACH = "each further idle Linux guest (MiB)"
FIRST = "  the first one, with the process (MiB)"
TARGETS = {EACH: 20}


def settled_mib(measure: Callable[[], int]) -> float:
    """Once it has fallen by less than 1 MiB in three idle periods."""
    now = measure()
    while True:
        time.sleep(3 * IDLE_S)
        before, now = now, measure()
        if now > before - MIB:
            return now / MIB


def on_buddyvm() -> Figures:
    with pool_of("--pool", "1G", "--dedup", "--set", f"idle_seconds={IDLE_S}") as pool:
        def boot(count: int) -> float:
            for _ in range(count):
                pool.linux(kernels.prepare(CLOUD), "--memory", f"{MEMORY_MIB}M").wait_for_shell()
            return settled_mib(pool.rss)

        first = boot(1)
        return {EACH: (boot(NR_FURTHER) - first) / NR_FURTHER, FIRST: first}


def on_qemu() -> Figures:
    """Its guests share only the program's files, so a further one costs its anonymous memory."""
    kernel = kernels.prepare(CLOUD)
    command = [*qemu_command(kernel, kernel / "initrd"),
               "-device", "virtio-balloon-device,free-page-reporting=on"]
    with console_of(command, Path.cwd()) as (console, pid):
        Linux("qemu", console).wait_for_shell()
        return {EACH: settled_mib(lambda: proc_bytes(pid, "status", "RssAnon")),
                FIRST: proc_bytes(pid, "status", "VmRSS") / MIB}


WORK: dict[str, Sequence[Callable[[], Figures]]] = {"density": (on_buddyvm, on_qemu)}
