"""Work in Linux guests, on buddyvm and on QEMU's microvm with the same kernel."""

import atexit
import contextlib
import functools
import io
import os
import socket
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Callable, Iterator, Sequence

from driver import MIB
from driver.guests import Console, Linux
from machines import BUDDYVM, run_ms
from testbed import kernels
from testbed.initramfs import Initramfs

Figures = dict[str, float]

# Debian's generic kernel has 9p, which its cloud kernels lack.
GENERIC, CLOUD = "nested", "6.1"
MEMORY_MIB = 256
NR_FILES, DISK_MIB, TAP_MIB = 2000, 64, 32
NR_PARTS = 20  # so that no command of the tree's takes too long under emulation
START = "launch until `true` has ended (ms)"
TREE = "unpack and read 2,000 files on a share (ms)"
TARGETS = {START: 1, TREE: 1, **{
    row: 1 / 0.8 for row in ["write 64 MiB to a disk (ms)", "read them (ms)",
                             "send 32 MiB through a tap (ms)", "receive them (ms)"]}}

cleanups = contextlib.ExitStack()
atexit.register(cleanups.close)


def scratch() -> Path:
    return Path(cleanups.enter_context(tempfile.TemporaryDirectory(prefix="buddyvm-")))


def run_command(kernel: Path, *options: str) -> list[str]:
    return [str(BUDDYVM.resolve()), "run", "--kernel", str(kernel / "vmlinuz"), "--append",
            kernels.FAST_BOOT, "--memory", str(MEMORY_MIB), *options]


def qemu_command(kernel: Path, initrd: Path) -> list[str]:
    return ["qemu-system-x86_64", "-M", "microvm,pit=off,pic=off,rtc=off", "-accel", "kvm",
            "-cpu", "host", "-m", str(MEMORY_MIB), "-nodefaults", "-display", "none",
            "-serial", "stdio", "-no-reboot", "-global", "virtio-mmio.force-legacy=false",
            "-kernel", str(kernel / "vmlinuz"), "-initrd", str(initrd), "-append",
            kernels.FAST_BOOT]


@contextlib.contextmanager
def console_of(command: Sequence[str], directory: Path) -> Iterator[tuple[Console, int]]:
    """Starts the command. Yields its console and its process id."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          cwd=directory) as process:
        assert process.stdin and process.stdout
        try:
            yield Console(process.stdout.fileno(), process.stdin.fileno()), process.pid
        finally:
            process.kill()


def start_buddyvm() -> Figures:
    return {START: run_ms(run_command(kernels.prepare(CLOUD), "--", "true"))}


def start_qemu() -> Figures:
    """Its init is the agent without a plan, which says so at once."""
    image, directory, kernel = Initramfs(), scratch(), kernels.prepare(CLOUD)
    image.add_file("init", Path("bazel-bin/guest/init").read_bytes())
    (directory / "initrd").write_bytes(image.to_bytes())
    begun = time.perf_counter()
    with console_of(qemu_command(kernel, directory / "initrd"), directory) as (console, _):
        console.expect("buddyvm-agent")
        return {START: (time.perf_counter() - begun) * 1e3}


def write_tree(directory: Path) -> None:
    for part in range(NR_PARTS):
        with tarfile.open(directory / f"{part}.tar", "w") as archive:
            for number in range(NR_FILES // NR_PARTS):
                member = tarfile.TarInfo(f"tree/{part}/{number}")
                member.size = 512 << number % 6
                archive.addfile(member, io.BytesIO(os.urandom(member.size)))


def boot_qemu(kernel: Path, directory: Path, tap: str) -> Linux:
    image = Initramfs()
    for name in "dev", "proc", "sys", "share":
        image.add_directory(name)
    image.add_file("bin/busybox", (directory / "busybox").read_bytes())
    drivers = "virtio_mmio virtio_blk virtio_net 9pnet_virtio 9p"
    image.add_modules(next((kernel / "packages").glob("**/lib/modules/*")), drivers.split())
    image.add_file("init", f"""#!/bin/busybox sh
        busybox mount -t proc proc /proc; mount -t devtmpfs dev /dev; modprobe -a {drivers}
        mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=mmap share /share
        cd /share; stty -echo; echo ready; PS1= exec sh +i""".encode())
    (directory / "initrd").write_bytes(image.to_bytes())
    console, _ = cleanups.enter_context(console_of([
        *qemu_command(kernel, directory / "initrd"),
        "-fsdev", "local,id=f,path=.,security_model=none",
        "-device", "virtio-9p-device,fsdev=f,mount_tag=share",
        "-drive", "id=d,file=disk,format=raw,if=none", "-device", "virtio-blk-device,drive=d",
        "-netdev", f"tap,id=n,ifname={tap},script=no,downscript=no",
        "-device", "virtio-net-device,netdev=n"], directory))
    console.expect("ready")
    return Linux("qemu", console)


@functools.cache
def guest(side: int) -> Linux:
    """Each side's stays for all rounds. Both run the same static busybox."""
    kernel, directory, tap = kernels.prepare(GENERIC), scratch(), f"tap{side}"
    (directory / "busybox").write_bytes((kernel / "packages/bin/busybox").read_bytes())
    (directory / "busybox").chmod(0o755)
    (directory / "disk").write_bytes(bytes(DISK_MIB * MIB))
    write_tree(directory)
    subprocess.run(f"ip tuntap add {tap} mode tap && ip link set {tap} up && "
                   f"ip address add 10.{side}.0.1/24 dev {tap}", shell=True, check=True)
    linux = boot_qemu(kernel, directory, tap) if side else Linux("buddyvm", cleanups.enter_context(
        console_of(run_command(kernel, "--disk", "disk", "--net", f"tap={tap}", "--", "./busybox",
                               "sh"), directory))[0])
    linux.sh(f"ip link set eth0 up && ip address add 10.{side}.0.2/24 dev eth0")
    return linux


def command_ms(side: int, command: str, meanwhile: Callable[[], object] = lambda: None) -> float:
    linux = guest(side)
    begun = time.perf_counter()
    linux.start(command)
    meanwhile()
    linux.finish()
    return (time.perf_counter() - begun) * 1e3


def tree(side: int) -> Figures:
    guest(side).sh("rm -rf tree")
    unpack_ms = sum(command_ms(side, f"tar -xf {part}.tar") for part in range(NR_PARTS))
    guest(side).sh("sync; echo 3 >/proc/sys/vm/drop_caches")
    read_ms = sum(command_ms(side, f"tar -c tree/{part} | cat >/dev/null")
                  for part in range(NR_PARTS))
    return {TREE: unpack_ms + read_ms, "  unpack (ms)": unpack_ms, "  read (ms)": read_ms}


def disk(side: int) -> Figures:
    amount = f"bs=1M count={DISK_MIB} 2>/dev/null"
    return {"write 64 MiB to a disk (ms)":
            command_ms(side, f"dd if=/dev/zero of=/dev/vda oflag=direct {amount}"),
            "read them (ms)":
            command_ms(side, f"dd if=/dev/vda of=/dev/null iflag=direct {amount}")}


def network(side: int) -> Figures:
    data, buffer = bytes(TAP_MIB * MIB), bytearray(MIB)
    guest(side)
    with socket.create_server((f"10.{side}.0.1", 0)) as server:
        def take() -> None:
            with server.accept()[0] as connection:
                assert sum(iter(lambda: connection.recv_into(buffer), 0)) == len(data)

        def give() -> None:
            with server.accept()[0] as connection:
                connection.sendall(data)

        connect = "nc {} {} -e dd bs=1M status=none".format(*server.getsockname())
        return {"send 32 MiB through a tap (ms)":
                command_ms(side, f"{connect} if=/dev/zero count={TAP_MIB}", take),
                "receive them (ms)": command_ms(side, f"{connect} of=/dev/null", give)}


WORK: dict[str, Sequence[Callable[[], Figures]]] = {
    "command": (start_buddyvm, start_qemu),
    **{name: (functools.partial(work, 0), functools.partial(work, 1))
       for name, work in {"share": tree, "disk": disk, "tap": network}.items()},
}
