"""The index that a client makes for modules on which depmod was never run. It needs no KVM."""

import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from mock_pool import EXITED, Visit
from module_trees import add_modules, make_build_tree, make_package
from support import sh
from testbed import kernels


@pytest.fixture(autouse=True)
def depmod(tmp, monkeypatch):
    """A script in front of the real depmod, which counts its runs."""
    (script := tmp / "bin/depmod").parent.mkdir()
    script.write_text(f'#!/bin/sh\necho >>{tmp}/runs\nexec {shutil.which("depmod")} "$@"\n')
    script.chmod(0o755)
    (tmp / "runs").touch()
    monkeypatch.setenv("PATH", f"{script.parent}:{os.environ['PATH']}")
    monkeypatch.setenv("BUDDYVM_CACHE", str(kernels.prepare("6.1").parent))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp / "cache"))
    return script


def nr_runs(tmp):
    return len((tmp / "runs").read_text())


def launch(directory, kernel, warning=None):
    """Returns the initramfs's regular files, and its links."""
    visit = Visit(directory, "launch", "--kernel", kernel, "--", "true").start()
    visit.send(EXITED, 0)
    result = visit.finish()
    assert result.returncode == 0
    assert warning in result.stderr if warning else not result.stderr
    entries, archive, end = {}, visit.initrd, 0
    while end < len(archive):
        mode, size, name_size = (int(archive[end + at:end + at + 8], 16) for at in (14, 54, 94))
        start = (end + 110 + name_size + 3) & ~3
        entries[archive[end + 110:end + 109 + name_size].decode()] = (
            stat.S_IFMT(mode), archive[start:start + size])
        end = (start + size + 3) & ~3
    return ({name: data for name, (kind, data) in entries.items() if kind == wanted}
            for wanted in (stat.S_IFREG, stat.S_IFLNK))


@pytest.mark.parametrize("name", ["6.1", "6.12"])
def test_a_package_gets_depmod_s_index_once_and_is_not_written(tmp, name):
    kernel, directory = make_package(tmp / "tree", name)
    before = sh(f"find {tmp}/tree -printf '%p %C@\n'")
    files, links = launch(tmp, kernel)
    assert list(launch(tmp, kernel)) == [files, links] and nr_runs(tmp) == 1
    assert sh(f"find {tmp}/tree -printf '%p %C@\n'") == before
    assert links["modules/kernel"] == bytes(directory / "kernel")
    assert b"loop loop-control c10:237\n" in files["modules.devname"]
    assert len(os.listdir(tmp / "cache/buddyvm/depmod")) == 1

    sh(f"depmod -b {tmp}/tree {directory.name}")
    for file in "modules.dep", "modules.dep.bin", "modules.builtin.bin", "modules.devname":
        assert files[f"modules/{file}"] == (directory / file).read_bytes()


def test_an_index_that_exists_is_used(tmp):
    kernel, directory = make_package(tmp / "tree")
    sh(f"depmod -b {tmp}/tree {directory.name}; : >{tmp}/runs")
    files, links = launch(tmp, kernel)
    assert files["modules.devname"] == (directory / "modules.devname").read_bytes()
    assert "modules/modules.dep.bin" in links and nr_runs(tmp) == 0


@pytest.mark.parametrize("make", [make_package, make_build_tree])
def test_the_index_follows_the_modules(tmp, make):
    def index():
        return next(launch(tmp, kernel))["modules/modules.alias"]

    kernel, directory = make(tmp / "tree")
    assert b"rtnl-link-dummy" not in index()
    add_modules(directory, "6.1", ["dummy"])
    assert b"rtnl-link-dummy dummy\n" in index()

    dummy = next(directory.glob("**/dummy.ko"))
    times = dummy.stat()
    dummy.write_bytes(dummy.read_bytes().replace(b"rtnl-link-dummy", b"rtnl-link-other"))
    os.utime(dummy, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert b"rtnl-link-other dummy\n" in index() and nr_runs(tmp) == 3


def test_what_an_earlier_build_left_is_not_indexed(tmp):
    kernel, tree = make_build_tree(tmp / "tree")
    order = (tree / "modules.order").read_text()
    add_modules(tree, "6.1", ["dummy"])
    (tree / "modules.order").write_text(order + "drivers/never-built.o\n")
    (tree / "modules.dep.bin").write_text("stale")
    files, links = launch(tmp, kernel)
    assert b"veth.ko" in files["modules/modules.dep"]
    assert b"dummy.ko" not in files["modules/modules.dep"]
    assert files["modules/modules.dep.bin"] != b"stale" and links["modules/build"] == bytes(tree)


def test_clients_that_start_together_share_one_run(tmp):
    kernel, _ = make_package(tmp / "tree")
    for place in (places := [tmp / name for name in "abcd"]):
        place.mkdir()
    with ThreadPoolExecutor(4) as threads:
        indexes = set(threads.map(
            lambda place: next(launch(place, kernel))["modules/modules.dep"], places))
    assert len(indexes) == 1 and nr_runs(tmp) == 1


@pytest.mark.parametrize("size", [0, 50, 1000, 1 << 20])
def test_a_damaged_cache_is_made_again(tmp, size):
    kernel, _ = make_package(tmp / "tree")
    whole = list(launch(tmp, kernel))
    os.truncate(next((tmp / "cache/buddyvm/depmod").iterdir()), size)
    assert list(launch(tmp, kernel)) == whole and nr_runs(tmp) == 2


def test_a_cache_that_others_can_write_is_passed_over(tmp, monkeypatch):
    kernel, _ = make_package(tmp / "tree")
    sh(f"mkdir -p -m 777 {tmp}/cache/buddyvm/depmod")
    monkeypatch.setenv("HOME", "/dev/null")
    monkeypatch.setenv("TMPDIR", str(tmp))
    launch(tmp, kernel)
    assert not os.listdir(tmp / "cache/buddyvm/depmod")
    assert os.listdir(tmp / f"buddyvm-depmod-{os.geteuid()}")


@pytest.mark.parametrize("script, warning", [
    ("exit 127", "depmod was not found; install kmod"),
    ("echo out of luck >&2; exit 1", "depmod failed: out of luck"),
    ("exit 0", "depmod can read none of them")])
def test_without_a_working_depmod_the_command_runs_with_a_warning(tmp, depmod, script, warning):
    kernel, _ = make_package(tmp / "tree")
    working = depmod.read_text()
    depmod.write_text(f"#!/bin/sh\n{script}\n")
    assert "modules/modules.dep" not in next(launch(tmp, kernel, warning))
    depmod.write_text(working)
    assert "modules/modules.dep" in next(launch(tmp, kernel))


def test_what_a_headers_package_makes_is_no_module_directory(tmp):
    kernel, directory = make_package(tmp / "tree")
    shutil.rmtree(directory)
    directory.mkdir()
    (directory / "build").symlink_to(tmp)
    visit = Visit(tmp, "launch", "--kernel", kernel, "--transport=pci", "--", "true")
    visit.end_guest(b"\r\nbuddyvm-agent: this kernel lacks CONFIG_VIRTIO_FS\r\n")
    assert "no modules were found" in visit.finish().stderr
