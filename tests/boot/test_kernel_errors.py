"""What a command's client says when the guest's kernel is in trouble. guest/module causes it."""

import contextlib
import os
import re
import subprocess

import pytest

from driver import PATIENCE_S, wait_for
from driver.guests import Console
from support import BUDDYVM, CheckedPool, agent_options, assert_refused, buddyvm, kernel
from testbed import headers

KERNEL = os.environ.get("GUEST_KERNEL", "6.1")
BUSYBOX = kernel("6.1") / "packages/bin/busybox"
REPORTS = "buddyvm: the guest's kernel reports "
FAIL = "--kernel-errors=fail"


def job(script, *options):
    """A static shell in a root of its own starts fastest."""
    return ["--root", BUSYBOX.parent, *options, "--", "/busybox", "sh", "-c", script]


def fault(name):
    return f"echo {name} >/proc/faulty"


class Guest:
    def __init__(self, pool, name):
        self.pool, self.name = pool, name

    def sh(self, script, *options):
        return buddyvm("exec", self.pool.socket, self.name, *job(script, *options))

    def start(self, script, *options):
        return subprocess.Popen(
            [BUDDYVM, "exec", self.pool.socket, self.name, *job(script, *options)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def read_until(stream, words):
    """Returns the lines up to the one that has the words."""
    return Console(stream.fileno(), -1).expect(rf".*?{words}[^\n]*\n")[0]


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with CheckedPool(tmp_path_factory.mktemp("pool") / "sock", ["--pool", "1G"]) as pool:
        yield pool


def save(pool, name, *options):
    """Returns a snapshot of a quiet kernel that has the module, and has warned already."""
    result = buddyvm("launch", pool.socket, *agent_options(KERNEL), "--agent", "--name", name,
                     "--memory", "160M", *options)
    assert result.returncode == 0, result.stderr
    result = Guest(pool, name).sh(f"insmod /module/faulty.ko && {fault('warn')}", "--share",
                                  f"{headers.prepare(f'headers-{KERNEL}')},at=/module,ro")
    assert result.returncode == 0, result.stderr
    pool.monitor(f"save {name} {pool.socket.parent}/{name}.snap")
    pool.monitor(f"kill {name}")
    return pool.socket.parent / f"{name}.snap"


@pytest.fixture(scope="module")
def snapshot(pool):
    return save(pool, "quiet")


@contextlib.contextmanager
def clone(pool, snapshot, *options):
    result = buddyvm("launch", pool.socket, "--from", snapshot, *options)
    assert (result.returncode, result.stderr) == (0, "")
    try:
        yield Guest(pool, result.stdout.strip())
    finally:
        pool.cli("kill", result.stdout.strip())


@pytest.fixture(scope="module")
def guest(pool, snapshot):
    with clone(pool, snapshot) as guest:
        yield guest


def test_a_warning_is_reported_to_each_command_that_runs_as_it_asks(guest):
    others = [guest.start("echo; read line; exit 3", *options)
              for options in ([], ["--kernel-errors=ignore"])]
    for other in others:
        read_until(other.stdout, "")
    result = guest.sh(f"printf unfinished >&2; {fault('warn')}", FAIL)
    assert result.returncode == 125 and result.stdout == ""
    assert re.fullmatch(
        rf"unfinished\n{REPORTS}a warning:\n.*\] faulty: asked to warn\n.*\] WARNING: .*"
        r"faulty_write.*end trace [^\n]*\n"
        "buddyvm: the guest's kernel reported 1 error; the command's own status was 0\n",
        result.stderr, re.S), result.stderr
    assert read_until(others[0].stderr, "end trace").startswith(REPORTS + "a warning:\n")
    assert [(other.communicate("\n", PATIENCE_S)[1], other.returncode)
            for other in others] == [("", 3)] * 2


def test_a_warning_that_linux_gives_only_once_fails_each_command(guest):
    assert [guest.sh(fault("once"), FAIL).returncode for _ in range(2)] == [125, 125]


def test_earlier_errors_and_lines_that_only_look_like_errors_do_not_count(pool, snapshot):
    line = "BUG: kernel NULL pointer dereference, address: 0"
    result = buddyvm("launch", pool.socket, "--from", snapshot, *job(
        f"echo '{line}' | tee /dev/console /dev/stderr; echo '<0>{line}' >/dev/kmsg; "
        f"{fault('chat')}", FAIL))
    assert (result.returncode, result.stdout, result.stderr) == (0, line + "\n", line + "\n")


def test_a_flood_is_cut_short_and_an_overwritten_log_is_not_silent(guest):
    result = guest.sh(fault("flood"))
    assert result.returncode == 0 and result.stderr.count("] WARNING: ") == 5
    assert result.stderr.endswith(REPORTS + "15 more errors, not shown\n")
    result = guest.sh(fault("overflow"), FAIL)
    assert result.returncode == 125 and "overwrote its log" in result.stderr


def test_a_report_passes_output_that_nobody_reads(guest):
    # The shell goes on once `yes` has filled the window of 512 KiB, and half of its pipe.
    process = guest.start("yes & until [ $(awk '/wchar/ {print $2}' /proc/$!/io) -gt 560000 ]; "
                          f"do :; done; {fault('warn')}; wait")
    try:
        read_until(process.stderr, "end trace")
        assert process.stdout.read(2 << 20) == "y\n" * (1 << 20)
    finally:
        process.kill()


def test_running_out_of_memory_is_explained(guest):
    # From tmpfs, or the kernel first spends long evicting the program and reading it again.
    result = guest.sh("cp /busybox /dev/shm/tail; exec /dev/shm/tail /dev/zero")
    assert result.returncode == 137
    assert re.match(r"buddyvm: the guest ran out of memory.* --memory.*\n.* Killed process .*\n",
                    result.stderr), result.stderr


def test_an_oops_is_reported_and_can_end_a_command_that_hangs(guest):
    result = guest.sh(fault("oops"))
    assert result.returncode == 137 and result.stderr.count(REPORTS) == 1
    assert result.stderr.startswith(REPORTS + "an oops:\n") and "NULL pointer" in result.stderr
    result = guest.sh(fault("worker"), FAIL)
    assert result.returncode == 125 and "oops_as_work" in result.stderr
    assert result.stderr.endswith("1 error; the oops ended the command\n")


def test_a_time_out_shows_the_kernels_lines_and_where_the_command_is_stuck(guest):
    result = guest.sh(fault("hang"), "--timeout=3")
    assert result.returncode == 124
    assert re.search(r"faulty: waiting for ever\n.*is stuck.*faulty_write.*after 3 s\n$",
                     result.stderr, re.S), result.stderr


def test_a_clone_has_its_own_serial_and_on_panic(pool, snapshot, tmp):
    with clone(pool, snapshot, f"--serial=file:{tmp}/log", "--on-panic=continue") as guest:
        result = guest.sh(f"{fault('chat')}; echo c >/proc/sysrq-trigger")
        assert result.returncode == 125 and "Kernel panic - not syncing: sysrq" in result.stderr
        assert result.stderr.endswith("buddyvm: the guest's kernel has panicked\n")
        assert "faulty is no BUG" in (tmp / "log").read_text()
        pool.monitor(f"dump {guest.name} {tmp}/core")


class TestMore:
    """Too slow for CI."""

    SETTINGS = "cut -f 1 /proc/sys/kernel/printk /proc/sys/kernel/panic"

    def test_bug_is_an_oops_and_a_warning_does_not_need_the_device_node(self, pool, snapshot):
        with clone(pool, snapshot) as guest:
            assert guest.sh("rm /dev/kmsg").returncode == 0
            result = guest.sh(f"({fault('bug')}); sleep 999", FAIL)
        assert result.returncode == 125 and "kernel BUG at" in result.stderr
        assert result.stderr.endswith("1 error; the oops ended the command\n")

    def test_an_oops_ends_a_guest_that_was_made_for_the_command(self, snapshot):
        result = buddyvm("run", "--from", snapshot, *job(fault("worker"), FAIL))
        assert result.returncode == 125 and "oops_as_work" in result.stderr

    def test_a_hung_task_is_reported(self, pool, snapshot):
        with clone(pool, snapshot) as guest:
            process = guest.start("echo 1 >/proc/sys/kernel/hung_task_timeout_secs; "
                                  + fault("hang"))
            assert REPORTS + "a lock-up" in read_until(process.stderr, "blocked for more than")
        assert process.wait(PATIENCE_S) == 125

    def test_a_lock_up_that_stops_the_agent_is_reported(self, pool, snapshot):
        with clone(pool, snapshot) as guest:
            process = guest.start(f"echo 2 >/proc/sys/kernel/watchdog_thresh; {fault('spin')}")
            assert REPORTS + "a lock-up" in read_until(process.stderr, "soft lockup")
        process.communicate(timeout=PATIENCE_S)
        assert process.returncode == 125

    def test_a_control_groups_limit_is_not_the_guests(self, guest):
        result = guest.sh("cd /sys/fs/cgroup; echo +memory >cgroup.subtree_control; mkdir small; "
                          "echo 4M >small/memory.max; echo 0 >small/cgroup.procs; tail /dev/zero")
        assert result.returncode == 137 and "--memory" not in result.stderr
        assert result.stderr.startswith("buddyvm: a control group")

    def test_a_long_panic_keeps_its_first_line(self, snapshot):
        result = buddyvm("run", "--from", snapshot, *job(
            "echo 3 >/proc/sys/kernel/panic_print; echo c >/proc/sysrq-trigger"))
        assert result.returncode == 125 and "Kernel panic - not syncing: sysrq" in result.stderr

    def test_a_commands_own_guest_is_kept_after_its_panic(self, pool, snapshot, tmp):
        result = buddyvm("launch", pool.socket, "--from", snapshot, "--name=kept",
                         "--on-panic=continue", *job("echo c >/proc/sysrq-trigger"))
        assert result.returncode == 125 and "kept is kept for 'dump'" in result.stderr
        result = Guest(pool, "kept").sh("true")
        assert result.returncode == 125 and "Kernel panic" in result.stderr
        pool.monitor(f"dump kept {tmp}/core")
        pool.monitor("kill kept")

    def test_run_without_a_command_gives_a_clone_its_options(self, snapshot, tmp):
        with subprocess.Popen([BUDDYVM, "run", "--from", snapshot, "--monitor", tmp / "sock",
                               "--serial=stdio", "--on-panic=continue"],
                              stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
            try:
                wait_for(lambda: buddyvm("exec", tmp / "sock", *job(self.SETTINGS)).stdout
                         == "7\n0\n", "the clone has its options")
            finally:
                process.terminate()

    def test_a_clone_of_a_clone_has_its_own_options(self, pool, snapshot, tmp):
        with clone(pool, snapshot, f"--serial=file:{tmp}/log", "--on-panic=continue") as guest:
            pool.monitor(f"save {guest.name} {tmp}/snap")
        with clone(pool, tmp / "snap") as guest:
            assert guest.sh(self.SETTINGS).stdout == "4\n-1\n"

    def test_what_the_user_appended_stays_and_the_log_can_be_required(self, pool):
        words = (kernel("6.1") / "cmdline").read_text() + " panic=0 loglevel=3 printk.devkmsg=off"
        result = buddyvm("launch", pool.socket, "--from", save(pool, "own", "--append", words),
                         "--serial=stdio", *job(self.SETTINGS))
        assert (result.returncode, result.stdout) == (0, "3\n0\n")
        assert_refused(buddyvm("run", "--from", pool.socket.parent / "own.snap",
                               *job("true", FAIL)), 125, "CONFIG_PRINTK")
