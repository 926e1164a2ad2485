"""Debian packages that the tests need, and that are too large to install or would start a service.

A service's CACHE/NAME holds `files`, the unpacked packages, and `libraries`, every shared library
that they depend on.
"""

import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from testbed import Failure, cache
from testbed.debian import Archive, run


@dataclass(frozen=True)
class Service:
    packages: str

    def inputs(self) -> list[Path]:
        return [Path(__file__)]

    def build(self, directory: Path) -> None:
        packages = self.packages.split()
        print(f"Unpacking {', '.join(packages)} into {directory}", file=sys.stderr)
        archive = Archive(directory.parent, "amd64")
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir()
        files, scratch = directory / "files", directory / "scratch"
        archive.unpack(packages, files)
        # Slurm's daemons get their usual names from update-alternatives, which has not run.
        for daemon in list(files.glob("usr/sbin/*-wlm")):
            daemon.with_name(daemon.name.removesuffix("-wlm")).symlink_to(daemon.name)

        archive.unpack(archive.libraries_of(packages), scratch)
        (directory / "libraries").mkdir()
        for library in list(scratch.glob("**/lib/x86_64-linux-gnu/lib*.so.*")):
            library.rename(directory / "libraries" / library.name)
        shutil.rmtree(scratch)


class Selftests:
    """One of Linux's own tests, built from Debian's source."""

    def inputs(self) -> list[Path]:
        return [Path(__file__)]

    def build(self, directory: Path) -> None:
        print(f"Unpacking Linux's selftests into {directory}", file=sys.stderr)
        archive = Archive(directory.parent, "amd64")
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir()
        scratch, sources = directory / "scratch", "linux-source-6.1/tools/testing/selftests"
        archive.unpack(["linux-source-6.1"], scratch)
        run(["tar", "-xf", "usr/src/linux-source-6.1.tar.xz", sources], scratch)
        run(["gcc", "-o", str(directory / "tun"), f"{sources}/net/tun.c"], scratch)
        shutil.rmtree(scratch)


SERVICES: dict[str, cache.Recipe] = {
    "bpftrace": Service("bpftrace"),
    "engines": Service("podman conmon netavark golang-github-containers-common "
                       "golang-github-containers-image containerd"),
    "prometheus": Service("prometheus"),
    "selftests": Selftests(),
    "slurm": Service("slurm-client slurmctld slurmd slurm-wlm-basic-plugins"),
    "sudo": Service("sudo"),
}
# What install() leaves out of a service's files: nothing here is needed to run it by hand.
UNUSED = re.compile(r"/(lib/systemd|usr/share/(?!containers/))")


def prepare(name: str) -> Path:
    """Returns the service's directory, after fetching it if need be."""
    return cache.prepare(name, SERVICES[name], "tools/unpack")


def install(name: str) -> None:
    """Links a service into the nested machine's root, whose changes are discarded at its end.

    Its files replace the host's, so that a host's own podman is never the one tested. Its libraries
    only fill gaps, since the host's other programs may need later versions.
    """
    if "BUDDYVM_NESTED" not in os.environ:
        raise Failure(f"{name} can be installed only on the nested machine")
    directory = prepare(name)
    for parent, _, names in os.walk(directory / "files"):
        target = Path("/", os.path.relpath(parent, directory / "files"))
        if names and not UNUSED.match(f"{target}/"):
            target.mkdir(parents=True, exist_ok=True)
            for file in names:
                (target / file).unlink(missing_ok=True)
                (target / file).symlink_to(Path(parent, file))

    # Distributions differ in where the loader looks, but it always looks beside the C library.
    beside_libc = Path(re.findall(r"(/.*)/libc\.so", Path("/proc/self/maps").read_text())[0])
    for file in set(os.listdir(directory / "libraries")) - set(os.listdir(beside_libc)):
        (beside_libc / file).symlink_to(directory / "libraries" / file)
