import contextlib
import functools
import os
import pty
import subprocess
import termios
from pathlib import Path

import pytest

from driver import MIB, PATIENCE_S, Failure, proc_bytes, wait_for
from driver.guests import Console
from driver.pool import Pool
from testbed import kernels

ROOT = Path.cwd()
BUDDYVM = ROOT / os.environ.get("BUDDYVM", "buddyvm")
EXERCISER = ROOT / "guest/exerciser"
# What docs/memory.md allows the process beyond its frames, for the pools and guests used here.
OVERHEAD = 8 * MIB

kernel = functools.cache(kernels.prepare)


def buddyvm(*arguments, wrapper=(), stdin=b"", **keywords):
    result = subprocess.run([*wrapper, BUDDYVM, *map(str, arguments)], input=stdin,
                            capture_output=True, timeout=PATIENCE_S, **keywords)
    result.stdout, result.stderr = result.stdout.decode("latin-1"), result.stderr.decode()
    return result


def sh(command):
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE).stdout


def run_exerciser(script, *options, **keywords):
    return buddyvm("run", "--kernel", EXERCISER, "--append", script, *options, **keywords)


def assert_refused(result, status, *words):
    """One line on standard error, which has each of the words."""
    assert result.returncode == status, result.stderr
    assert result.stderr.count("\n") == 1 and result.stderr.startswith("buddyvm: "), result.stderr
    for word in words:
        assert word in result.stderr, result.stderr


def assert_no_oom_kill(linux):
    assert linux.sh("grep oom_kill /proc/vmstat") == "oom_kill 0"


def refused(pattern):
    return pytest.raises(Failure, match=pattern)


class CheckedPool(Pool):
    def __init__(self, socket, options, wrapper=(), binary=BUDDYVM):
        super().__init__(binary, socket, [str(option) for option in options], wrapper)
        self.snapshots = {}

    def __exit__(self, *_):
        # Shown if the test fails: what the guests said last.
        for connection in self.connections[1:]:
            with contextlib.suppress(OSError):
                connection.socket.setblocking(False)
                print(connection.socket.recv(1 << 16).decode(errors="replace"))
        try:
            if self.process.poll() is None:
                assert self.monitor("check") == "ok\n"
        finally:
            status = self.close()
            print(self.log())
        assert status == 0

    def start(self, *options):
        return self.exerciser(EXERCISER, *map(str, options))

    def boot(self, name, *options, cmdline=""):
        guest = self.linux(kernel(name), *map(str, options), cmdline=cmdline)
        guest.wait_for_shell()
        return guest

    def clone(self, name, *options):
        """For tests that are not about booting. Guests of one shape share a boot."""
        if (key := (name, *options)) not in self.snapshots:
            original = self.boot(name, *options)
            self.snapshots[key] = self.socket.with_suffix(f".snap{len(self.snapshots)}")
            self.monitor(f"save {original.name} {self.snapshots[key]}")
            self.monitor(f"kill {original.name}")
        return self.linux_from(self.snapshots[key])

    def info(self, guest):
        return self.guests()[guest.name]

    def balloon(self, guest):
        return self.qmp.call("query-balloon-stats", name=guest.name)

    def cli(self, *words, **keywords):
        return buddyvm("monitor", self.socket, *words, **keywords)

    def hold(self, line):
        """Runs `alloc`, and returns (pfn, node, zone) for each block."""
        rows = [dict(field.split("=") for field in row.split())
                for row in self.monitor(line).splitlines()]
        return [(int(row["pfn"], 16), int(row["node"]), row["zone"]) for row in rows]

    def free_blocks(self):
        """For each order, how many blocks buddyinfo shows in all zones together."""
        rows = [row.split()[4:] for row in self.monitor("info buddyinfo").splitlines()]
        return [sum(map(int, column)) for column in zip(*rows)]

    def assert_all_free(self):
        self.monitor("drain")
        meminfo = self.meminfo()
        assert meminfo["MemFree"] == meminfo["MemTotal"]
        assert meminfo["SwapFree"] == meminfo["SwapTotal"]

    def wait_until_host_agrees(self):
        wait_for(lambda: self.rss() <= self.meminfo()["AnonPages"] + OVERHEAD,
                 "the host has the idle frames")

    def peak_rss(self):
        return proc_bytes(self.process.pid, "status", "VmHWM")


@contextlib.contextmanager
def on_terminal(*command, rows=30, columns=100):
    """Runs a command on a terminal of its own. Yields the process and the terminal's other end."""
    master, slave = pty.openpty()
    termios.tcsetwinsize(slave, (rows, columns))
    process = subprocess.Popen(["setsid", "-c", *map(str, command)], stdin=slave, stdout=slave,
                               stderr=slave, env={**os.environ, "TERM": "xterm"})
    os.close(slave)
    try:
        yield process, Console(master, master)
    finally:
        process.kill()
        process.wait()
        os.close(master)


def agent_options(name):
    """For one of Debian's kernels with an agent, booting as quickly as it can."""
    return ["--kernel", kernel(name) / "vmlinuz",
            "--append", (kernel("6.1") / "cmdline").read_text()]


def save_with_agent(directory, name, *options):
    """Returns a snapshot of one of Debian's kernels that waits for commands."""
    with CheckedPool(directory / "original", []) as pool:
        result = buddyvm("launch", pool.socket, *agent_options(name), "--agent", *options)
        assert (result.returncode, result.stdout, result.stderr) == (0, "vm0\n", "")
        pool.monitor(f"save {directory}/{name}.snap")
    return directory / f"{name}.snap"
