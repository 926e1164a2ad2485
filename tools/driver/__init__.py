"""Drives buddyvm and its guests from outside, for the demo, the benchmarks and the tests."""

import os
import time
from typing import Callable, TypeVar

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
PAGE = 4 * KIB
NESTED = bool(os.environ.get("BUDDYVM_NESTED"))
# The deadline of every wait, which is reached only when something is wrong.
PATIENCE_S = 300 if NESTED else 60

T = TypeVar("T")


class Failure(Exception):
    """The program or a guest refused, or did not answer."""


def wait_for(condition: Callable[[], T], what: str, pause_s: float = 0.02) -> T:
    """Returns the condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    if NESTED:  # polling takes its one slow CPU from the guests
        pause_s = max(pause_s, 0.25)
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting until {what}")
        time.sleep(pause_s)
    return value


def proc_bytes(pid: int, file: str, field: str) -> int:
    """A field in kB of one of a process's files in /proc: the host's own count."""
    with open(f"/proc/{pid}/{file}") as lines:
        return sum(int(line.split()[1]) * KIB for line in lines if line.startswith(field + ":"))
