"""Linux built from Debian's source, with tinyconfig and buddyvm's config fragment.

CACHE/tiny/source is the build tree. It is kept, so a change of the fragment rebuilds little.
"""

import os
import shutil
import sys
from pathlib import Path

from testbed import cache, debian

PACKAGE = "linux-source-6.1"
FRAGMENT = Path(__file__).resolve().parents[1] / "package/kernel.config"


class Tiny:
    def inputs(self) -> list[Path]:
        return [Path(__file__), FRAGMENT]

    def build(self, directory: Path) -> None:
        tree = directory / "source"
        if not tree.exists():
            _fetch(directory)
        print(f"Building Linux in {tree}", file=sys.stderr)
        debian.run(["make", "tinyconfig"], tree)
        debian.run(["scripts/kconfig/merge_config.sh", ".config", str(FRAGMENT)], tree)
        debian.run(["nice", "make", f"-j{len(os.sched_getaffinity(0))}"], tree)


def _fetch(directory: Path) -> None:
    print(f"Fetching {PACKAGE} into {directory}", file=sys.stderr)
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    partial = directory / "partial"
    debian.Archive(directory.parent, "amd64").unpack([PACKAGE], partial)
    debian.run(["tar", "--no-same-owner", "-xf", f"usr/src/{PACKAGE}.tar.xz"], partial)
    (partial / PACKAGE).rename(directory / "source")
    shutil.rmtree(partial)


def prepare() -> Path:
    """Returns the build tree, after fetching and building it if need be."""
    return cache.prepare("tiny", Tiny(), "tools/kernel") / "source"
