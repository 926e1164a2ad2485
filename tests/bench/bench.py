"""Runs each piece of work on buddyvm and its peer in turn; prints medians, spread and ratios."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Callable, ContextManager, Optional

import containers
import density
import files
import linux
import snapshots
import without_kvm
from driver import GIB, KIB, MIB, NESTED, Failure, wait_for
from driver.qemu import microvm_command
from machines import (BUDDYVM, EXERCISER, Machine, buddyvm, pool_of, qemu, run_ms)

Figures = dict[str, float]
Order = list[int]  # of the two sides: 0 is buddyvm, and 1 what it is compared with
Round = dict[int, Figures]
Start = Callable[[bool], ContextManager[Machine]]
# For each row: the most that buddyvm's figure may be, as a multiple of the peer's or, if the row
# has no peer or is density's, outright. Other rows have no target.
TARGETS = {
    "balloon 1 GiB, until free (ms)": 1 / 30,
    "touch it again (ms)": 1 / 5,
    "start and exit (ms)": 0.6,
    "balloon every other page, until free (ms)": 1 / 2,
    "first touch, cold (ms)": 1.05,
    "first touch, populated (ms)": 1.05,
    "random reads (ms)": 1.05,
    "migrate 1 GiB, against memcpy (ms)": 1 / 0.75,
    "process overhead (KiB)": 4096,
    "each further guest (KiB)": 512,
    "launch, 100 guests against 10 (ms each)": 1.5,
    "overhead, 100 guests against 10 (KiB each)": 1.5,
    "start, 40 GiB pool against 4 (ms/GiB)": 1.5,
    "overhead, 40 GiB pool against 4 (KiB/GiB)": 1.5,
    "touch, 40 GiB pool against 4 (ms/GiB)": 1.5,
    "idle pool (wake-ups in 2 s)": 0,
    **without_kvm.TARGETS,
    **linux.TARGETS,
    **density.TARGETS,
    **snapshots.TARGETS,
    **files.TARGETS,
}


def balloon(start: Start) -> Figures:
    with start(False) as machine:
        free_ms, host_ms = machine.touch_and_inflate(stride=1)
        machine.guest.do("deflate 0 1G")
        return {"balloon 1 GiB, until free (ms)": free_ms, "  until the host has it (ms)": host_ms,
                "touch it again (ms)": machine.guest_ms("touch 0 1G")}


def scatter(start: Start) -> Figures:
    with start(False) as machine:
        return {"balloon every other page, until free (ms)": next(machine.touch_and_inflate(2))}


def touch(start: Start) -> Figures:
    with start(False) as machine:
        return {"first touch, cold (ms)": machine.guest_ms("touch 0 1G")}


def take_turns(order: Order, row: str, populate: bool, warm_up: list[str],
               commands: list[str]) -> Round:
    """For work that runs only guest code. The host's speed drifts by a third within seconds, so
    both machines are kept alive, and run each command one straight after the other."""
    with ExitStack() as stack:
        machines = {}
        for side in order:
            machines[side] = stack.enter_context((buddyvm, qemu)[side](populate))
            for command in warm_up:
                machines[side].guest.do(command)
            stack.enter_context(machines[side].frozen())
        total_ms = [0.0, 0.0]
        for command in commands:
            for side in order:
                total_ms[side] += machines[side].take_turn(command)
    return {side: {row: total_ms[side]} for side in order}


def touch_populated(order: Order) -> Round:
    return take_turns(order, "first touch, populated (ms)", True, [],
                      [f"touch {offset}M 128M" for offset in range(0, 1024, 128)])


def random_reads(order: Order) -> Round:
    return take_turns(order, "random reads (ms)", False, ["touch 0 1G", "random 0 1G 1M"],
                      ["random 0 1G 1M"] * 20)


def start_and_exit(command: list[str]) -> Figures:
    return {"start and exit (ms)": statistics.median(run_ms(command) for _ in range(5))}


def migrate() -> Figures:
    with pool_of("--pool", "2400M", "--nodes", "2") as pool:
        guest = pool.exerciser(EXERCISER, "--memory", "1100M")
        guest.start_churn("0 1G")
        begun = time.perf_counter()
        moved = pool.qmp.call("migrate-pages", **{"from": 0, "to": 1})["moved"]
        elapsed_ms = (time.perf_counter() - begun) * 1e3 * GIB / moved
        churn = guest.stop_churn()
    return {"migrate 1 GiB, against memcpy (ms)": elapsed_ms,
            "  p99 of the guest's writes (us)": int(churn["p99_ns"]) / 1e3,
            "  p99 of its stalls over 20 us (us)": int(churn["stall_p99_ns"]) / 1e3,
            "  its longest stall (us)": int(churn["max_ns"]) / 1e3}


def many_guests(count: int) -> Figures:
    """Overhead is the host's count of RSS less the guests' frames, so it includes metadata."""
    with pool_of("--pool", "1G") as pool:
        def launch() -> float:
            begun = time.perf_counter()
            guest = pool.exerciser(EXERCISER, "--memory", "128M")
            guest.do("balloon on")
            pool.qmp.call("stop", name=guest.name)  # or their polling would be what is measured
            pool.connections.pop().close()
            return (time.perf_counter() - begun) * 1e3

        def overhead_kib() -> float:
            return (pool.rss() - int(pool.meminfo()["AnonPages"])) / KIB

        launch()
        first = overhead_kib()
        launch_ms = statistics.mean(launch() for _ in range(count))
        each = (overhead_kib() - first) / count
    figures = {"launch, 100 guests against 10 (ms each)": launch_ms,
               "overhead, 100 guests against 10 (KiB each)": each}
    if count == 100:
        figures.update({"process overhead (KiB)": first, "each further guest (KiB)": each})
    return figures


def context_switches(tasks: list[Path]) -> int:
    return sum(int(line.split()[1]) for task in tasks
               for line in (task / "status").read_text().splitlines() if "ctxt_switches" in line)


def large_pool(gib: int) -> Figures:
    begun = time.perf_counter()
    with pool_of("--pool", f"{gib}G") as pool:
        start_ms = (time.perf_counter() - begun) * 1e3
        figures = {"start, 40 GiB pool against 4 (ms/GiB)": start_ms / gib,
                   "overhead, 40 GiB pool against 4 (KiB/GiB)": pool.rss() / KIB / gib}
        # The second guest counts: memory that the host has not used lately is slow and erratic.
        for _ in range(2):
            answer = pool.exerciser(EXERCISER, "--memory", f"{gib - 1}G").do("touch 0 1G")
            figures["touch, 40 GiB pool against 4 (ms/GiB)"] = int(answer["ns"]) / 1e6
            pool.monitor("kill")
            wait_for(lambda: pool.rss() < 16 * MIB, "the host has the frames")
        if gib == 40:
            time.sleep(1.5)
            before = context_switches(pool.tasks())
            time.sleep(2)
            figures["idle pool (wake-ups in 2 s)"] = context_switches(pool.tasks()) - before
    return figures


def one_by_one(*sides: Callable[[], Figures]) -> Callable[[Order], Round]:
    return lambda order: {side: sides[side]() for side in order}


KVM_WORK: dict[str, Callable[[Order], Round]] = {
    "balloon": one_by_one(lambda: balloon(buddyvm), lambda: balloon(qemu)),
    "scatter": one_by_one(lambda: scatter(buddyvm), lambda: scatter(qemu)),
    "start": one_by_one(
        lambda: start_and_exit([str(BUDDYVM), "run", "--memory", "128M", "--kernel",
                                str(EXERCISER), "--append", "exit"]),
        lambda: start_and_exit([*microvm_command(EXERCISER, 128), "-append", "exit"])),
    "touch": one_by_one(lambda: touch(buddyvm), lambda: touch(qemu)),
    "prefault": touch_populated,
    "random": random_reads,
    "migrate": one_by_one(migrate, without_kvm.memcpy("migrate 1 GiB, against memcpy (ms)")),
    "guests": one_by_one(lambda: many_guests(100), lambda: many_guests(10)),
    "pool": one_by_one(lambda: large_pool(40), lambda: large_pool(4)),
}
LINUX_WORK = {**linux.WORK, **density.WORK, **snapshots.WORK, **containers.WORK, **files.WORK}
WORK = {**KVM_WORK, **{name: one_by_one(*sides)
                       for name, sides in [*without_kvm.WORK.items(), *LINUX_WORK.items()]}}


def describe(values: Optional[list[float]]) -> str:
    if not values:
        return ""
    digits = 0 if statistics.median(values) >= 100 else 1
    return "{:.{d}f} ({:.{d}f}-{:.{d}f})".format(statistics.median(values), min(values),
                                                 max(values), d=digits)


def print_row(name: str, ours: list[float], theirs: Optional[list[float]]) -> bool:
    """Returns whether its target, if it has one, is met."""
    figure = statistics.median(ours) / (statistics.median(theirs) if theirs else 1)
    target = TARGETS.get(name)
    judged = statistics.median(ours) if name in density.TARGETS else figure
    met = target is None or judged <= target
    verdict = "" if target is None else f"<= {target:<6.4g} {'met' if met else 'MISSED'}"
    ratio = f"{figure:.3f}" if theirs else ""
    print(f"{name:<43} {describe(ours):>20} {describe(theirs):>20} {ratio:>7}  {verdict}",
          flush=True)
    return met


def compare(name: str, rounds: int) -> bool:
    results: list[dict[str, list[float]]] = [defaultdict(list), defaultdict(list)]
    # The first round only warms the host up, and the two take turns to go first.
    # Under emulation one round on a share takes a quarter of an hour.
    for number in [1] if NESTED and name == "share" else range(rounds + 1):
        for side, figures in WORK[name]([0, 1] if number % 2 else [1, 0]).items():
            for row, value in figures.items():
                results[side][row] += [value] if number else []
    return all([print_row(row, values, results[1].get(row)) for row, values in results[0].items()])


def compare_with_linux(names: list[str], rounds: int) -> bool:
    """Runs this program again: where Linux guests can run, and with a network of its own."""
    return not subprocess.call(
        ["tools/where", BUDDYVM, "linux", "--containers", "--", "unshare",
         "-rn" if os.geteuid() else "-n", sys.executable, "-B", __file__, "--here",
         f"--rounds={rounds}", *names],
        stdin=subprocess.DEVNULL)


def main() -> int:
    names = [*WORK, "allocator"]
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="default %(default)s")
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(names)}; default all")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rounds < 1 or set(options.work) - set(names):
        parser.error(f"give at least one round, and work among {', '.join(names)}")
    chosen = options.work or names
    if not options.work and (os.environ.get("BUDDYVM_NO_KVM") or subprocess.run(
            [BUDDYVM, "doctor"], capture_output=True).returncode):
        print("No KVM is usable here, so the work with the exerciser is left out.")
        chosen = [name for name in names if name not in KVM_WORK]
    elsewhere = [name for name in chosen if name in LINUX_WORK and not options.here]
    title = "EMULATED: only the ratios mean anything" if NESTED else "median (least-most)"
    if chosen != elsewhere:
        print(f"{title:<43} {'buddyvm':>20} {'peer':>20} {'ratio':>7}  target", flush=True)
    met = all([compare(name, options.rounds) for name in WORK
               if name in chosen and name not in elsewhere])
    if elsewhere:
        met &= compare_with_linux(elsewhere, options.rounds)
    if "allocator" in chosen:
        print(flush=True)
        met &= subprocess.call(["bazel-bin/tests/bench/alloc/alloc"]) == 0
    return 0 if met else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"tools/bench: {failure}")
