"""Downloads and unpacks Debian 12's packages, without root and without touching the system's apt.

Debian 12 has all the kernels that the tests boot, so every host takes them from there, whatever
it runs itself. Only the mirrors come from the host.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path

from testbed import Failure

SUITE = "bookworm"
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def run(command: list[str], directory: Path) -> str:
    result = subprocess.run(command, cwd=directory, stdin=subprocess.DEVNULL,
                            capture_output=True, text=True)
    if result.returncode:
        raise Failure(f"{command[0]} failed:\n{result.stderr.strip()}")
    return result.stdout


class _Apt:
    """apt with private lists for one architecture, of these sources or else of the host's."""

    def __init__(self, state: Path, architecture: str, sources: list[str] | None = None) -> None:
        (state / "lists/partial").mkdir(parents=True, exist_ok=True)
        self._state = state
        self._config = state / "apt.conf"
        settings = f"""
            #clear APT::Update::Post-Invoke;
            #clear APT::Update::Post-Invoke-Success;
            #clear APT::Architectures;
            #clear APT::Default-Release;
            APT::Architecture "{architecture}";
            APT::Architectures {{ "{architecture}"; }};
            Acquire::Languages "none";
            Acquire::Retries "3";
            Dir::Cache "{state}";
            Dir::Cache::pkgcache "pkgcache.bin";
            Dir::Etc::preferences "/dev/null";
            Dir::Etc::preferencesparts "/dev/null";
            Dir::State::lists "{state}/lists";
            Dir::State::status "/dev/null";
        """
        if sources:
            (state / "sources.list").write_text("\n".join([*sources, ""]))
            settings += f"""
                Dir::Etc::sourcelist "{state}/sources.list";
                Dir::Etc::sourceparts "/dev/null";
            """
        self._config.write_text(settings)
        # A source that fails is left out, and the others may have all that is needed.
        self.complaints = subprocess.run(
            ["apt-get", "-c", str(self._config), "update"], stdin=subprocess.DEVNULL,
            capture_output=True, text=True).stderr.strip()

    def run(self, program: str, *arguments: str, directory: Path | None = None) -> str:
        return run([program, "-c", str(self._config), *arguments], directory or self._state)

    def mirror(self, label: str) -> str | None:
        """The first source whose signed release file has this label."""
        uris = self.run("apt-get", "indextargets", "--format", "$(REPO_URI)", f"Label: {label}")
        return next(iter(uris.split()), None)


def _mirrors(cache: Path) -> tuple[str, str | None]:
    """Where this host gets Debian, and its security updates if it does."""
    if mirror := os.environ.get("BUDDYVM_MIRROR"):
        return mirror, None
    host = _Apt(cache / "apt-host", "amd64")
    if mirror := host.mirror("Debian"):
        return mirror, host.mirror("Debian-Security")
    raise Failure("apt's sources have no mirror of Debian that answers; set BUDDYVM_MIRROR to "
                  f"the address of one\n{host.complaints}".strip())


class Archive:
    """Debian 12 with its security updates, for one architecture."""

    def __init__(self, cache: Path, architecture: str) -> None:
        main, security = _mirrors(cache)
        self._mirrors = {SUITE: main,
                         f"{SUITE}-security": security or f"{main.rstrip('/')}-security"}
        self._apt = _Apt(cache / f"apt-{architecture}", architecture, self.sources())

    def sources(self) -> list[str]:
        return [f"deb [signed-by={KEYRING}] {mirror} {suite} main"
                for suite, mirror in self._mirrors.items()]

    def kernel_package(self, meta_package: str) -> str:
        """The versioned package that a linux-image meta-package stands for today."""
        if meta_package not in self._apt.run("apt-cache", "pkgnames", meta_package).split():
            raise Failure("\n".join([f"no {meta_package} in these sources; apt's own must include "
                                     "Debian and its security updates",
                                     *self.sources(), self._apt.complaints]).strip())
        depends = self._apt.run("apt-cache", "depends", meta_package)
        return str(re.findall(r": (linux-image-\S+)", depends)[0])

    def dependencies(self, package: str, pattern: str) -> list[str]:
        """The packages that this one depends on directly, and whose names match."""
        return re.findall(f"Depends: ({pattern})", self._apt.run("apt-cache", "depends", package))

    def libraries_of(self, packages: list[str]) -> list[str]:
        """The library packages that these depend on, directly or not."""
        plan = self._apt.run("apt-get", "install", "--simulate", "--no-install-recommends",
                             *packages)
        return re.findall(r"^Inst (lib\S+)", plan, re.M)

    def unpack(self, packages: list[str], destination: Path) -> None:
        with tempfile.TemporaryDirectory(dir=destination.parent) as name:
            downloads = Path(name)
            self._apt.run("apt-get", "download", *packages, directory=downloads)
            for package in downloads.glob("*.deb"):
                run(["dpkg-deb", "-x", str(package), str(destination)], downloads)
