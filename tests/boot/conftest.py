"""Fixtures that the boot tests share."""

import contextlib
import itertools
import shutil
import tempfile
from pathlib import Path

import pytest

from support import ROOT, CheckedPool

pytest.register_assert_rewrite("files")

# Bazel cannot run inside a test. This hands over what was built for the test, if it is asked for.
FAKE_BAZEL = f"""#!/bin/sh -e
for argument; do
    case $argument in
    //:buddyvm) file=buddyvm ;;
    //guest:exerciser) file=guest/exerciser ;;
    //mm/alloc) file=mm/alloc/liballoc.a ;;
    //*) exit 1 ;;
    *) continue ;;
    esac
    mkdir -p "$(dirname bazel-bin/$file)"
    ln -sf "{ROOT}/$file" bazel-bin/$file
done
"""


@pytest.fixture
def tmp():
    """A directory whose path is short enough for a socket."""
    with tempfile.TemporaryDirectory(prefix="buddyvm-") as directory:
        yield Path(directory)


@pytest.fixture
def serve(tmp):
    """Starts pools, each of which must pass `check` and exit cleanly when the test ends."""
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:
        yield lambda *options, **keywords: stack.enter_context(
            CheckedPool(tmp / f"pool{next(numbers)}.sock", options, **keywords))


@pytest.fixture
def checkout(tmp, monkeypatch):
    """A tree of the test's data files, in which tools/ runs without apt and without Bazel."""
    tree = shutil.copytree(ROOT, tmp / "checkout", symlinks=True)
    for script, text in ((tree / "tools/setup", "#!/bin/sh\n"), (tmp / "bazel", FAKE_BAZEL)):
        with script.open("x") as file:  # never through a link to the real one
            file.write(text)
        script.chmod(0o755)
    monkeypatch.setenv("BAZEL", str(tmp / "bazel"))
    return tree
