"""Debian's headers for the guests' kernels, and the tests' module built from them.

CACHE/NAME holds `files`, the unpacked packages, and `faulty.ko`.
"""

import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from testbed import Failure, cache, kernels
from testbed.debian import Archive, run

SOURCE = kernels.ROOT / "guest/module/faulty.c"


@dataclass(frozen=True)
class Headers:
    kernel: str  # as tools/kernel names it

    def _config(self) -> Path:
        return next(kernels.prepare(self.kernel).glob("packages/boot/config-*"))

    def inputs(self) -> list[Path]:
        return [Path(__file__), SOURCE, self._config()]

    def build(self, directory: Path) -> None:
        release = self._config().name.removeprefix("config-")
        tree = directory / f"files/usr/src/linux-headers-{release}"
        if not tree.exists():
            self._fetch(release, directory)
        # The tree's own Makefile names the common part by the path that it has when installed.
        common = next(tree.parent.glob("linux-headers-*-common"))
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copy(SOURCE, scratch)
            Path(scratch, "Kbuild").write_text("obj-m := faulty.o\n")
            # BTF would need pahole.
            run(["make", "-C", str(common), f"O={tree}", f"M={scratch}", "CC=gcc",
                 "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules"], directory)
            shutil.copy(Path(scratch, "faulty.ko"), directory)

    def _fetch(self, release: str, directory: Path) -> None:
        package = f"linux-headers-{release}"
        print(f"Unpacking {package} into {directory}", file=sys.stderr)
        archive = Archive(directory.parent, "amd64")
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir()
        try:
            parts = archive.dependencies(package, r"linux-(?:headers|kbuild)-\S+")
        except Failure as error:
            raise Failure(f"{error}\nIf Debian has replaced this kernel, remove "
                          f"{directory.parent / self.kernel} to fetch the new one") from error
        archive.unpack([package, *parts], directory / "partial")
        (directory / "partial").rename(directory / "files")


HEADERS = {f"headers-{kernel}": Headers(kernel) for kernel in ("6.1", "6.12")}


def prepare(name: str) -> Path:
    """Returns the headers' directory, after fetching and building what it lacks."""
    return cache.prepare(name, HEADERS[name], "tools/unpack")
