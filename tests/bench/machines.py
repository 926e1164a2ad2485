"""The exerciser on buddyvm and on QEMU, behind one interface."""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Callable, Iterator, Sequence

from driver import GIB, MIB, proc_bytes, wait_for
from driver.guests import Console, Exerciser
from driver.pool import Pool
from driver.qemu import microvm_command

BUDDYVM = Path(os.environ.get("BUDDYVM", "bazel-bin/buddyvm"))
EXERCISER = Path("bazel-bin/guest/exerciser")
GUEST_MIB = 1100


class Machine:
    def __init__(self, guest: Exerciser, pid: int, taken: Callable[[], int], slack: int) -> None:
        self.guest, self.pid, self.slack = guest, pid, slack
        # The bytes that the guest ties up: frames of the pool, or for QEMU the host's.
        self.taken = taken

    def rss(self) -> int:
        return proc_bytes(self.pid, "status", "VmRSS")

    def touch_and_inflate(self, stride: int) -> Iterator[float]:
        """Yields the milliseconds until the frames are free, and then until the host has them."""
        # Linux's driver also tells the host first, where the device offers that.
        self.guest.do("balloon on must-tell-host stats", "touch 0 1G")
        before = [(measure, measure()) for measure in (self.taken, self.rss)]
        begun = time.perf_counter()
        self.guest.do(f"inflate 0 1G {stride}")
        for measure, value in before:
            wait_for(lambda: measure() <= value - GIB // stride + self.slack, "it is free", 0.001)
            yield (time.perf_counter() - begun) * 1e3

    def guest_ms(self, command: str) -> float:
        return int(self.guest.do(command)["ns"]) / 1e6

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """An idle guest polls its serial port, which would disturb another machine's turn."""
        os.kill(self.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(self.pid, signal.SIGCONT)

    def take_turn(self, command: str) -> float:
        """As guest_ms(), for a frozen machine."""
        os.kill(self.pid, signal.SIGCONT)
        elapsed_ms = self.guest_ms(command)
        os.kill(self.pid, signal.SIGSTOP)
        return elapsed_ms


@contextlib.contextmanager
def pool_of(*options: str) -> Iterator[Pool]:
    with tempfile.TemporaryDirectory(prefix="buddyvm-") as directory:
        with Pool(BUDDYVM, Path(directory, "sock"), options) as pool:
            yield pool


@contextlib.contextmanager
def buddyvm(populate: bool) -> Iterator[Machine]:
    with pool_of("--pool", "1200M") as pool:
        guest = pool.exerciser(EXERCISER, "--memory", f"{GUEST_MIB}M", *["--populate"] * populate)
        yield Machine(guest, pool.process.pid, lambda: int(pool.guests()["vm0"]["resident"]),
                      2 * MIB)


@contextlib.contextmanager
def qemu(populate: bool) -> Iterator[Machine]:
    """With huge pages, as QEMU asks for them by default."""
    command = [*microvm_command(EXERCISER, GUEST_MIB), *["-mem-prealloc"] * populate]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin and process.stdout
        try:
            guest = Exerciser("qemu", Console(process.stdout.fileno(), process.stdin.fileno()))
            # It is let off with more, since khugepaged fills some of its holes again.
            yield Machine(guest, process.pid, lambda: proc_bytes(process.pid, "status", "VmRSS"),
                          64 * MIB)
        finally:
            process.kill()


def run_ms(command: Sequence[str]) -> float:
    start = time.perf_counter()
    subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, check=True)
    return (time.perf_counter() - start) * 1e3
