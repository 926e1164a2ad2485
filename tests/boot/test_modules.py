"""A guest's modules, devices and file systems, for a client that is not root.

The kernel's modules have no index, and the client cannot write among them. The tests change the
nested machine's /lib/modules.
"""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from driver import PATIENCE_S
from module_trees import add_modules, debian_modules, make_build_tree, make_package
from support import BUDDYVM, CheckedPool, kernel, sh
from testbed import services

USER = 1234
AS_USER = ["setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups"]
RELEASE = debian_modules("6.1").name
INSTALLED = Path("/lib/modules", RELEASE)
# Only the host's directory has dummy, and only the kernel's has veth.
HAS_ITS_OWN = """
    modprobe -q dummy && exit 1
    ip link add type dummy 2>/dev/null && exit 2
    ip link add type veth
"""
MOUNTS_A_LOOP = "mount -o loop,ro image /mnt; cat /mnt/greeting"


class Client:
    """An ordinary user, with a pool and a home directory."""

    def __init__(self, home, pool):
        self.home, self.pool = home, pool

    def call(self, verb, *words, cwd=None):
        return subprocess.run(
            [*AS_USER, self.home / "buddyvm", verb, self.pool.socket, *words], text=True,
            cwd=cwd or self.home, env={"HOME": self.home, "PATH": "/usr/sbin:/usr/bin:/bin"},
            stdin=subprocess.DEVNULL, capture_output=True, timeout=3 * PATIENCE_S)

    def launch(self, *options):
        result = self.call("launch", *options)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.strip()

    def boot(self, image, memory="192M"):
        return self.launch("--agent", "--kernel", image, "--memory", memory, "--append",
                           (kernel("6.1") / "cmdline").read_text())

    def sh(self, guest, script, *options, **keywords):
        result = self.call("exec", guest, *options, "--", "sh", "-ec", script, **keywords)
        assert (result.returncode, result.stderr) == (0, ""), result.stdout + result.stderr
        return result.stdout


def install_other_modules(root):
    """Another build of the same release, and its headers."""
    directory = root / "lib/modules" / RELEASE
    add_modules(directory, "6.1", ["dummy"])
    os.utime(directory / "modules.order", (1, 1))
    sh(f"depmod -b {root} {RELEASE}")
    (root / "usr/src/headers").mkdir(parents=True, exist_ok=True)
    (root / "usr/src/headers/Makefile").write_text("headers\n")
    (directory / "build").symlink_to(os.path.relpath(root / "usr/src/headers", directory.resolve()))


def make_root(root):
    (root / "bin").mkdir(parents=True)
    (root / "sbin").mkdir()
    shutil.copy(kernel("6.1") / "packages/bin/busybox", root / "bin")
    for name in "bin/sh", "sbin/modprobe":
        (root / name).symlink_to("/bin/busybox")
    return root


@pytest.fixture(scope="module")
def client():
    sh("chmod 666 /dev/kvm /dev/userfaultfd")
    (home := Path("/home/tester")).mkdir()
    sh(f"mount -t tmpfs -o uid={USER},mode=755 home {home}")
    shutil.copy(BUDDYVM, home / "buddyvm")
    (home / "files").mkdir()
    (home / "files/greeting").write_text("hello\n")
    sh(f"mkfs.ext4 -q -O ^has_journal -d {home}/files {home}/image 1M")
    with CheckedPool(home / "pool", ["--pool", "2G"], AS_USER, home / "buddyvm") as pool:
        yield Client(home, pool)


@pytest.fixture(scope="module")
def package():
    return make_package(Path("/opt/package"))


@pytest.fixture(scope="module")
def guest(client, package):
    """It ran its first command while the host had other modules of the same release."""
    name = client.boot(package[0])
    client.pool.monitor(f"save {name} {client.home}/unused.snap")
    install_other_modules(Path("/"))
    client.sh(name, "true")
    shutil.rmtree(INSTALLED)
    return name


@pytest.fixture(autouse=True)
def no_installed_modules():
    yield
    shutil.rmtree(INSTALLED, ignore_errors=True)


def test_the_host_s_modules_are_hidden_and_its_headers_are_kept(client, guest):
    install_other_modules(Path("/"))
    assert client.sh(guest, HAS_ITS_OWN + f"""
        find /lib/modules/ -name dummy.ko
        cat {INSTALLED}/build/Makefile""") == "headers\n"


def test_modules_that_the_host_gets_later_are_hidden_in_a_clone_too(client, guest):
    first = client.launch("--from", client.home / "unused.snap")
    client.sh(first, "true")
    install_other_modules(Path("/"))
    client.pool.monitor(f"save {first} {client.home}/used.snap")
    client.pool.monitor(f"kill {first}")
    result = client.call("launch", "--from", "used.snap", "--", "sh", "-ec", HAS_ITS_OWN)
    assert (result.returncode, result.stderr) == (0, "")


def test_another_root_gets_the_kernel_s_modules_only_from_a_share(client, guest, package):
    install_other_modules(root := make_root(client.home / "root"))
    clone = client.launch("--from", client.home / "unused.snap")
    result = client.call("exec", clone, "--root", root, "--", "sh", "-c", """
        modprobe dummy 2>/dev/null || ip link add type dummy || ip link add type veth""")
    assert result.returncode and result.stderr.count("buddyvm: ") == 1, result.stderr
    assert "cannot load rtnl-link-dummy" in result.stderr and "--share" in result.stderr

    share = ["--root", root, "--share", f"{package[1]},ro"]
    client.sh(clone, HAS_ITS_OWN + "rm /sbin/modprobe", *share)
    result = client.call("exec", clone, *share, "--", "sh", "-c", ": </dev/loop-control")
    assert result.returncode and "install kmod" in result.stderr
    client.pool.monitor(f"kill {clone}")


def test_opening_a_device_loads_its_module(client, guest):
    assert client.sh(guest, f"""
        {MOUNTS_A_LOOP}
        DM_DISABLE_UDEV=1 dmsetup create zeros --table '0 8 zero'
        wc -c </dev/mapper/zeros
        : </dev/cuse
        stat -c %a /dev/fuse /dev/net/tun /dev/loop-control""").split() == [
            "hello", "4096", "666", "666", "600"]


def test_the_kernel_s_own_test_of_tun_passes(client, guest):
    shutil.copy(services.prepare("selftests") / "tun", client.home)
    assert "# Totals: pass:5 fail:0" in client.sh(guest, "./tun; ip tuntap add tap9 mode tap")


def test_the_kernel_s_file_systems_are_mounted(client, guest):
    mounts = {tuple(line.split()[1:3]) for line in client.sh(guest, """
        test -d /sys/kernel/tracing/events/sched
        cat /proc/mounts""").splitlines()}
    assert mounts >= {("/sys/kernel/debug", "debugfs"), ("/sys/kernel/tracing", "tracefs"),
                      ("/sys/fs/bpf", "bpf"), ("/sys/kernel/security", "securityfs"),
                      ("/dev/mqueue", "mqueue"), ("/dev/hugepages", "hugetlbfs")}


def test_bpftrace_sees_a_tracepoint(client, package):
    services.install("bpftrace")
    for directory in services.prepare("bpftrace").parents[:-1]:
        directory.chmod(directory.stat().st_mode | 0o005)
    name = client.boot(package[0], "768M")
    assert "ran /bin/true\n" in client.sh(name, """bpftrace -c /bin/true -e '
        tracepoint:sched:sched_process_exec { printf("ran %s\\n", str(args->filename)); }'""")


def test_a_build_tree_in_the_working_directory_is_seen_as_it_is_rebuilt(client):
    # The root's file server never shows /run, so only the share has these modules.
    image, tree = make_build_tree(Path("/run/linux"))
    install_other_modules(Path("/"))
    name = client.boot(image)
    assert client.sh(name, HAS_ITS_OWN + f"modprobe -r veth; cd {INSTALLED}/build; pwd -P",
                     cwd=tree) == f"{tree}\n"

    veth = next(tree.glob("**/veth.ko"))
    unsigned = veth.read_bytes().removesuffix(b"~Module signature appended~\n")
    veth.unlink()
    veth.write_bytes(unsigned)
    assert "E" in client.sh(name, "ip link add type veth; cat /sys/module/veth/taint", cwd=tree)
    add_modules(tree, "6.1", ["ifb"])
    client.sh(name, "depmod; modprobe ifb", cwd=tree)


def test_an_installed_kernel_keeps_its_directory_and_another_root_s_is_hidden(client):
    image, _ = make_package(Path("/"))
    sh(f"depmod {RELEASE}")
    name = client.boot(image)
    assert client.sh(name, f"test ! -L {INSTALLED}; {MOUNTS_A_LOOP}") == "hello\n"

    root = make_root(client.home / "merged")
    (root / "usr/lib").mkdir(parents=True)
    (root / "lib").symlink_to("usr/lib")
    install_other_modules(root)
    assert client.sh(name, f"ls {INSTALLED}/", "--root", root) == "build\n"
    client.sh(name, "modprobe veth", "--root", root, "--share", f"{INSTALLED},ro")


@pytest.mark.parametrize("has_index", [False, True])
def test_linux_6_12_with_compressed_modules(client, has_index):
    tree = make_root(Path(f"/opt/6.12-{has_index}"))
    image, directory = make_package(tree, "6.12")
    if has_index:
        sh(f"depmod -b {tree} {directory.name}")
    name = client.boot(image)
    assert client.sh(name, f"{MOUNTS_A_LOOP}; test -d /sys/kernel/tracing/events") == "hello\n"
    # A root that holds the kernel's own modules needs no share.
    client.sh(name, "ip link add type veth; modprobe dm-zero", "--root", tree)
    client.pool.monitor(f"kill {name}")
