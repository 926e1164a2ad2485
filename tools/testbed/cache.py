"""The cache of what the tools fetch or build once. Each entry is a directory, CACHE/NAME.

A `stamp` of an entry's inputs is written last, so an interrupted run leaves nothing that looks
finished.
"""

import argparse
import fcntl
import hashlib
import os
import pwd
import sys
from pathlib import Path
from typing import Callable, Protocol

from testbed import Failure


class Recipe(Protocol):
    def inputs(self) -> list[Path]:
        """The entry is built again when one of these files changes."""

    def build(self, directory: Path) -> None:
        """The directory may be absent, or hold an older build."""


def _in_bazel_test() -> bool:
    return "TEST_SRCDIR" in os.environ


def _cache_directory() -> Path:
    # Bazel gives each test a HOME of its own.
    home = Path(pwd.getpwuid(os.getuid()).pw_dir) if _in_bazel_test() else Path.home()
    default = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache") / "buddyvm"
    return Path(os.environ.get("BUDDYVM_CACHE") or default).absolute()


def _has_stamp(directory: Path, stamp: str) -> bool:
    return (directory / "stamp").exists() and (directory / "stamp").read_text() == stamp


def prepare(name: str, recipe: Recipe, tool: str) -> Path:
    """Returns the entry's directory, building it if need be. `tool` is the command that does so."""
    directory = _cache_directory() / name
    stamp = hashlib.sha256(b"".join(path.read_bytes() for path in recipe.inputs())).hexdigest()
    if _has_stamp(directory, stamp):
        return directory
    if _in_bazel_test() or "BUDDYVM_NESTED" in os.environ:
        raise Failure(f"{directory} is missing or out of date, and cannot be built from a test "
                      f"or the nested machine; run `{tool} {name}` or tools/test first")
    directory.parent.mkdir(parents=True, exist_ok=True)
    with open(directory.parent / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not _has_stamp(directory, stamp):
            (directory / "stamp").unlink(missing_ok=True)
            recipe.build(directory)
            (directory / "stamp").write_text(stamp)
    return directory


def main(tool: str, description: str, names: list[str], find: Callable[[str], Path],
         unlisted: tuple[str, ...] = ()) -> None:
    """The command line of a tool that prints an entry's directory."""
    parser = argparse.ArgumentParser(prog=tool, description=description)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("name", nargs="?", choices=[*names, *unlisted])
    choice.add_argument("--list", action="store_true", help="print the names")
    options = parser.parse_args()
    try:
        print("\n".join(names) if options.list else find(options.name))
    except (Failure, OSError) as error:
        sys.exit(f"{tool}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
