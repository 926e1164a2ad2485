"""What a command costs in a guest that has run it before: time, FUSE requests and bytes.

The guest's kernel does the counting, with kprobes. So requests that reach no file server count
too, and nothing is taken on buddyvm's word.
"""

import contextlib
import functools
import re
import shutil
import subprocess
import time
from pathlib import Path
from typing import Callable, Iterator, Sequence

from driver import KIB, Failure
from linux import Figures, cleanups, scratch
from machines import BUDDYVM
from snapshots import lasting_pool, linux_snapshot, time_ms

REFERENCE = ["/usr/bin/python3", "reference_test.py"]
AGAIN = "a second test, against a repeat (ms)"
AGAIN_BYTES = "  all that it got from the host (KiB)"
TRUE_REQUESTS, TRUE_DATA = "  its requests", "  its file data (KiB)"
LATER_REQUESTS, LATER_DATA = "  its requests after a pause", "  its file data after a pause (KiB)"
TARGETS = {AGAIN: 1.5, AGAIN_BYTES: 1024, TRUE_REQUESTS: 40, TRUE_DATA: 0, LATER_REQUESTS: 40,
           LATER_DATA: 0}
PAUSE_S = 2  # longer than a guest trusts a name

FUSE_READ, FUSE_OUT_HEADER_BYTES, FUSE_LAST_OPCODE = 15, 16, 52
ENTER_TRACEFS = """
    [ -e /sys/kernel/tracing/trace ] || mount -t tracefs none /sys/kernel/tracing
    cd /sys/kernel/tracing"""
# The offsets are those of in.h.opcode and out.h.len in Linux 6.1's struct fuse_req. Each command
# starts with a connection to the agent.
START_TRACING = ENTER_TRACEFS + """
    echo 8192 >buffer_size_kb
    echo 'p:bench/request fuse_request_end opcode=+60($arg1):u32 bytes=+96($arg1):u32
          p:bench/forget virtio_fs_wake_forget_and_unlock
          p:bench/command vsock_enqueue_accept' >kprobe_events
    echo 1 >events/bench/enable"""
READ_TRACE = ENTER_TRACEFS + """
    echo 0 >tracing_on
    cat trace"""


class Traffic:
    """One command's, until the next one starts."""

    def __init__(self, trace: str) -> None:
        replies = [(int(opcode), int(size))
                   for opcode, size in re.findall(r"opcode=(\d+) bytes=(\d+)", trace)]
        if not all(0 < opcode <= FUSE_LAST_OPCODE for opcode, _ in replies):
            raise Failure("the guest's struct fuse_req is not laid out as the probes expect")
        self.requests = len(replies) + trace.count(" forget: ")
        self.kib = sum(size for _, size in replies) / KIB
        self.data_kib = sum(size - FUSE_OUT_HEADER_BYTES for opcode, size in replies
                            if opcode == FUSE_READ) / KIB


@functools.cache
def directory() -> Path:
    shutil.copy(Path(__file__).with_name(REFERENCE[1]), made := scratch())
    return made


class Guest:
    def __init__(self) -> None:
        self.name = lasting_pool().launch("--from", linux_snapshot())
        self.nr_commands = 0
        self.exec("sh", "-ec", START_TRACING)

    def words(self, *command: str) -> list[str]:
        return [str(BUDDYVM.resolve()), "exec", str(lasting_pool().socket), self.name, "--",
                *command]

    def exec(self, *command: str) -> str:
        self.nr_commands += 1
        result = subprocess.run(self.words(*command), cwd=directory(), stdin=subprocess.DEVNULL,
                                capture_output=True, text=True)
        if result.returncode:
            raise Failure(f"{command[0]} failed in the guest: {result.stderr}")
        return result.stdout

    def traffic(self) -> list[Traffic]:
        """Of each command so far."""
        header, *commands = self.exec("sh", "-ec", READ_TRACE).split(" command: ")
        if len(commands) != self.nr_commands - 1 or not re.search(r"written: (\d+)/\1 ", header):
            raise Failure("the guest's trace does not have all of each command")
        return [Traffic(trace) for trace in commands[:-1]]


@contextlib.contextmanager
def new_guest() -> Iterator[Guest]:
    guest = Guest()
    try:
        yield guest
    finally:
        lasting_pool().monitor(f"kill {guest.name}")


def second_test() -> Figures:
    with new_guest() as guest:
        guest.exec(*REFERENCE)
        elapsed_ms = time_ms(lambda: guest.exec(*REFERENCE))
        first, second = guest.traffic()
    return {AGAIN: elapsed_ms, "  the requests that it made": second.requests,
            AGAIN_BYTES: second.kib, "  the first test's requests": first.requests,
            "  all that the first got (KiB)": first.kib}


@functools.cache
def repeater() -> Callable[[], None]:
    """One command, which stays for all rounds. It runs the test whenever it is asked to."""
    script = f"while read line; do {' '.join(REFERENCE)} </dev/null 2>/dev/null; done"
    process = cleanups.enter_context(subprocess.Popen(
        cleanups.enter_context(new_guest()).words("sh", "-ec", script), cwd=directory(), bufsize=0,
        stdin=subprocess.PIPE, stdout=subprocess.PIPE))

    def run() -> None:
        assert process.stdin and process.stdout
        process.stdin.write(b"\n")
        if process.stdout.readline() != b"passed\n":
            raise Failure("the reference test failed in the guest")

    return run


def repeated_test() -> Figures:
    """The round that warms up is this command's first run."""
    return {AGAIN: time_ms(repeater())}


def second_true() -> Figures:
    with new_guest() as guest:
        guest.exec("true")
        elapsed_ms = time_ms(lambda: guest.exec("true"))
        time.sleep(PAUSE_S)
        guest.exec("true")
        _, second, later = guest.traffic()
    return {"a second `exec -- true` (ms)": elapsed_ms, TRUE_REQUESTS: second.requests,
            TRUE_DATA: second.data_kib, LATER_REQUESTS: later.requests, LATER_DATA: later.data_kib}


WORK: dict[str, Sequence[Callable[[], Figures]]] = {
    "second-test": (second_test, repeated_test),
    "second-true": (second_true, dict),
}
