"""What a guest's commands and clones have in common: mounts, the clock and the resolver.

The tests share one guest. They change the resolv.conf and the limits of the nested machine,
which has no network but loopback.
"""

import contextlib
import os
import shutil
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import pytest

from driver import PATIENCE_S, wait_for
from support import BUDDYVM, CheckedPool, agent_options, assert_refused, buddyvm, kernel, sh

BUSYBOX = kernel("6.1") / "packages/bin/busybox"
RESOLVER = Path("/etc/resolv.conf")
KEEP = "--keep-mounts"
DAY_S = 86400


class Guest:
    """Its scripts run in BusyBox, whose programs start without a trip to the host."""

    def __init__(self, pool, name):
        self.pool, self.name = pool, name

    def words(self, script, options):
        return ["exec", self.pool.socket, self.name, *options, "--", BUSYBOX, "sh", "-ec", script]

    def run(self, script, *options, **keywords):
        return buddyvm(*self.words(script, options), **keywords)

    def sh(self, script, *options, **keywords):
        result = self.run(script, *options, **keywords)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    @contextlib.contextmanager
    def running(self, before, after, *options):
        """The command runs `before`, waits for the end of the block, and runs `after`."""
        words = self.words(f"{before}; echo; read line; {after}", options)
        with subprocess.Popen([BUDDYVM, *words], stdin=subprocess.PIPE,
                              stdout=subprocess.PIPE) as process:
            assert process.stdout.readline() == b"\n"
            yield
            process.communicate(b"\n", PATIENCE_S)
            assert process.returncode == 0


def launch(pool, name, *options):
    result = buddyvm("launch", pool.socket, "--name", name, *options)
    assert (result.returncode, result.stdout, result.stderr) == (0, name + "\n", "")
    return Guest(pool, name)


def replace_resolver(text):
    Path("/etc/resolv.new").write_text(text)
    os.rename("/etc/resolv.new", RESOLVER)


@pytest.fixture(scope="module")
def shared_guest(tmp_path_factory):
    assert os.environ.get("BUDDYVM_NESTED")
    directory = tmp_path_factory.mktemp("pool")
    replace_resolver("nameserver 127.0.0.2\n")
    with CheckedPool(directory / "sock", ["--pool", "768M"]) as pool:
        yield launch(pool, "base", *agent_options("6.1"), "--agent", "--net", "user")
        pool.monitor("kill base")
    wait_for(lambda: not helpers("buddyvm-dns"), "the readers of resolv.conf have ended")


@pytest.fixture
def guest(shared_guest, tmp, monkeypatch):
    """The working directory is under /run, where a share must be kept from propagating."""
    assert tmp.is_relative_to("/run")
    monkeypatch.chdir(tmp)
    return shared_guest


@pytest.fixture
def elsewhere(guest, tmp):
    """A working directory that the guest also sees through its root."""
    directory = Path("/srv") / tmp.name
    directory.mkdir(parents=True)
    os.chdir(directory)
    return directory


def helpers(name):
    def has_name(process):
        with contextlib.suppress(OSError):
            return f"({name}) " in (stat := (process / "stat").read_text()) and ") Z" not in stat

    return [process for process in Path("/proc").glob("[0-9]*") if has_name(process)]


@contextlib.contextmanager
def name_server(address, name, answer):
    """Knows one name's IPv4 address."""
    known = b"".join(bytes([len(part)]) + part.encode() for part in name.split(".")) + b"\0"

    def serve():
        while (request := server.recvfrom(512))[0]:
            query, client = request
            question = query[12:query.index(b"\0", 12) + 5]
            found = question == known + struct.pack(">HH", 1, 1)
            record = struct.pack(">HHHIH", 0xc00c, 1, 1, 0, 4) + socket.inet_aton(answer)
            flags = 0x8180 if question.startswith(known) else 0x8183
            server.sendto(query[:2] + struct.pack(">5H", flags, 1, found, 0, 0) + question +
                          record * found, client)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((address, 53))
        (thread := threading.Thread(target=serve)).start()
        try:
            yield
        finally:
            server.sendto(b"", (address, 53))
            thread.join()


def test_mounts_under_run_sys_and_dev_are_the_guests_and_shares_are_not(guest, tmp):
    for name in "one", "two":
        (tmp / name).mkdir()
        (tmp / name / "file").touch()
    places = "/run/m /dev/shm/m /sys/firmware"
    with guest.running(f"for at in {places} /mnt; do mkdir -p $at; mount -t tmpfs none $at; "
                       "touch $at/mark; done",
                       "test -e /run/late/mark; test -e /dev/shm/share/file; test -e one/file",
                       "--share", "one,at=/dev/shm/share", "--share", "two,at=/var/run/share,ro"):
        assert guest.sh(f"for at in {places}; do rm $at/mark; umount $at; done; "
                        "mkdir /run/late; mount -t tmpfs none /run/late; touch /run/late/mark; "
                        "test ! -e /mnt/mark; cat /proc/1/mounts /proc/mounts | grep virtiofs | "
                        "cut -d' ' -f2", cwd="/") == "/host\n"


def test_kept_mounts_nest_stack_and_can_be_unmounted(guest, elsewhere, tmp):
    (elsewhere / "source").write_text("host\n")
    guest.sh("tmpfs() { mkdir -p \"$1\"; mount -t tmpfs none \"$1\"; echo $2 >\"$1/mark\"; }; "
             "tmpfs 'a b\\/covered' covered; tmpfs 'a b\\' lower; tmpfs 'a b\\' upper; "
             "tmpfs 'a b\\/inner' inner; tmpfs /run/once once; "
             "touch /etc/bound /etc/null; mount --bind source /etc/bound; "
             "mount -o remount,bind,ro /etc/bound; mount --bind /dev/null /etc/null; "
             "sleep 999 <&- >&- 2>&- & echo $! >/run/daemon", KEEP)
    assert not list(elsewhere.glob("**/mark"))
    assert guest.sh("kill $(cat /run/daemon); cat a*/mark a*/inner/mark /etc/bound; "
                    "test -c /etc/null; test ! -e a*/covered; (echo >/etc/bound) 2>&- && exit 1; "
                    "grep -c /run/once /proc/mounts; "
                    "mount -t tmpfs none a*/inner; umount /etc/null"
                    ) == "upper\ninner\nhost\n1\n"
    assert (elsewhere / "source").read_text() == "host\n"
    assert guest.sh("test -c /etc/null; cat a*/inner/mark; "
                    "umount a*/inner a*\\\\ /etc/bound /etc/null", KEEP) == "inner\n"
    # From another directory, the root has those paths.
    assert guest.sh(f"cd {elsewhere}; cat a*/mark /etc/bound /etc/null; umount a*; "
                    "cat a*/covered/mark; umount a*/covered; grep -c mounts/ /proc/1/mounts",
                    KEEP, cwd="/") == "lower\ncovered\n2\n"
    assert guest.sh("cat /proc/mounts /proc/1/mounts | grep -e mounts/ -e /srv || :", cwd="/") == ""


def test_two_commands_keep_mounts_at_once_and_shares_stay_on_top(guest, tmp):
    (tmp / "file").write_text("shared\n")
    (tmp / "covered").mkdir()
    covered = "--share", "covered"
    guest.sh("mount -t tmpfs none /opt; mkdir /opt/1 /opt/2; mount -t tmpfs none covered; "
             "echo 3 >covered/mark", KEEP, *covered)
    with guest.running("mount -t tmpfs none /opt/1; echo 1 >/opt/1/mark", ":", KEEP):
        result = guest.run("mount -t tmpfs none /opt/2; echo 2 >/opt/2/mark; exit 3", KEEP)
        assert (result.returncode, result.stderr) == (3, "")
    assert guest.sh("cat /opt/?/mark covered/mark /opt/share/file; umount -l /opt covered", KEEP,
                    *covered, "--share", ".,at=/opt/share") == "1\n2\n3\nshared\n"


def test_a_mount_that_cannot_be_kept_is_an_error(guest, tmp):
    assert_refused(guest.run("mount -t tmpfs none /opt; touch a /etc/b; mount --bind a /etc/b; "
                             "mount -t tmpfs none /", KEEP), 125, "cannot keep a mount on /;")
    assert_refused(guest.run("/usr/bin/unshare --mount=/etc/b true", KEEP), 125,
                   "cannot keep the mount namespace on /etc/b;")
    guest.sh("grep ' /opt ' /proc/mounts && exit 1; mount --bind a /etc/b", KEEP)
    (tmp / "a").unlink()
    assert_refused(guest.run(":"), 125, "/etc/b", f"{tmp}/a", KEEP)
    assert_refused(guest.run(":", KEEP), 0, "/etc/b", "dropped")


def test_a_lock_an_overlay_and_the_callers_limit_on_open_files(guest):
    Path("/proc/sys/fs/nr_open").write_text("2000000")
    assert guest.sh("/usr/bin/flock /var/lock/x true; stat -c %a /run/lock; ulimit -n; ulimit -Hn; "
                    "mkdir /tmp/o; mount -t tmpfs none /tmp/o; cd /tmp/o; mkdir upper work merged; "
                    "mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work none merged; "
                    "echo >>merged/passwd; ls upper",
                    wrapper=["prlimit", "--nofile=65536:2000000"]
                    ) == "1777\n65536\n2000000\npasswd\n"


def test_a_program_in_the_hosts_run_gets_a_message_that_names_share(guest, elsewhere, tmp):
    def run(*words):
        return buddyvm("exec", guest.pool.socket, guest.name, *words)

    (tmp / "bin").mkdir()
    shutil.copy(BUSYBOX, tmp / "bin/true")
    Path("profile").symlink_to(os.path.relpath(tmp))
    Path("true").symlink_to(tmp / "bin/true")
    path, share = f"PATH=/absent:{elsewhere}/profile/bin", f"{tmp}/bin,at={tmp}/bin"
    assert_refused(run("--env", path, "--", "true"), 127, f"--share {share}\n")
    assert_refused(run("--", "./true"), 127, f"--share {share}\n")
    assert run("--env", path, "--share", share, "--", "true").returncode == 0
    assert run("--env", path, "--share", share, "--", "absent").stderr == (
        "buddyvm: cannot run absent: No such file or directory\n")


def test_the_resolver_follows_the_host_and_its_helper_holds_no_mounts(guest):
    def resolves(answer):
        return guest.run("/usr/bin/getent hosts short").stdout.split()[:1] == [answer]

    with name_server("127.0.0.2", "short.one.test", "192.0.2.1"), \
            name_server("127.0.0.3", "short.two.test", "192.0.2.2"):
        replace_resolver("nameserver 127.0.0.2\nsearch one.test\n")
        assert resolves("192.0.2.1")
        replace_resolver("nameserver 127.0.0.3\nsearch two.test\n")
        wait_for(lambda: resolves("192.0.2.2"), "the new name server is asked")
    [helper] = helpers("buddyvm-net")
    assert os.readlink(helper / "ns/mnt") == os.readlink("/proc/self/ns/mnt")
    assert all(name.isdigit() for name in os.listdir(helper / "root"))


def test_a_clone_has_the_mounts_and_the_hosts_time_and_resolver(guest, elsewhere, tmp):
    [loop] = kernel("6.1").glob("packages/lib/modules/*/kernel/drivers/block/loop.ko")
    sh("truncate -s 1M image; mkfs.ext2 -q image")
    Path("source").write_text("old\n")
    guest.sh(f"/bin/ip netns add a; test -e /dev/loop0 || insmod {loop}; cp image /tmp/image; "
             "mkdir disk; mount -t ext4 -o loop /tmp/image disk; echo disk >disk/mark; "
             "mount -t ext4 -o loop image /mnt; "
             "touch /etc/1 /etc/2; mount --bind source /etc/1; mount --bind /etc/passwd /etc/2; "
             f"date -s @{int(time.time()) + DAY_S}", KEEP)
    ahead = guest.sh("echo late >/mnt/mark; umount /mnt; /bin/ip netns exec a /bin/date +%s", KEEP)
    assert int(ahead) > time.time() + DAY_S / 2
    assert sh("debugfs -R 'cat mark' image") == b"late\n"
    guest.pool.monitor(f"save base {tmp}/snap")
    Path("source").write_text("new\n")
    replace_resolver("# comment\nnameserver 127.0.0.4\nsearch a.test b.test\noptions ndots:2")

    before = time.time()
    clone = launch(guest.pool, "clone", "--from", tmp / "snap")
    now, rest = clone.sh("/bin/ip netns exec a /bin/date +%s; cmp /etc/2 /etc/passwd; "
                         "cat disk/mark /etc/1 /etc/resolv.conf; echo own >/etc/resolv.conf"
                         ).split("\n", 1)
    assert before - 1 <= int(now) <= time.time()
    assert rest == "disk\nnew\nnameserver 10.0.2.3\nsearch a.test b.test\noptions ndots:2\n"
    replace_resolver("search c.test\n")
    assert clone.sh("cat /etc/resolv.conf") == "own\n"
    guest.pool.monitor("kill clone")
