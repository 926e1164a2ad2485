"""The file server in its confinement, against requests that no honest kernel would send."""

import ctypes
import os
import shutil
import struct

import pytest

from mock_pool import EXITED, Visit
from support import BUDDYVM, ROOT

NOBODY = ["setpriv", "--reuid", "65534", "--regid", "65534", "--clear-groups"] * (os.geteuid() == 0)
HAS_LANDLOCK = ctypes.CDLL(None).syscall(444, None, 0, 1) >= 2


def fails(code):
    return pytest.raises(OSError, match=code)


@pytest.fixture(params=["as we are", "ordinary user"] + ["no namespaces"] * HAS_LANDLOCK)
def start(request, tmp):
    """Starts a command in tmp/work, beside tmp/secret."""
    for program in BUDDYVM, ROOT / "tests/boot/lesser_host":
        shutil.copy(program, tmp)
    (tmp / "work/ro").mkdir(parents=True)
    for name in "secret", "work/file", "work/ro/file":
        (tmp / name).write_text(name)
    wrapper = {"as we are": [], "ordinary user": NOBODY,
               "no namespaces": [*NOBODY, tmp / "lesser_host", "no-namespaces"]}[request.param]
    visits = []

    def start(*options, limit=(), **keywords):
        for path in [tmp, *tmp.rglob("*")] if NOBODY and wrapper else []:
            os.chown(path, 65534, 65534, follow_symlinks=False)
        visits.append(Visit(tmp, "exec", "vm0", *options, "--", "true", wrapper=[*limit, *wrapper],
                            binary=tmp / "buddyvm", cwd=tmp / "work", **keywords))
        return visits[-1].start().shares

    yield start
    for visit in visits:
        visit.send(EXITED, 0)
        assert visit.finish().returncode == 0
    assert (tmp / "secret").read_text() == "secret"
    assert (tmp / "work/ro/file").read_text() == "work/ro/file"


def test_no_name_or_link_leads_out_of_a_share(start, tmp):
    (tmp / "work/up").symlink_to("..")
    (tmp / "work/link").symlink_to(tmp / "secret")
    os.mkfifo(tmp / "work/fifo")
    share = start()[f"{tmp}/work"]
    assert share.read(share.node("file")) == b"work/file"
    for name in "..", ".", "", "../secret", "ro/../../secret", f"{tmp}/secret", "up/secret":
        with fails("EINVAL"):
            share.node(name)
        with fails("EINVAL"):
            share.create(share.node(), name)
        with fails("EINVAL"):
            share.call(12, share.node(), "Q", share.node(), names=["file", name])
    with fails("ENOTDIR"):
        share.node("up", "secret")
    for name in "link", "fifo":
        with fails("EACCES"):
            share.open(share.node(name))
        with fails("ESTALE"):
            share.create(share.node(), name, b"x", os.O_TRUNC)
    with fails("ENOTSUP"):
        share.change_mode(share.node("link"))
    with fails("EPERM"):
        share.call(8, share.node(), "4I", 0o60666, 0xfe00, 0, 0, names=["disk"])
    with fails("ENOTSUP"):
        share.call(21, share.node("file"), "II", 1, 0, names=["security.capability", ""])
    with fails("ESTALE"):
        share.open(share.node() + 999)
    for fd in range(12):
        with fails("EBADF"):
            share.call(16, 0, "QQI20x", fd, 0, 1, data=b"x")
    with fails("EINVAL"):
        share.call(16, 0, "QQI20x", share.open(share.node("file"), os.O_RDWR), 0, 1 << 30)


def test_what_is_read_only_stays_so_by_any_way(start, tmp):
    shares = start("--share", "ro,ro")
    work = shares[f"{tmp}/work"]
    for share, path in [(shares[f"{tmp}/work/ro"], []), (work, ["ro"]),
                        (shares["/"], (tmp / "work/ro").parts[1:])]:
        directory, file = share.node(*path), share.node(*path, "file")
        assert share.read(file) == b"work/ro/file"
        for attempt in [lambda: share.open(file, os.O_WRONLY), lambda: share.open(file, os.O_TRUNC),
                        lambda: share.change_mode(file), lambda: share.create(directory, "new"),
                        lambda: share.call(16, 0, "QQI20x", share.open(file), 0, 1, data=b"x"),
                        lambda: share.call(10, directory, names=["file"]),
                        lambda: share.call(13, share.node(), "Q", file, names=["hard"]),
                        lambda: share.call(12, directory, "Q", share.node(),
                                           names=["file", "out"])]:
            with fails("EROFS"):
                attempt()
    with fails("EBUSY"):
        work.call(12, work.node(), "Q", work.node(), names=["ro", "moved"])


def test_the_way_to_a_read_only_share_cannot_be_replaced(start, tmp):
    (tmp / "work/a/b").mkdir(parents=True)
    work = start("--share", "a/b,ro")[f"{tmp}/work"]
    work.create(work.node("a"), "new")
    with fails("EBUSY"):
        work.call(12, work.node(), "Q", work.node(), names=["a", "moved"])


def test_nothing_is_served_before_the_command_starts(tmp):
    visit = Visit(tmp, "exec", "vm0", "--timeout=0.5", "--", "true")
    with pytest.raises((OSError, struct.error)):
        visit.servers[1].node()
    assert visit.finish().returncode == 124


def test_the_root_shows_neither_processes_nor_the_swap_file(start, tmp):
    swap = (tmp / "work/file").stat()
    shares = start(reply={"swap-file": {"device": swap.st_dev, "inode": swap.st_ino}})
    for share, path in [(shares["/"], ["proc", "1"]), (shares["/"], ["sys", "kernel"]),
                        (shares["/"], ["dev", "shm"]),
                        (shares["/"], (tmp / "work/file").parts[1:]),
                        (shares[f"{tmp}/work"], ["file"])]:
        with fails("ENOENT"):
            share.node(*path)


def test_files_belong_to_whoever_made_them_in_the_guest(start, tmp):
    share = start()[f"{tmp}/work"]
    assert share.owner(share.create(share.node(), "roots", b"data")) == (0, 0)
    assert share.owner(share.create(share.node(), "users", uid=1234)) == (1234, 1234)
    assert (tmp / "work/roots").read_text() == "data"
    assert (tmp / "work/roots").stat().st_uid == (tmp / "work").stat().st_uid


def test_a_guest_may_know_more_files_than_the_server_can_keep_open(start, tmp):
    (tmp / "work/old").mkdir()
    for number in range(300):
        (tmp / f"work/old/{number}").write_text(str(number))
    share = start(limit=["prlimit", "--nofile=64:64"])[f"{tmp}/work"]
    nodes = [share.node("old", str(number)) for number in range(300)]
    unlinked = share.open(nodes[0])
    share.call(10, share.node("old"), names=["0"])
    share.call(12, share.node(), "Q", share.node(), names=["old", "new"])
    for node in nodes * 2:
        share.owner(node)
    assert share.read(nodes[1]) == b"1"
    assert share.call(15, 0, "QQI20x", unlinked, 0, 9) == b"0"
    (tmp / "work/new/3").replace(tmp / "work/new/2")
    with fails("ESTALE"):
        share.read(nodes[2])


def test_a_server_outlives_its_client_only_while_the_guest_uses_it(tmp):
    visit = Visit(tmp, "exec", "vm0", "--", "true").start()
    used, unused = visit.shares[str(tmp)], visit.shares["/"]
    top = used.node()
    visit.send(EXITED, 0)
    assert visit.finish().returncode == 0
    assert unused.socket.recv(1) == b""
    used.create(top, "late", b"data")
    used.call(11, 1, names=[str(used.id)])
    assert used.socket.recv(1) == b""


def test_a_root_lists_exactly_what_the_host_has_changed(start, tmp):
    work = tmp / "work"
    names = ["same", "grown", "replaced", "removed", "rewritten", "hidden"]
    for name in names:
        (work / name).write_text("old")
    root = start("--root", ".")["/"]
    root.settle()
    nodes = {name: root.node(name) for name in [*names, "ro"]}
    root.node("ro", "file")
    root.settle()
    times = (work / "rewritten").stat()
    (work / "grown").write_text("longer")
    (work / "new").write_text("new")
    (work / "new").replace(work / "replaced")
    (work / "removed").unlink()
    (work / "rewritten").write_text("new")
    os.utime(work / "rewritten", ns=(times.st_atime_ns, times.st_mtime_ns))
    (work / "hidden").chmod(0o600)
    (work / "ro").chmod(0o700)
    # Until the next command, a name keeps its node, and a file that was replaced its contents.
    assert {name: root.node(name) for name in nodes} == nodes
    assert root.read(nodes["replaced"]) == b"old"
    assert root.changes() == {"": "s", "/grown": "n", "/replaced": "n", "/removed": "n",
                              "/rewritten": "s", "/hidden": "n", "/ro": "a"}
    assert [name for name in nodes if name == "removed" or root.node(name) != nodes[name]] == [
        "grown", "replaced", "removed", "hidden"]
    assert root.read(root.node("replaced")) == b"new"


def test_the_guest_keeps_a_roots_pages_until_the_ctime_changes(start, tmp):
    path = tmp / "work/file"
    root = start("--root", ".")["/"]
    node = root.node("file")
    root.settle()
    assert [root.keeps_cache(node) for _ in range(2)] == [False, True]
    times = path.stat()
    path.write_text("same size")
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert not root.keeps_cache(node)
    path.write_text("another size")
    with fails("ESTALE"):
        root.open(node)
    assert root.node("file") == node
    assert [root.read(node) for _ in range(2)] == [b"another size"] * 2


def test_a_long_list_of_changes_comes_whole(start, tmp):
    names = [f"{number:0100}" for number in range(200)]
    for name in names:
        (tmp / "work" / name).touch()
    root = start("--root", ".", limit=["prlimit", "--nofile=64:64"])["/"]
    for name in names:
        root.node(name)
        (tmp / "work" / name).unlink()
    assert [path for path, kind in root.changes().items() if kind == "n"] == [
        f"/{name}" for name in names]


def test_a_name_that_comes_to_lead_to_the_swap_file_is_refused(start, tmp):
    (tmp / "work/decoy").touch()
    swap = (tmp / "work/file").stat()
    reply = {"swap-file": {"device": swap.st_dev, "inode": swap.st_ino}}
    root = start("--root", ".", reply=reply)["/"]
    root.changes()
    node = root.node("decoy")
    root.ask("unused")
    (tmp / "work/file").replace(tmp / "work/decoy")
    with fails("ENOENT"):
        root.read(node)


def test_a_root_is_idle_only_without_commands_and_open_files(start):
    root = start("--root", ".")["/"]
    root.changes()
    handle = root.open(root.node("file"))
    root.ask("unused")
    root.node()
    assert not root.is_idle
    root.close(handle)
    root.node()
    assert root.is_idle
    root.changes()
    assert root.read(root.node("file")) == b"work/file" and not root.is_idle


def test_a_share_stays_until_its_last_file_is_closed(start, tmp):
    share = start()[f"{tmp}/work"]
    share.changes()
    handle = share.open(share.node("file"))
    with fails("EBUSY"):
        share.call(11, 1, names=[str(share.id)])
    assert share.call(15, 0, "QQI20x", handle, 0, 4) == b"work"
    share.close(handle)
    assert share.socket.recv(1) == b""


def test_closing_works_when_no_further_file_can_be_opened(start, tmp):
    for number in range(600):
        (tmp / f"work/{number}").touch()
    share = start(limit=["prlimit", "--nofile=1024:1024"])[f"{tmp}/work"]
    handles = []
    with fails("EMFILE"):
        for number in range(600):
            handles.append(share.open(share.node(str(number)), os.O_RDWR))
    assert len(handles) >= 496
    for handle in handles:
        share.call(25, 0, "Q16x", handle)
        share.close(handle)
    share.open(share.node("599"))
