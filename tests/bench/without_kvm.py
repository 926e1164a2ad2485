"""Work without KVM: the memory manager with threads for vCPUs, beside the host's limits."""

import subprocess
import tempfile
from pathlib import Path
from typing import Callable

PROGRAM = Path("bazel-bin/tests/bench/mm/mm").absolute()
Side = Callable[[], dict[str, float]]

TARGETS = {
    "an eviction, 1,000 guests against 10 (us)": 1.5,
    "a fault, 1,000 guests against 10 (us)": 1.5,
    "a launch, 1,000 guests against 10 (us)": 1.5,
    "a scattered page, against UFFDIO_COPY (us)": 1.5,
    "balloon 1 GiB, against MADV_DONTNEED (ms)": 2.5,
    "migrate 1 GiB, no KVM, against memcpy (ms)": 1 / 0.75,
    "a stored page, against an untouched (us)": 1.5,
    "storing a page, against LZ4 (us)": 2,
    "reading it back in order (us)": 2,
    "a working set, idle_seconds on and off (us)": 1.05,
    "pages of noise, --dedup on and off (us)": 1.05,
    "the host's RSS for them (MiB)": 1.02,
    "store and load, 2,000 MiB against 200 (us)": 1.5,
    "index for each of those pages (bytes)": 1.5,
    "the same, 1,000 guests against 10 (us)": 1.5,
    "index for each of their pages (bytes)": 1.5,
    "a hot page beside a stream, with a store (ns)": 2,
    "a hot page beside a stream, with swap (ns)": 2,
    "a verdict, 2 GiB against 200 MiB (ms/MiB)": 1.5,
}
(EVICT, FAULT, LAUNCH, SCATTER, BALLOON, MIGRATE, STORED_FAULT, STORE, LOAD, STEADY, NOISE,
 NOISE_RSS, PAGES_TIME, PAGES_INDEX, GUESTS_TIME, GUESTS_INDEX, HOT_STORE, HOT_SWAP,
 VERDICT) = TARGETS
COPY = "  the same with --backing copy (ms)"


def measure(rows: dict[str, str], *arguments: str) -> Side:
    """rows gives the row for each figure that is wanted."""
    def run() -> dict[str, float]:
        # Not in /tmp, which may be a tmpfs: there is a swap file.
        with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
            output = subprocess.check_output([PROGRAM, *arguments], cwd=directory, text=True)
        figures = dict(line.split() for line in output.splitlines())
        return {row: float(figures[name]) for name, row in rows.items()}
    return run


def memcpy(row: str) -> Side:
    command = ["bazel-bin/tests/bench/memcpy", "1024"]
    return lambda: {row: int(subprocess.check_output(command)) / 1e6}


def pair(rows: dict[str, str], ours: str, theirs: str) -> tuple[Side, Side]:
    return measure(rows, *ours.split()), measure(rows, *theirs.split())


SCALE = {"evict": EVICT, "fault": FAULT, "launch": LAUNCH,
         "short": "  CPU to fill 1 GiB in a full pool (ms)"}
FILL = {"fill": SCATTER, "demand": "  the same as a demand fault (us)"}
TOUCH = {"touch": "  first touch of 1 GiB, against mmap (ms)"}

WORK: dict[str, tuple[Side, Side]] = {
    "mm-scale": pair(SCALE, "scale 1000", "scale 10"),
    "mm-scatter": pair(FILL, "scatter", "bare-scatter"),
    "mm-balloon": (measure({"host": BALLOON, "free": "  until the frames are free (ms)",
                            "again": "  touch it again (ms)"}, "balloon"),
                   measure({"host": BALLOON}, "bare-drop")),
    "mm-balloon-copy": (measure({"host": COPY}, "balloon", "copy"),
                        measure({"host": COPY}, "bare-drop")),
    "mm-every-other": (measure({"host": "  every other page instead (ms)"}, "every-other"), dict),
    "mm-migrate": (measure({"migrate": MIGRATE}, "migrate"), memcpy(MIGRATE)),
    "mm-migrate-copy": (measure({"migrate": COPY}, "migrate", "copy"), memcpy(COPY)),
    "mm-touch": pair(TOUCH, "touch", "bare-touch"),
    "mm-touch-copy": pair({"touch": COPY}, "touch copy", "bare-touch"),
    "store-fault": pair({"demand": STORED_FAULT}, "stored-fault", "untouched-fault"),
    "store-order": pair({"store": STORE, "load": LOAD}, "store", "bare-lz4"),
    "store-steady": pair({"pass": STEADY, "rss": "  the host's RSS (MiB)"},
                         "steady-on", "steady-off"),
    "store-noise": pair({"pass": NOISE, "rss": NOISE_RSS}, "noise-on", "noise-off"),
    "store-pages": pair({"time": PAGES_TIME, "index": PAGES_INDEX},
                        "store-scale 10 2000", "store-scale 10 200"),
    "store-guests": pair({"time": GUESTS_TIME, "index": GUESTS_INDEX},
                         "store-scale 1000 2000", "store-scale 10 2000"),
    "reclaim-hot-store": pair({"touch": HOT_STORE}, "hot-store", "hot-burner"),
    "reclaim-hot-swap": pair({"touch": HOT_SWAP}, "hot-swap", "hot-burner"),
    "reclaim-verdict": pair({"cpu": VERDICT}, "verdict 2048", "verdict 200"),
}
