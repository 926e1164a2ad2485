"""A host and guests for the tests of what commands see of files. They need the nested machine."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from driver import NESTED, PATIENCE_S
from driver.guests import Console, Linux
from support import BUDDYVM, ROOT, CheckedPool, kernel, sh

USER = 1234
# Guests do not see the host's /run, where temporary files are, and USER may not see the checkout.
TOP = Path("/buddyvm-files")
CLIENT, BUSYBOX, PROBE = TOP / "buddyvm", TOP / "busybox", TOP / "probe"


def run(*words, **keywords):
    """Returns the output of a program that must succeed in silence."""
    result = subprocess.run(list(map(str, words)), stdin=subprocess.DEVNULL, capture_output=True,
                            text=True, timeout=PATIENCE_S, **keywords)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout + result.stderr
    return result.stdout


class Guest:
    """Its commands start in /, which shares nothing, unless they are given a `cwd`."""

    def __init__(self, pool, snapshot, **client):
        self.pool, self.client = pool, {"cwd": "/", **client}
        self.name = pool.launch("--from", str(snapshot))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.pool.monitor(f"kill {self.name}")

    def words(self, command, options, wrapper=()):
        return [*wrapper, CLIENT, "exec", self.pool.socket, self.name, *options, "--", *command]

    def run(self, *command, options=(), wrapper=(), **client):
        return run(*self.words(command, options, wrapper), **{**self.client, **client})

    def sh(self, script, **keywords):
        return self.run(BUSYBOX, "sh", "-ec", script, **keywords)

    def probe(self, *steps, **keywords):
        return self.run(PROBE, *steps, **keywords)

    @contextlib.contextmanager
    def shell(self, options=(), **client):
        """One command, which runs until the block ends, and takes a line at a time."""
        with subprocess.Popen(self.words([BUSYBOX, "sh"], options), stdin=subprocess.PIPE,
                              stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                              **{**self.client, **client}) as process:
            try:
                shell = Linux(self.name, Console(process.stdout.fileno(), process.stdin.fileno()))
                shell.sh("true")
                yield shell
                process.communicate(b"exit 0\n", PATIENCE_S)
                assert process.returncode == 0
            finally:
                process.kill()


@pytest.fixture(scope="session")
def top():
    """An ext4 with a journal, which gives a deleted file's inode number to the next new file."""
    assert NESTED
    TOP.mkdir()
    image = tempfile.mkstemp()[1]
    sh(f"mkfs.ext4 -q -b 4096 {image} 512M && mount -o loop {image} {TOP}")
    shutil.copy(BUDDYVM, CLIENT)
    shutil.copy(kernel("6.1") / "packages/bin/busybox", BUSYBOX)
    shutil.copy(ROOT / "tests/boot/file_probe", PROBE)
    return TOP


@pytest.fixture
def here(top):
    """A new directory. A command has it as a share if it starts there, and else in its root."""
    directory = Path(tempfile.mkdtemp(dir=top))
    directory.chmod(0o755)
    return directory


@pytest.fixture(scope="session")
def pool(top):
    with CheckedPool(top / "pool.sock", []) as pool:
        pool.socket.chmod(0o666)
        yield pool


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def rename_over(path, data):
    new = path.with_name("new")
    new.write_bytes(data)
    shutil.copymode(path, new)
    new.rename(path)


def keeping_times(change, path, data):
    before = path.stat()
    change(path, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def file_servers():
    """The process ids of those that are alive."""
    found = set()
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/stat") as file:
            _, name, state = file.read().split()[:3]
            if name == "(buddyvm-share)" and state != "Z":
                found.add(int(pid))
    return found
