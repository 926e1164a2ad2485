"""What commands see of the host's files, and what they leave there."""

import contextlib
import functools
import os
import random
import shutil
import sqlite3
import stat
import tempfile
from pathlib import Path

import pytest

from driver import KIB, MIB, wait_for
from files import (BUSYBOX, CLIENT, PROBE, USER, Guest, file_servers, keeping_times, rename_over,
                   run, write)
from support import ROOT, save_with_agent, sh
from testbed import services

pytest_plugins = ["files"]

OLD = b"old " * 3000
CHANGES = {
    "longer": lambda path: write(path, b"longer " * 3000),
    "shorter": lambda path: write(path, b"short"),
    "same-size-and-mtime": lambda path: keeping_times(write, path, b"new " * 3000),
    "renamed-over": lambda path: rename_over(path, b"another"),
    "renamed-over-alike": lambda path: keeping_times(rename_over, path, b"two " * 3000),
    "remade": lambda path: (path.unlink(), write(path, b"one " * 3000)),
    "deleted": Path.unlink,
    "chmod": lambda path: path.chmod(0o600),
}
TAKEN, FREE = "flock=taken fcntl=taken\n", "flock=free fcntl=free\n"
AS_USER = {"user": USER, "group": USER, "extra_groups": []}

in_root_and_share = pytest.mark.parametrize("shared", [False, True], ids=["root", "share"])


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return save_with_agent(tmp_path_factory.mktemp("original"),
                           os.environ.get("FILES_KERNEL", "6.1"))


@pytest.fixture(scope="module")
def guest(pool, snapshot):
    """Most tests share it, and leave their daemons in it."""
    with Guest(pool, snapshot) as guest:
        yield guest


@pytest.fixture
def clone(pool, snapshot):
    with Guest(pool, snapshot) as guest:
        yield guest


def steps(verbs, paths):
    return [f"{verb}:{path}" for verb in verbs.split() for path in paths]


def assert_as_on_host(guest, looks, **keywords):
    assert guest.probe(*looks, **keywords).splitlines() == run(PROBE, *looks).splitlines()


@pytest.fixture(scope="module")
def empty_image(tmp_path_factory):
    image = tmp_path_factory.mktemp("image") / "ext4"
    sh(f"mkfs.ext4 -q -O ^has_journal {image} 4M")
    return image.read_bytes()


class Disk:
    """A file system of the host's on a loop device, which is detached when its last user goes."""

    def __init__(self, path, contents):
        self.path, self.image = path, Path(tempfile.mkstemp()[1])
        write(self.image, contents)
        path.mkdir(exist_ok=True)
        run("mount", "-t", "ext4", "-o", "loop", self.image, path)
        write(path / "file", b"on disk")
        assert self.is_in_use()

    def is_in_use(self):
        for file in Path("/sys/block").glob("loop*/loop/backing_file"):
            with contextlib.suppress(OSError):
                if file.read_text() == f"{self.image}\n":
                    return True
        return False

    def unmount(self):
        run(BUSYBOX, "umount", self.path)
        wait_for(lambda: not self.is_in_use(), f"{self.path.name} is released")


# The host's changes


@in_root_and_share
def test_a_command_sees_the_hosts_changes_to_files_that_a_daemon_holds(guest, here, shared):
    cwd = here if shared else "/"
    files = [here / holder / change for holder in ("open", "map", "read") for change in CHANGES]
    for file in files:
        write(file, OLD)
    guest.probe(*(f"{file.parent.name}:{file}" for file in files), "daemon", cwd=cwd)
    for file in files:
        CHANGES[file.name](file)
    assert_as_on_host(guest, steps("read map stat", files), cwd=cwd)

    # cp trusts the size, and copies inside the kernel.
    (here / "copies").mkdir()
    files = [file for file in files if file.exists()]
    for file in files:
        write(file, file.read_bytes() + b"and more")
    guest.run("/bin/cp", "--parents", *files, here / "copies", cwd=cwd,
              options=["--share", here / "copies"])
    for file in files:
        assert Path(f"{here}/copies{file}").read_bytes() == file.read_bytes(), file


@in_root_and_share
def test_a_rebuilt_program_runs_in_its_new_version_beside_the_old(guest, here, shared):
    cwd, program = here if shared else "/", PROBE.read_bytes()
    for name in "renamed", "alike", "remade", "rewritten":
        shutil.copy(PROBE, here / name)
    script = f"cd {here}; for each in renamed alike remade rewritten; do ./$each $step; done"
    guest.sh(f"step=daemon; {script}", cwd=cwd)
    rebuilt = program.replace(b"probe version 1", b"probe version 2")
    rename_over(here / "renamed", rebuilt + bytes(5000))
    keeping_times(rename_over, here / "alike", rebuilt)
    (here / "remade").unlink()
    write(here / "remade", rebuilt)
    (here / "remade").chmod(0o755)
    keeping_times(write, here / "rewritten", rebuilt)
    assert guest.sh(f"step=version; {script}", cwd=cwd) == "probe version 2\n" * 4


@in_root_and_share
def test_a_command_sees_directories_and_mounts_change_under_a_daemon(guest, here, shared,
                                                                     empty_image):
    cwd = here if shared else "/"
    directories = [here / name for name in ("removed", "remade", "swapped", "grown", "covered")]
    removed, remade, swapped, grown, covered = directories
    for directory in directories:
        write(directory / "file", OLD)
        write(directory / "old", OLD)
    files = [directory / name for directory in directories for name in ("file", "old", "added")]
    looks = steps("read stat", files) + steps("list stat", [*directories, here])
    guest.probe(*looks, *(step for each in directories for step in (
        f"cd:{each}", "open:.", "open:file", "daemon")), cwd=cwd)
    shutil.rmtree(removed)
    shutil.rmtree(remade)
    swapped.rename(here / "aside")
    for directory in remade, swapped:
        write(directory / "file", b"new")
    Disk(covered, empty_image)
    for directory in remade, swapped, grown, covered:
        write(directory / "added", b"added")
    assert_as_on_host(guest, looks, cwd=cwd)
    write(removed / "added", b"back again")
    assert_as_on_host(guest, looks, cwd=cwd)


def test_a_write_reaches_a_new_mount_in_a_directory_that_the_host_has_renamed(guest, here):
    (here / "old/mount").mkdir(parents=True)
    with guest.shell(cwd=here) as shell:
        shell.sh("cd old")
        (here / "old").rename(here / "new")
        run("mount", "-t", "tmpfs", "none", here / "new/mount")
        shell.sh("echo out >mount/out; cd /")
    assert (here / "new/mount/out").read_text() == "out\n"


def test_a_bind_mount_outlasts_the_hosts_write_to_the_file_under_it(guest, here):
    write(here / "covered", b"old")
    write(here / "mine", b"mine")
    with guest.shell() as shell:
        shell.sh(f"cd {here}; mount --bind mine covered")
        write(here / "covered", b"the new")
        assert guest.sh(f"cat {here}/covered") == "the new"
        assert shell.sh("cat covered") == "mine"
    assert_as_on_host(guest, steps("read stat", [here / "covered"]))


def test_a_directory_that_becomes_a_link_hides_no_file_of_its_target(guest, here):
    files = [here / "a/file", here / "b/file"]
    for file in files:
        write(file, OLD)
    guest.probe(f"read:{files[1]}", f"open:{files[0]}", "daemon")
    rename_over(files[0], b"new")
    shutil.rmtree(here / "b")
    (here / "b").symlink_to("a")
    assert_as_on_host(guest, steps("read stat", files))


def test_a_share_that_the_host_has_remade_is_the_new_directory(guest, here):
    write(here / "build/old", OLD)
    guest.probe("open:old", "daemon", cwd=here / "build")
    shutil.rmtree(here / "build")
    write(here / "build/made", b"")
    assert guest.sh("ls; echo out >out", cwd=here / "build") == "made\n"
    assert (here / "build/out").read_text() == "out\n"


def test_a_daemons_socket_and_locks_outlast_the_hosts_changes(guest, here):
    for path in here / "lock", here / "changed", Path("/tmp/hosts-lock"):
        write(path, OLD)
    locks = ["/tmp/guests-lock", "/tmp/hosts-lock", here / "lock"]
    guest.sh(f"echo >/tmp/guests-lock; {PROBE} listen:/tmp/socket open:{here}/changed cd:/tmp "
             f"{' '.join(steps('lock', locks))} daemon")
    for text in "first", "second":
        rename_over(here / "changed", text.encode())
        write(Path("/tmp", text), b"!")
        assert guest.sh(f"cat {here}/changed /tmp/{text}; {PROBE} "
                        f"call:/tmp/socket {' '.join(steps('try', locks))}") == (
            f"{text}!answered\n" + TAKEN * 3)


@in_root_and_share
def test_a_file_that_is_replaced_during_a_command_is_the_old_or_the_new(guest, here, shared):
    names = "statted", "read", "below/file", "deleted"
    for name in names:
        write(here / name, b"old")
    shutil.copy(PROBE, here / "program")
    with guest.shell(cwd=here if shared else "/") as shell:
        shell.sh(f"cd {here}; cat read; stat statted below/file deleted program")
        rename_over(here / "statted", b"the new")
        rename_over(here / "read", b"the new")
        rename_over(here / "program", PROBE.read_bytes() + bytes(5000))
        shutil.rmtree(here / "below")
        write(here / "below/file", b"the new")
        (here / "deleted").unlink()
        *replaced, deleted = (shell.sh(f"cat {name} || true") for name in names)
        assert set(replaced) <= {"old", "the new"}, replaced
        assert deleted == "old" or "No such file" in deleted
        assert shell.sh("./program version") == "probe version 1"


def test_a_command_appends_to_a_file_of_the_root_that_the_host_has_just_changed(guest, here):
    write(here / "file", b"old")
    with guest.shell() as shell:
        shell.sh(f"cat {here}/file")
        write(here / "file", b"the new")
        assert shell.sh(f"echo ' and more' >>{here}/file; cat {here}/file") == "the new and more"


@pytest.mark.parametrize("place", ["root", "in-share", "share-itself"])
def test_a_command_goes_on_when_the_host_renames_its_working_directory(guest, here, place):
    directory = here / "a/work"
    for name in "seen", "unseen-0", "unseen-1", "unseen-2":
        write(directory / "sub" / name, b"text")
    cwd = {"root": "/", "in-share": here, "share-itself": directory}[place]
    with guest.shell(cwd=cwd) as shell:
        shell.sh(f"cd {directory}")
        for number, (old, new, now) in enumerate([
                ("a/work", "a/renamed", "a/renamed"), ("a", "b", "b/renamed"),
                ("b/renamed", "moved", "moved")]):
            (here / old).rename(here / new)
            if number == 2:  # the guest now learns that the old name has gone
                assert guest.sh(f"ls {here}", cwd=here if place == "in-share" else "/") == (
                    "b\nmoved\n")
            if number == 2 and place == "root":  # where the directory then counts as deleted
                assert "No such file" in shell.sh("cat sub/seen || true")
                continue
            assert shell.sh(f"cat sub/seen sub/unseen-{number} && ls -d s*") == "texttextsub"
            if place != "root":
                shell.sh(f"echo {number} >out")
                assert (here / now / "out").read_text() == f"{number}\n"
        if place == "share-itself":
            shell.sh(f"echo by its old path >{directory}/out")
            assert (here / "moved/out").read_text() == "by its old path\n"
    assert guest.sh(f"ls {here}; test ! -e {here}/a") == "b\nmoved\n"


# Locks


@pytest.mark.parametrize("holder, other", [
    (".", "sub"), ("sub", "."), ("sub", "sub --share .."), ("sub --share ..", "sub"),
    (".", ". --share sub,ro"), (". --share ro,ro", "."), (".", ". --share sub")])
def test_a_file_has_one_lock_however_it_is_shared(guest, here, holder, other):
    """Each side is a working directory and options."""
    def probe(side, *words):
        directory, *options = side.split()
        return guest.probe(*words, cwd=here / directory, options=options)

    (here / "ro").mkdir()
    write(here / "sub/lock", b"")
    write(here / "sub/free", b"")
    probe(holder, f"lock:{here}/sub/lock", "daemon")
    assert probe(other, f"try:{here}/sub/lock", f"try:{here}/sub/free") == TAKEN + FREE


def test_a_command_beside_a_wider_share_writes_only_where_it_may(guest, here):
    write(here / "sub/ro/file", OLD)
    guest.probe("open:sub/ro/file", "daemon", cwd=here)
    assert guest.sh("echo >yes; echo >../no; echo 2>&1 >ro/no || true", cwd=here / "sub",
                    options=["--share", "ro,ro"]).endswith("Read-only file system\n")
    assert (here / "sub/yes").exists() and not list(here.rglob("no"))


@pytest.mark.parametrize("first, second", [(".", "sub"), ("sub", ".")])
def test_sqlite_loses_no_committed_row(guest, here, first, second):
    (here / "sub").mkdir()
    path = here / "sub/db"
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("create table t (n)")
    with guest.shell(cwd=here / first) as one, guest.shell(cwd=here / second) as two:
        one.start(f"(echo 'begin; insert into t values (1); select 7;'; read line; echo 'commit;')"
                  f" | sqlite3 -bail {path}")
        one.console.expect("7\n")
        insert = f"sqlite3 {path} 'insert into t values (2)'"
        during = two.sh(f"{insert} || true")
        one.console.send("")
        one.finish()
        if during:
            assert "database is locked" in during
            two.sh(insert)
    with contextlib.closing(sqlite3.connect(path)) as database:
        assert sorted(database.execute("select n from t")) == [(1,), (2,)]


# Modes and owners


def test_root_keeps_set_group_id_bits_until_a_write(guest, here):
    write(here / "program", OLD)
    os.chown(here / "program", 0, 100)
    (here / "program").chmod(0o2755)
    expected = {"d": 0o2775, "d/sub": 0o2755, "d/made": 0o644, "copied": 0o2755, "both": 0o6755,
                "written": 0o755, "truncated": 0o755}
    seen = guest.sh("umask 22; mkdir d; chgrp 100 d; chmod 2775 d; mkdir d/sub; echo >d/made; "
                    "/bin/cp -a program copied; for each in both written truncated; do "
                    "echo >$each; chgrp 100 $each; chmod 6755 $each; done; echo >>written; "
                    f": >truncated; stat -c '%n %a %g' {' '.join(expected)}", cwd=here)
    assert seen.splitlines() == [f"{name} {mode:o} 100" for name, mode in expected.items()]
    for name, mode in expected.items():
        status = (here / name).stat()
        assert (stat.S_IMODE(status.st_mode), status.st_gid) == (mode, 100), name


def assert_creates_as_on_tmpfs(guest, here):
    """In a plain directory, and in a set-group-ID one of the user's group and of another."""
    on_share, on_tmpfs = guest.sh(
        f"for top in {here} $(mktemp -d -p /dev/shm); do cd $top; chmod 755 .; "
        "mkdir -m 777 plain own other; chgrp 4321 own; chgrp 100 other; chmod 2777 own other; "
        f"{PROBE} user create:plain create:own create:other; echo; done",
        cwd=here).strip("\n").split("\n\n")
    assert "opened=106755" in on_tmpfs and on_share.splitlines() == on_tmpfs.splitlines()


def test_another_user_creates_set_id_files_as_on_tmpfs(guest, here):
    assert_creates_as_on_tmpfs(guest, here)
    assert stat.S_IMODE((here / "plain/opened").stat().st_mode) == 0o6755


# A client that is not root


@pytest.fixture(scope="module")
def users_guest(pool, snapshot):
    """The nested machine discards these changes. A database without packages is quick to read."""
    Path("/root").chmod(0o700)
    sh(f"cd {services.prepare('sudo')}/files && cp -r etc usr / && chmod 4755 /usr/bin/sudo && "
       "chmod 440 /etc/sudoers /etc/sudoers.d/* && mount -t tmpfs -o mode=755 none /var/lib/dpkg "
       "&& cd /var/lib/dpkg && mkdir info updates triggers && : >status && umask 77 && "
       "touch lock lock-frontend triggers/Lock /etc/.pwd.lock")
    with Guest(pool, snapshot, **AS_USER) as guest:
        yield guest


def test_an_ordinary_client_installs_a_package(users_guest, here):
    write(here / "tree/usr/share/buddyvm-test", b"installed\n")
    write(here / "tree/DEBIAN/control", b"Package: test\nVersion: 1\nArchitecture: all\n"
          b"Maintainer: none\nDescription: none\n")
    run("dpkg-deb", "-Znone", "-b", here / "tree", here / "test.deb")
    assert users_guest.sh(f"/usr/bin/dpkg -i {here}/test.deb >/dev/null; "
                          "cat /usr/share/buddyvm-test") == "installed\n"
    assert not Path("/usr/share/buddyvm-test").exists()


def test_an_ordinary_client_adds_a_user(users_guest):
    assert users_guest.sh("useradd -m -u 4444 newcomer; id -u newcomer; "
                          "stat -c %u /home/newcomer") == "4444\n4444\n"
    assert "newcomer" not in Path("/etc/passwd").read_text()


def test_an_ordinary_client_uses_sudo(users_guest):
    assert users_guest.sh("hostname localhost; sudo -n id -u; sudo -n -u nobody id -un") == (
        "0\nnobody\n")


def test_an_ordinary_client_writes_in_directories_that_it_cannot_read(users_guest):
    users_guest.sh("touch /root/x; mkdir -p /root/.cache/made; echo kept >/root/.cache/made/y")
    assert users_guest.sh("cat /root/x /root/.cache/made/y") == "kept\n"
    assert not Path("/root/x").exists()


def test_what_an_ordinary_client_cannot_read_stays_unreadable(users_guest, guest, here):
    for name in "file", "closed/file":
        write(here / name, b"the secret")
    (here / "file").chmod(0o600)
    (here / "closed").chmod(0o700)
    script = ("exec 2>&1; set +e; cat file closed/file; chmod 777 file closed; echo >>file; "
              "ln file link; cat file link closed/file; mv file moved; cat moved; echo end")
    for cwd in "/", here:
        output = users_guest.sh(f"cd {here}; {script}", cwd=cwd)
        assert "secret" not in output and output.endswith("end\n")
    assert (here / "file").read_bytes() == b"the secret"
    # Nor does it get the server of root's commands in the same guest.
    assert guest.sh(f"cat {here}/file") == "the secret"
    assert "secret" not in guest.sh(f"cat {here}/file 2>&1 || true", **AS_USER)


def test_an_ordinary_clients_other_user_creates_set_id_files_as_on_tmpfs(users_guest, here):
    os.chown(here, USER, USER)
    assert_creates_as_on_tmpfs(users_guest, here)


# A share as a file system


def test_close_does_not_fail_when_the_server_has_run_out_of_descriptors(guest, here):
    limit = 256
    for number in range(limit):
        write(here / str(number), b"")
    count, error = guest.probe("exhaust", cwd=here,
                               wrapper=["prlimit", f"--nofile={limit}"]).split()
    assert error in ("EMFILE", "ENFILE") and int(count) > limit / 3
    assert sum(file.stat().st_size for file in here.iterdir()) == int(count)


@pytest.mark.parametrize("command", ["sync", "sync -f .", "sync -f new"])
def test_sync_puts_the_data_on_the_hosts_disk(guest, here, empty_image, command):
    """The disk is the share, or is mounted inside it. The host writes nothing back by itself."""
    Path("/proc/sys/vm/dirty_writeback_centisecs").write_text("0")
    disk, mark = Disk(here / "disk", empty_image), os.urandom(16).hex()
    with guest.shell(cwd=here if command.endswith("new") else disk.path) as shell:
        shell.sh(f"cd {disk.path}; echo {mark} >new")
        before = disk.image.read_bytes().count(mark.encode())
        shell.sh(command)
        after = disk.image.read_bytes().count(mark.encode())
    assert (before, after) == (0, 1)


def test_a_share_has_files_without_names(guest, here):
    assert guest.probe("tmpfile", cwd=here, umask=0o22) == ". ./4 ../4\n"
    assert os.listdir(here) == ["linked"] and (here / "linked").read_text() == "kept!"
    assert stat.S_IMODE((here / "linked").stat().st_mode) == 0o640


def test_files_of_two_shares_are_told_apart(guest, here, empty_image):
    """On the host both have the same inode number."""
    disks = [Disk(here / name, empty_image) for name in ("one", "two")]
    assert len({(disk.path / "file").stat().st_ino for disk in disks}) == 1
    one, two = (line.split() for line in guest.sh(
        "stat -c '%d %i' file ../two/file", cwd=here / "one",
        options=["--share", "../two"]).splitlines())
    assert one != two
    assert one[0] != two[0] or "-xdev" in (ROOT / "docs/files.md").read_text()


# What a server keeps, and for how long


@pytest.fixture(params=["private", "shared"])
def mounts(request, here):
    """A directory whose mounts have that propagation, as all have under systemd for `shared`."""
    run("mount", "--bind", f"--make-{request.param}", here, here)
    return here


@pytest.mark.parametrize("state", ["idle", "command", "daemon"])
def test_a_file_system_that_no_command_uses_is_released_when_unmounted(pool, snapshot, mounts,
                                                                       empty_image, state):
    (mounts / "share").mkdir()
    untouched, read, in_share, root = (Disk(mounts / name, empty_image) for name in (
        "untouched", "read", "share/disk", "root"))
    shutil.copy(BUSYBOX, root.path)
    with Guest(pool, snapshot) as guest, contextlib.ExitStack() as stack:
        if state == "idle":
            assert guest.run("/busybox", "cat", "/file", options=["--root", root.path]) == "on disk"
        script = f"cat {read.path}/file disk/file"
        if state == "command":
            stack.enter_context(guest.shell(cwd=mounts / "share")).sh(script)
        else:
            guest.sh(script + f"; {PROBE} daemon" * (state == "daemon"), cwd=mounts / "share")
        for disk in untouched, root, read, in_share:
            disk.unmount()
        assert_as_on_host(guest, steps("list", [read.path, in_share.path]), cwd=mounts / "share")


def test_file_servers_end_with_their_guest(pool, snapshot, here):
    others = file_servers()
    with Guest(pool, snapshot) as guest:
        guest.probe("daemon", cwd=here)
        guest.probe("version")
        assert file_servers() - others
    wait_for(lambda: file_servers() <= others, "the servers of a killed guest have ended")
    run(CLIENT, "launch", pool.socket, "--from", snapshot, "--", PROBE, "daemon", cwd=here)
    wait_for(lambda: file_servers() <= others, "the servers of one command's guest have ended")


def test_a_clone_of_a_guest_that_has_run_commands_sees_the_hosts_later_changes(clone, here, tmp):
    files = [here / place / change for place in ("root", "share") for change in CHANGES]
    for file in files:
        write(file, OLD)
    looks = steps("read stat", files) + steps("list", [here / "root", here / "share"])
    clone.sh(f"{PROBE} {' '.join(looks)}; echo kept >{here}/own", cwd=here / "share")
    clone.pool.monitor(f"save {clone.name} {tmp}/used.snap")
    for file in files:
        CHANGES[file.name](file)
    expected = run(PROBE, *looks) + "kept\n"
    with Guest(clone.pool, tmp / "used.snap") as second:
        for each in second, clone:
            assert each.sh(f"{PROBE} {' '.join(looks)}; cat {here}/own",
                           cwd=here / "share").splitlines() == expected.splitlines()


def test_a_second_command_reads_no_file_data_again(clone, here):
    def bytes_read():
        return {pid: int(Path(f"/proc/{pid}/io").read_text().split()[1])
                for pid in file_servers() - others}

    def cost():
        before = bytes_read()
        with clone.shell() as shell:
            shell.sh(f"cat {here}/large >/dev/null; /bin/true")
            return sum(count - before.get(pid, 0) for pid, count in bytes_read().items())

    others = file_servers()
    write(here / "large", bytes(2 * MIB))
    write(here / "beside", OLD)
    assert cost() > 2 * MIB
    # A server's count includes the requests that it has read.
    assert cost() < 64 * KIB
    rename_over(here / "beside", b"new")
    assert cost() < 64 * KIB


# Changes at random


class Tree:
    """Names that the host makes into files, directories and links, and changes, at random."""

    def __init__(self, top, rng):
        self.top, self.rng = top, rng
        self.paths = [top / name for name in "a b c d a/a a/b a/c b/a b/b a/a/a a/a/b".split()]
        for path in self.paths:
            if not any(path in other.parents for other in self.paths):
                write(path, self.data())

    def data(self):
        return self.rng.randbytes(self.rng.choice([0, 1, 100, 4096, 5000, 20000]))

    def existing(self):
        return [path for path in self.reachable() if path.exists() and not path.is_symlink()]

    def reachable(self):
        return [path for path in self.paths
                if path.parent.is_dir() and os.path.realpath(path.parent) == str(path.parent)]

    def remove(self, path):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def alike(self, change, path):
        keeping_times(change, path, self.rng.randbytes(path.stat().st_size))

    def remake(self, kind, path):
        self.remove(path)
        if kind == "file":
            write(path, self.data())
        elif kind == "link":
            path.symlink_to(os.path.relpath(self.rng.choice(self.paths), path.parent))
        else:
            path.mkdir()
            for child in self.paths:
                if child.parent == path and self.rng.random() < 0.8:
                    write(child, self.data())

    def move(self, path):
        target = self.rng.choice(self.reachable())
        if not (target.is_relative_to(path) or path.is_relative_to(target)):
            self.remove(target)
            path.rename(target)

    def change(self):
        """Returns what it did."""
        path = self.rng.choice(self.reachable())
        choices = {"delete": self.remove, **{f"make a {kind}": functools.partial(self.remake, kind)
                                             for kind in ("file", "link", "directory")}}
        if path in self.existing():
            choices["chmod"] = lambda path: path.chmod(0o700 | self.rng.randrange(0o100))
            choices["move"] = self.move
            if path.is_file() and self.rng.random() < 0.7:
                choices = {"rewrite": lambda path: write(path, self.data()),
                           "rename over": lambda path: rename_over(path, self.data()),
                           "rewrite alike": functools.partial(self.alike, write),
                           "rename over alike": functools.partial(self.alike, rename_over)}
        name = self.rng.choice(list(choices))
        choices[name](path)
        return f"{name}: {path}"

    def looks(self):
        """All of it in a new order, so that any access may be the first."""
        looks = steps("read map stat list", self.paths) + [f"list:{self.top}"]
        return self.rng.sample(looks, len(looks))

    def holds(self):
        paths = self.existing()
        directory = self.rng.choice([self.top, *filter(Path.is_dir, paths)])
        return [f"{self.rng.choice(['open', 'map'])}:{path}" for path in paths
                if self.rng.random() < 0.7] + [f"cd:{directory}", "daemon"]


@pytest.mark.parametrize("holder", ["none", "daemon", "command"])
def test_each_command_sees_exactly_what_the_host_has(clone, here, holder):
    seed = os.environ.get("FILES_SEED", "1")
    rng = random.Random(f"{seed} {holder}")
    trees, cwd = [Tree(here / name, rng) for name in ("root", "share")], here / "share"
    with clone.shell(cwd=cwd) if holder == "command" else contextlib.nullcontext() as shell:
        for number in range(int(os.environ.get("FILES_ROUNDS", 6))):
            # Some rounds change one thing alone, so that no other change gives it away.
            changes = [rng.choice(trees).change() for _ in range(rng.choice([1, 1, 4, 12]))]
            print(f"seed {seed}, round {number}: {changes}")
            looks = [look for tree in trees for look in tree.looks()]
            holds = [step for tree in trees for step in tree.holds()] if holder != "none" else []
            seen = clone.probe(*looks, *(holds if holder == "daemon" else []), cwd=cwd)
            if shell:
                shell.sh(f"{PROBE} {' '.join(holds)} >/dev/null")
            assert seen.splitlines()[:len(looks)] == run(PROBE, *looks).splitlines()
