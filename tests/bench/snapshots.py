"""Saving and restoring beside QEMU, and what a clone of Linux costs in time and memory."""

import functools
import os
import subprocess
import time
from pathlib import Path
from typing import Callable, Sequence

import density
from driver import wait_for
from driver.guests import Exerciser
from driver.pool import Pool
from driver.qemu import microvm_command
from driver.qmp import Qmp
from linux import CLOUD, MEMORY_MIB, Figures, cleanups, console_of, scratch
from machines import BUDDYVM, EXERCISER, GUEST_MIB, pool_of, run_ms
from testbed import kernels

NR_IDLE = 10
COMMAND = "a command in a clone, against a boot (ms)"
RESTORE = "restore 1 GiB, until it answers (ms)"
SCALE = "restore 1 GiB, against 128 MiB (ms)"
SAVE, SIZE = "save 1 GiB (ms)", "its file (KiB)"
IDLE = "each idle Linux clone (MiB)"
TARGETS = {COMMAND: 1 / 5, RESTORE: 1 / 10, SCALE: 1.5, SAVE: 1, SIZE: 1, IDLE: 4}


def time_ms(work: Callable[[], object]) -> float:
    begun = time.perf_counter()
    work()
    return (time.perf_counter() - begun) * 1e3


def restore_ms(command: Sequence[str]) -> float:
    """From the start of a new process until the guest has checked a page."""
    begun = time.perf_counter()
    with console_of(command, Path.cwd()) as (console, _):
        # QEMU drops the byte that its serial port takes before it has loaded the guest.
        Exerciser("restored", console, boots=False).do("  verify 0 4K 1")
        return (time.perf_counter() - begun) * 1e3


def on_buddyvm(filled_mib: int) -> Figures:
    file = scratch() / "snapshot"
    with pool_of("--pool", "1200M") as pool:
        guest = pool.exerciser(EXERCISER, "--memory", f"{GUEST_MIB - 1024 + filled_mib}M")
        guest.do(f"fill 0 {filled_mib}M 1")
        figures = {SAVE: time_ms(lambda: pool.monitor(f"save {file}"))}
    figures[SIZE] = file.stat().st_size / 1024
    figures[RESTORE] = restore_ms([str(BUDDYVM), "run", "--from", str(file)])
    file.unlink()
    return figures


def on_qemu() -> Figures:
    """It has no limit on bandwidth, and uses the file itself. Both sides sync theirs."""
    directory, command = scratch(), microvm_command(EXERCISER, GUEST_MIB)
    file = directory / "snapshot"

    def migrate() -> None:
        qmp.call("migrate", uri="fd:file")
        wait_for(lambda: qmp.call("query-migrate")["status"] == "completed", "it is saved")
        os.fsync(stream.fileno())

    with console_of([*command, "-qmp", f"unix:{directory}/qmp,server=on,wait=off"],
                    Path.cwd()) as (console, _), file.open("wb") as stream:
        Exerciser("qemu", console).do("fill 0 1G 1")
        qmp = Qmp(directory / "qmp")
        qmp.call("migrate-set-parameters", **{"max-bandwidth": 1 << 40})
        qmp.send({"execute": "getfd", "arguments": {"fdname": "file"}}, [stream.fileno()])
        qmp.reply()
        figures = {SAVE: time_ms(migrate), SIZE: file.stat().st_size / 1024}
        qmp.close()
    figures[RESTORE] = restore_ms(["sh", "-c", 'exec "$@" -incoming fd:9 9<"$0"', str(file),
                                   *command])
    file.unlink()
    return figures


def boot_options() -> list[str]:
    return ["--kernel", str(kernels.prepare(CLOUD) / "vmlinuz"), "--append", kernels.FAST_BOOT,
            "--memory", str(MEMORY_MIB)]


def launch(pool: Pool, *options: str) -> list[str]:
    return [str(BUDDYVM), "launch", str(pool.socket), *options]


@functools.cache
def linux_snapshot(*options: str) -> str:
    file = scratch() / "snapshot"
    with pool_of() as pool:
        run_ms(launch(pool, *boot_options(), "--agent", *options))
        pool.monitor(f"save {file}")
    return str(file)


@functools.cache
def lasting_pool() -> Pool:
    return cleanups.enter_context(pool_of())


def command(*options: str) -> Figures:
    return {COMMAND: run_ms(launch(lasting_pool(), *options, "--", "true"))}


def idle_clones() -> Figures:
    """Each has run a command."""
    with pool_of("--dedup", "--set", f"idle_seconds={density.IDLE_S}") as pool:
        def clone(count: int) -> float:
            for _ in range(count):
                name = subprocess.check_output(launch(pool, "--from", linux_snapshot()), text=True)
                run_ms([str(BUDDYVM), "exec", str(pool.socket), name.strip(), "--", "true"])
            return density.settled_mib(pool.rss)

        first = clone(1)
        return {IDLE: (clone(NR_IDLE) - first) / NR_IDLE}


WORK: dict[str, Sequence[Callable[[], Figures]]] = {
    "clone": (lambda: command("--from", linux_snapshot()), lambda: command(*boot_options())),
    "snapshot": (lambda: on_buddyvm(1024), on_qemu),
    "restore": (lambda: {SCALE: on_buddyvm(1024)[RESTORE]},
                lambda: {SCALE: on_buddyvm(128)[RESTORE]}),
    "idle-clones": (idle_clones, dict),
}
