"""Hosts that have limits, or refuse. These change the machine, and so need one of their own."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

import pytest

from driver import MIB, Failure, wait_for
from support import EXERCISER, assert_refused, buddyvm, refused, run_exerciser, sh

SCRATCH_DISK = Path(os.environ["BUDDYVM_NESTED_DISK"])


@contextlib.contextmanager
def mounted(arguments, point):
    point.mkdir(exist_ok=True)
    sh(f"mount {arguments} {point}")
    try:
        yield point
    finally:
        sh(f"umount -l {point}")


@contextlib.contextmanager
def loop_device(image, options=""):
    device = sh(f"losetup -f --show {options} {image}").decode().strip()
    try:
        yield device
    finally:
        sh(f"losetup -d {device}")


def inside(group):
    return ["sh", "-c", f'echo $$ >{group}/cgroup.procs && exec "$@"', "sh"]


def test_a_pool_knows_the_limit_of_a_control_group_above_its_own(serve, tmp):
    with mounted("-t cgroup2 none", tmp / "groups") as root:
        sh(f"echo +memory >{root}/cgroup.subtree_control")
        sh(f"mkdir -p {root}/outer/inner && echo 128M >{root}/outer/memory.max")
        wrapper = inside(root / "outer/inner")
        assert re.search(r"memory +limited +control group \S+/outer allows 128 MiB of the host's",
                         buddyvm("doctor", wrapper=wrapper).stdout)
        assert_refused(buddyvm("serve", "--pool", "256M", "--prefault", "--monitor", tmp / "s",
                               wrapper=wrapper), 1, "needs 256 MiB", "/outer has")
        assert serve("--pool", "96M", wrapper=wrapper).log() == ""
        pool = serve("--pool", "256M", wrapper=wrapper)
        assert re.search(r"warning: the pool has 256 MiB but .*/outer has only 128 MiB", pool.log())
        pool.start("--memory", "64M", "--pin")
        for option in (["--pin"], ["--populate"], ["--min-memory", "96M"]):
            with refused(r"needs 96 MiB guaranteed .*/outer has only"):
                pool.start("--memory", "96M", *option)


def test_it_knows_version_1_in_a_container_that_has_only_its_branch(tmp):
    """Debian's newer kernels lack version 1's memory controller, so files stand in for it."""
    (tmp / "branch/job").mkdir(parents=True)
    (tmp / "branch/memory.limit_in_bytes").write_text(f"{192 * MIB}\n")
    (tmp / "cgroup").write_text("5:cpu,cpuacct:/\n4:memory:/docker/1/job\n0::/\n")
    (tmp / "mountinfo").write_text(f"9 1 0:9 /docker/1 {tmp}/branch rw - cgroup none rw,memory\n")
    wrapper = ["unshare", "-m", "sh", "-ec", f"for name in cgroup mountinfo; do mount --bind "
               f'{tmp}/$name /proc/$$/$name; done; exec "$@"', "sh"]
    assert "/branch allows 192 MiB" in buddyvm("doctor", wrapper=wrapper).stdout


def test_a_task_limit_fails_the_launch_with_the_cause(serve, tmp):
    with mounted("-t cgroup2 none", tmp / "groups") as root:
        sh(f"echo +pids >{root}/cgroup.subtree_control && mkdir {root}/few")
        pool = serve(wrapper=inside(root / "few"))
        failures = []
        # One more each time, so that every task of a launch is the one too many once.
        for limit in range(len(pool.tasks()), len(pool.tasks()) + 16):
            (root / "few/pids.max").write_text(str(limit))
            try:
                name = pool.launch("--kernel", str(EXERCISER))
                break
            except Failure as failure:
                failures.append(str(failure))
        (root / "few/pids.max").write_text("max")
        pool.console(name).expect("ready base")
    assert all("a limit on tasks is reached" in failure for failure in failures)
    assert any("KVM cannot start" in failure for failure in failures)


def test_only_swap_in_memory_gets_a_warning(serve, tmp):
    assert "swap is on tmpfs" in serve("--swap", f"{tmp}/swap,size=1M").log()
    assert serve("--swap", f"{SCRATCH_DISK}/swap,size=1M").log() == ""


def test_a_pool_can_mirror_the_hosts_nodes(serve):
    pool = serve("--pool", "256M", "--nodes", "host")
    pool.start("--memory", "64M", "--policy", "bind:1").do("fill 0 48M 1")
    maps = Path(f"/proc/{pool.process.pid}/numa_maps").read_text()
    assert " bind:0" in maps and " bind:1" in maps
    assert max(map(int, re.findall(r" local .*N1=(\d+)", maps))) * 4096 >= 48 * MIB
    assert pool.meminfo()["MemTotal"] == 256 * MIB


def test_what_the_host_has_mounted_is_not_written_to(tmp):
    image = tmp / "mounted.img"
    sh(f"truncate -s 8M {image} && mkfs.ext4 -q {image}")
    with loop_device(image) as device:
        with mounted(device, tmp / "mnt"):
            assert_refused(run_exerciser("exit", "--disk", device), 1, device, "in use")
            assert_refused(run_exerciser("exit", "--disk", image), 1, device, "in use")
            assert_refused(run_exerciser("exit", "--dump-dtb", image), 1, device, "in use")
            assert_refused(run_exerciser("exit", "--serial", f"file:{device}"), 1, "block device")
            assert run_exerciser("exit", "--disk", f"{device},ro").returncode == 0
        assert run_exerciser("exit", "--disk", device).returncode == 0


@pytest.fixture
def sparse_image(tmp):
    """One that is larger than its file system."""
    with mounted("-t tmpfs -o size=1M none", tmp / "small") as small:
        sh(f"truncate -s 8M {small}/sparse.img")
        yield small / "sparse.img"


def test_once_a_flush_has_lost_data_every_flush_fails(serve, sparse_image):
    with loop_device(sparse_image) as device:
        pool = serve()
        guest = pool.start("--disk", device)
        guest.do("fill 0 2M 1", "disk-write 0 0 2M 0")
        for _ in range(2):
            with refused("status=1"):
                guest.do("disk-flush 0")
        assert f"cannot flush {device}" in pool.qmp.event("BLOCK_IO_ERROR")["data"]["message"]


def test_a_full_disk_is_reported_once_with_the_file_and_the_cause(serve, sparse_image):
    pool = serve()
    guest = pool.start("--disk", sparse_image)
    for _ in range(3):
        with refused("status=1"):
            guest.do("fill 0 2M 1", "disk-write 0 0 2M 0")
        event = pool.qmp.event("BLOCK_IO_ERROR")["data"]
        assert (event["device"], event["operation"], event["nospace"]) == (
            str(sparse_image), "write", True)
    assert pool.log() == f"buddyvm: vm0: cannot write {sparse_image}: No space left on device\n"


def test_a_serial_file_goes_on_when_its_disk_has_room_again(serve, sparse_image):
    pool, log = serve(), sparse_image.with_name("log")
    sh(f"fallocate -l 1M {sparse_image}")
    guest = pool.start("--serial", f"file:{log}")
    wait_for(lambda: f"{log}: cannot write the serial output: No space" in pool.log(), "it says so")
    sparse_image.unlink()
    guest.do("touch 0 4K")
    wait_for(lambda: b"ok touch" in log.read_bytes(), "the file has the new output")
    assert pool.log().count("\n") == 1


def test_direct_io_takes_any_sector_on_a_host_disk_with_larger_ones(serve, tmp):
    (tmp / "4kn.img").write_bytes(b"\xee" * MIB)
    with loop_device(tmp / "4kn.img", "--sector-size 4096") as device:
        guest = serve().start("--disk", f"{device},direct")
        guest.do("fill 0 64K 1", "disk-write 0 0 64K 8", "disk-write 0 0 64K 259", "disk-flush 0")
        for sector in (8, 259):
            guest.do("touch 0 64K", f"disk-read 0 0 64K {sector}", "verify 0 64K 1")
    content = (tmp / "4kn.img").read_bytes()
    assert content[259 * 512:][:65536] == content[8 * 512:][:65536]
    assert set(content[136 * 512:259 * 512] + content[387 * 512:]) == {0xEE}


def test_a_mistyped_tap_is_refused_and_not_left_behind():
    assert_refused(run_exerciser("exit", "--net", "tap=tpa0"), 1, "no tap tpa0", "ip tuntap add")
    assert subprocess.run(["ip", "link", "show", "tpa0"], capture_output=True).returncode
