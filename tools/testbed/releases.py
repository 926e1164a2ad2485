"""Earlier releases of buddyvm, built from this repository's history.

A release's CACHE/NAME holds `buddyvm`, which has that release's agent in it.
"""

import os
import shlex
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from testbed import cache
from testbed.debian import run

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Release:
    commit: str

    def inputs(self) -> list[Path]:
        return [Path(__file__)]

    def build(self, directory: Path) -> None:
        print(f"Building commit {self.commit[:7]} into {directory}", file=sys.stderr)
        directory.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory) as name:
            work, tree = Path(name), Path(name, "tree")
            run(["git", "archive", "--prefix=tree/", f"--output={work}/tar", self.commit], ROOT)
            run(["tar", "-xf", "tar"], work)
            # With --batch no server stays, and so all of Bazel's files go with the tree.
            run([*shlex.split(os.environ.get("BAZEL", "bazel")), "--batch",
                 f"--output_base={work}/output", "build", "//:buddyvm"], tree)
            (directory / "buddyvm").unlink(missing_ok=True)
            shutil.copy(tree / "bazel-bin/buddyvm", directory)


RELEASES = {"agent-v1": Release("3311e19a96d13e14d64358e12612fc6e7fbb841b")}


def prepare(name: str) -> Path:
    """Returns the release's directory, after building it if need be."""
    return cache.prepare(name, RELEASES[name], "tools/old-release")
