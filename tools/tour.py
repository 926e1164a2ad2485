"""What tools/demo shows: tour.py BUDDYVM KERNEL-DIRECTORY [--shell]."""

import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from driver import MIB, NESTED, Failure, wait_for
from driver.guests import Linux, linux_options
from driver.pool import Pool

POOL = ["--pool", "1G", "--nodes", "2", "--zones", "dma=16M,dma32=256M,normal=768M",
        "--dedup"]
GUEST = ["--name", "demo", "--memory", "384M", "--cpus", "2"]
FILL_MIB = 96


def heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def monitor(pool: Pool, *lines: str) -> None:
    for line in lines:
        print(f"(buddyvm) {line}", flush=True)
        print(pool.monitor(line), end="", flush=True)


def shell(guest: Linux, *lines: str) -> None:
    for line in lines:
        print(f"guest# {line}", flush=True)
        print(guest.sh(line), flush=True)


def show_memory(pool: Pool) -> None:
    monitor(pool, "info buddyinfo", "info guests")
    wait_for(lambda: int(pool.meminfo()["IdleResident"]) < MIB, "the host has the idle frames")
    print(f"The host counts {pool.rss() // MIB} MiB resident, {pool.huge_rss() // MIB} MiB "
          "of it in huge pages.", flush=True)


def tour(pool: Pool, kernel: Path) -> None:
    heading(f"An empty pool: buddyvm serve {' '.join(POOL)}")
    monitor(pool, "info buddyinfo")

    heading("Debian's kernel boots, and gets frames as it touches its memory")
    guest = pool.linux(kernel, *GUEST)
    guest.wait_for_shell()
    shell(guest, "uname -sr")
    show_memory(pool)

    heading(f"It fills {FILL_MIB} MiB twice, and frees one of the two")
    shell(guest, f"memhold fill kept {FILL_MIB}", f"memhold fill scratch {FILL_MIB}")
    show_memory(pool)
    shell(guest, "memhold free scratch")

    heading("The balloon takes back what it does not need")
    monitor(pool, "balloon demo 216M")
    show_memory(pool)

    heading("Its frames move to node 1 while it runs")
    monitor(pool, "migrate-pages demo 0 1")
    show_memory(pool)

    heading("Its pages are compressed, and equal ones kept once")
    monitor(pool, "reclaim demo", "info store")
    show_memory(pool)

    heading("Its data is intact, and the pool's books balance")
    shell(guest, "memhold verify kept")
    monitor(pool, "check")

    heading("It powers off, and every frame is back")
    guest.console.send("exit")
    pool.qmp.event("SHUTDOWN")
    monitor(pool, "info buddyinfo")
    print("\nThe guest's checksum was still good.")


def interact(binary: Path, socket: Path, kernel: Path) -> int:
    hint = ", on the nested machine" if NESTED else f": try '{binary} top {socket}'"
    print(f"The monitor's socket is {socket}{hint}.")
    print("Ctrl-A c switches between the guest and the monitor; Ctrl-A x quits.", flush=True)
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C in the monitor is for buddyvm
    return subprocess.call([str(binary), "run", *POOL, *GUEST, *linux_options(kernel),
                            "--monitor", str(socket)])


def main() -> int:
    binary, kernel = Path(sys.argv[1]), Path(sys.argv[2])
    with tempfile.TemporaryDirectory(prefix="buddyvm-") as directory:
        socket = Path(directory, "monitor.sock")
        if "--shell" in sys.argv[3:]:
            return interact(binary, socket, kernel)
        with Pool(binary, socket, POOL) as pool:
            tour(pool, kernel)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"tools/demo: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
