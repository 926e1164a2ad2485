"""Commands in one Linux guest, which all these tests share."""

import hashlib
import os
import random
import shutil
import signal
import socket
import subprocess
import termios
import threading
from pathlib import Path

import pytest

from driver import MIB, PATIENCE_S, wait_for
from support import (BUDDYVM, ROOT, CheckedPool, assert_refused, buddyvm, kernel, on_terminal,
                     save_with_agent, sh)

BUSYBOX = kernel("6.1") / "packages/bin/busybox"


class Guest:
    def __init__(self, pool, directory, port):
        self.pool, self.directory, self.port = pool, directory, port

    def words(self, *arguments):
        return ["exec", self.pool.socket, "vm0", *arguments]

    def exec(self, *arguments, **keywords):
        return buddyvm(*self.words(*arguments), **keywords)

    def sh(self, script, *options, **keywords):
        result = self.exec(*options, "--", "sh", "-ec", script, **keywords)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    def start(self, script, *options):
        """Returns once the script has printed a line."""
        process = subprocess.Popen([BUDDYVM, *self.words(*options, "--", "sh", "-c", script)],
                                   stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        process.stdout.readline()
        return process


@pytest.fixture(scope="module")
def shared_guest(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pool")
    (directory / "disk").write_bytes(b"base".ljust(MIB, b"\0"))
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    with CheckedPool(directory / "sock", ["--pool", "512M", "--nodes", "2", "--swap",
                                          f"{directory}/swap,size=512M"]) as pool:
        snapshot = save_with_agent(directory, "6.1", "--disk", f"{directory}/disk,temp", "--net",
                                   "user")
        result = buddyvm("launch", pool.socket, "--from", snapshot, "--net",
                         f"user,forward={port}:7000")
        assert (result.returncode, result.stdout, result.stderr) == (0, "vm0\n", "")
        yield Guest(pool, directory, port)
        pool.monitor("system_powerdown")
        assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "guest-shutdown"
        pool.assert_all_free()


@pytest.fixture
def guest(shared_guest, tmp, monkeypatch):
    monkeypatch.chdir(tmp)
    return shared_guest


def file_servers():
    def is_ours(process):
        try:
            return (process / "comm").read_text() == "buddyvm-share\n" and (
                process / "cmdline").read_bytes().count(b"/pool0/sock")
        except OSError:
            return False

    return [process for process in Path("/proc").glob("[0-9]*") if is_ours(process)]


def test_arguments_and_streams_are_untouched_and_kept_apart(guest, tmp):
    data = random.Random(1).randbytes(3 * MIB)
    result = guest.exec("--env", "A=b c", "--", "sh", "-c",
                        'cat; printf "[%s]" "$@" "$A" "$PWD" >/dev/stderr; exit 42', "sh", "",
                        "a b", "'$x\n*", stdin=data)
    assert result.returncode == 42 and result.stdout.encode("latin-1") == data
    assert result.stderr == f"[][a b]['$x\n*][b c][{tmp}]"
    assert sh(f"{BUDDYVM} exec {guest.pool.socket} -- sh -c 'echo 1 >&2; echo 2; echo 3 >&2' 2>&1"
              " </dev/null") == b"1\n2\n3\n"


def test_statuses(guest, tmp):
    (tmp / "text").write_text("")
    assert_refused(guest.exec("--", "absent"), 127, "absent")
    assert_refused(guest.exec("--", "./text"), 126, "Permission denied")
    assert_refused(guest.exec("--cwd", "/absent", "--", "true"), 125, "/absent")
    assert guest.exec("--", "sh", "-c", "kill -SEGV $$").returncode == 128 + signal.SIGSEGV
    assert_refused(guest.exec("--timeout", "1", "--", "sleep", "999"), 124, "timed out")
    endless = guest.start("exec yes")
    endless.stdout.close()
    assert endless.wait(PATIENCE_S) == 128 + signal.SIGPIPE


def test_signals_reach_it_and_a_client_that_dies_takes_all_of_it(guest):
    trapping = guest.start("trap 'exit 9' TERM; echo; sleep 999 & wait")
    doomed = guest.start("exec 3>lock; flock 3; setsid sleep 999 & echo; wait")
    assert guest.exec("--", "flock", "-n", "lock", "true").returncode == 1
    doomed.kill()
    guest.sh("flock lock true")
    trapping.terminate()
    assert trapping.wait(PATIENCE_S) == 9
    wait_for(lambda: len(file_servers()) == 1, "only the root has a file server")


def test_on_a_terminal_it_gets_a_terminal(guest):
    script = ("trap 'stty size' WINCH; tty; stty size; read line; echo got $line; "
              "while :; do sleep 0.2; done")
    with on_terminal(BUDDYVM, *guest.words("--", "sh", "-c", script)) as (process, terminal):
        terminal.expect(r"/dev/pts/\d+\r\n30 100\r\n")
        terminal.write(b"ab\x7fc\r")
        terminal.expect(r"got ac\r\n")
        termios.tcsetwinsize(terminal.read_fd, (40, 90))
        terminal.expect("40 90")
        terminal.write(b"\x03")
        assert process.wait(PATIENCE_S) == 128 + signal.SIGINT
        assert termios.tcgetattr(terminal.read_fd)[3] & termios.ICANON


def test_writes_to_the_root_stay_in_the_guest_and_a_daemon_keeps_its_share(guest, tmp):
    guest.sh("echo kept >/etc/buddyvm-test; mkfifo /run/go; { cat /run/go >late; } &")
    assert guest.sh("cat /etc/buddyvm-test; echo data >/run/go") == "kept\n"
    assert not Path("/etc/buddyvm-test").exists()
    wait_for(lambda: len(file_servers()) == 1, "the daemon has ended")
    assert (tmp / "late").read_text() == "data\n"


def test_a_new_command_sees_the_host_as_it_is_while_another_runs(guest, tmp):
    (tmp / "bin").mkdir()
    for name in "sh", "cat":
        shutil.copy(BUSYBOX, tmp / "bin" / name)
    (tmp / "changed").write_text("old")
    root = "--root", tmp, "--env", "PATH=/bin"
    holder = guest.start("echo $(cat /changed /made 2>&1); cat", *root)
    (tmp / "changed").write_text("new")
    (tmp / "made").write_text("!")
    assert guest.sh("cat /changed /made", *root) == "new!"
    holder.communicate(timeout=PATIENCE_S)


def test_another_root_has_only_what_is_named(guest, tmp):
    for directory in "root", "rw", "ro":
        (tmp / directory).mkdir()
    shutil.copy(BUSYBOX, tmp / "root/sh")
    (tmp / "rw/up").symlink_to(tmp)
    result = guest.exec("--root", "root", "--share", "rw,at=/a/rw", "--share", "ro,at=/a/ro,ro",
                        "--", "/sh", "-c",
                        "echo /* /a/rw/../* /a/rw/up/*; echo >/new; echo >/a/rw/new; "
                        "mount -o remount,rw,bind /a/ro; echo >/a/ro/new")
    assert result.stdout == ("/a /dev /etc /lib /proc /run /sh /sys "
                             "/a/rw/../ro /a/rw/../rw /a/rw/up/*\n")
    assert "Read-only file system" in result.stderr
    assert list(tmp.glob("r*/new")) == [tmp / "rw/new"]


def test_a_share_is_an_ordinary_file_system(guest, tmp):
    shutil.copy(ROOT / "tests/boot/file_system", tmp)
    guest.sh("./file_system")
    assert (tmp / "mapped").read_text() == "mmm...+" and os.readlink(tmp / "soft") == "hard"
    assert (tmp / "large").stat().st_mtime_ns == 4000000000123456789


def test_the_user_network_forwards_ports_and_reaches_the_host(guest):
    data = random.Random(2).randbytes(MIB)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_S)
        relay = guest.start(f"{BUSYBOX} nc -l -p 7000 -e {BUSYBOX} nc 10.0.2.2 "
                            f"{server.getsockname()[1]} & "
                            "until grep -qs ':1B58 .* 0A ' /proc/net/tcp*; do :; done; echo; wait")
        with socket.create_connection(("127.0.0.1", guest.port), PATIENCE_S) as client:
            threading.Thread(target=client.sendall, args=[data]).start()
            with server.accept()[0] as connection, connection.makefile("rb") as stream:
                assert stream.read(len(data)) == data
    assert relay.wait(PATIENCE_S) == 0


def test_a_temporary_disk_keeps_its_writes_to_itself(guest):
    assert guest.sh("printf new | dd of=/dev/vda bs=1 seek=4 conv=fsync status=none; "
                    "dd if=/dev/vda iflag=direct count=1 status=none").startswith("basenew\0")
    assert (guest.directory / "disk").read_bytes() == b"base".ljust(MIB, b"\0")


def test_file_io_survives_ballooning_swap_and_migration(guest, tmp):
    pool, data = guest.pool, random.Random(3).randbytes(4 * MIB)
    (tmp / "0").write_bytes(data)
    # A clone holds only what it has touched, which alone would fit beside the held blocks.
    copying = guest.start("yes | head -c 64M >/dev/shm/ballast; echo; n=0; until [ -e stop ]; do "
                          "dd if=$n of=$((n + 1)) bs=256K iflag=direct status=none || exit; "
                          "n=$((n + 1)); done; md5sum <$n")
    before = pool.vmstat()
    for node in 0, 1:
        count = len(os.listdir(tmp))
        pool.monitor("balloon vm0 150M")
        pool.monitor(f"migrate-pages vm0 {node} {1 - node}")
        pool.monitor("balloon vm0 auto")
        pool.cli("alloc", "9", "count=215")
        wait_for(lambda: len(os.listdir(tmp)) > count + 1, "a whole copy has been made")
        pool.monitor("free all")
    (tmp / "stop").touch()
    assert copying.communicate(timeout=PATIENCE_S)[0].split()[0].decode() == (
        hashlib.md5(data).hexdigest())
    for counter in "pgmigrate_success", "pswpin", "balloon_returned":
        assert pool.vmstat()[counter] > before[counter], counter
    assert sh("cat [0-9]* | wc -c") == b"%d\n" % (len(data) * (len(os.listdir(tmp)) - 1))
