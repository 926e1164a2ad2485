"""Debian kernels, each with an initramfs built for it, and one whole system.

A kernel's CACHE/NAME holds `packages` (unpacked once), `vmlinuz`, `initrd` and `cmdline`.
"""

import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from testbed import Failure, cache
from testbed.debian import Archive, run
from testbed.initramfs import Initramfs
from testbed.system import System

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Role:
    """What a kernel is booted for."""
    sources: str  # the directory under guest/
    program: str  # built by Bazel as //guest:PROGRAM_ARCHITECTURE
    modules: str
    cmdline: str


@dataclass(frozen=True)
class Kernel:
    meta_package: str
    architecture: str
    role: Role

    def inputs(self) -> list[Path]:
        return [*sorted((ROOT / "guest" / self.role.sources).glob("[!.]*")),
                ROOT / "tools/testbed/initramfs.py", ROOT / "tools/testbed/kernels.py"]

    def build(self, directory: Path) -> None:
        packages = directory / "packages"
        if not packages.exists():
            _fetch(self, directory)
        if self.architecture == "amd64":
            _index_modules(packages)
        files = {
            "initrd": _build_initramfs(self, packages),
            "cmdline": self.role.cmdline.encode(),
        }
        (directory / "new").unlink(missing_ok=True)
        for name, data in files.items():
            (directory / "new").write_bytes(data)
            (directory / "new").rename(directory / name)
        # Through a link, buddyvm finds the kernel's modules.
        (directory / "new").symlink_to(next(packages.glob("boot/vmlinuz-*")).relative_to(directory))
        (directory / "new").rename(directory / "vmlinuz")


# docs/guests.md gives the reasons.
FAST_BOOT = ("console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable no_timer_check "
             "cryptomgr.notests rodata=off initcall_blacklist=cmos_init")

GUEST = Role("linux", "memhold",
             "virtio_mmio virtio_balloon virtio_blk virtio_net virtio_rng crc32c_generic ext4 "
             "pvpanic_mmio button evdev", FAST_BOOT)
HOST = Role("nested", "relay",
            "kvm_amd tun loop virtio_pci virtio_console 9pnet_virtio 9p overlay virtio_blk "
            "crc32c_generic ext4 bridge veth nft_compat nft_chain_nat xt_MASQUERADE xt_addrtype "
            "xt_comment xt_conntrack xt_mark xt_multiport xt_nat xt_tcpudp",
            FAST_BOOT + " transparent_hugepage=madvise pci=noacpi init_on_alloc=0")

KERNELS: dict[str, Kernel | System] = {
    "6.1": Kernel("linux-image-cloud-amd64", "amd64", GUEST),
    "6.12": Kernel("linux-image-6.12-cloud-amd64", "amd64", GUEST),
    "686": Kernel("linux-image-686", "i386", GUEST),
    "nested": Kernel("linux-image-6.12-amd64", "amd64", HOST),
    "nested-6.1": Kernel("linux-image-amd64", "amd64", HOST),
    "debian": System(),
}

# Where each file goes, and where its package has it.
MEMTESTER_FILES = {
    "bin/memtester": "usr/sbin/memtester",
    "lib/x86_64-linux-gnu/libc.so.6": "lib/x86_64-linux-gnu/libc.so.6",
    "lib64/ld-linux-x86-64.so.2": "lib/x86_64-linux-gnu/ld-linux-x86-64.so.2",
}


def _has_memtester(kernel: Kernel) -> bool:
    return kernel.role is GUEST and kernel.architecture == "amd64"


def _fetch(kernel: Kernel, directory: Path) -> None:
    print(f"Fetching {kernel.meta_package} into {directory}", file=sys.stderr)
    archive = Archive(directory.parent, kernel.architecture)
    packages = [archive.kernel_package(kernel.meta_package), "busybox-static"]
    if _has_memtester(kernel):
        packages += ["memtester", "libc6"]
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    archive.unpack(packages, directory / "partial")
    (directory / "partial").rename(directory / "packages")


def _index_modules(packages: Path) -> None:
    """Spares each nested machine the minutes that a client's own depmod would take on it."""
    modules = next(packages.glob("**/lib/modules/*"))
    depmod = shutil.which("depmod") or shutil.which("depmod", path="/sbin:/usr/sbin") or "depmod"
    run([depmod, "-b", str(modules.parents[2]), modules.name], packages)


def _build_program(name: str) -> bytes:
    bazel = shlex.split(os.environ.get("BAZEL", "bazel"))
    for arguments in (["build", "--symlink_prefix=/", f"//guest:{name}"], ["info", "bazel-bin"]):
        result = subprocess.run(bazel + arguments, cwd=ROOT, stdin=subprocess.DEVNULL,
                                capture_output=True, text=True)
        if result.returncode:
            raise Failure(f"cannot build //guest:{name}; has tools/setup run?\n{result.stderr}")
    return (Path(result.stdout.strip()) / "guest" / name).read_bytes()


def _build_initramfs(kernel: Kernel, packages: Path) -> bytes:
    role = kernel.role
    sources = ROOT / "guest" / role.sources
    image = Initramfs()
    for directory in ("dev", "mnt", "proc", "sys", "tmp"):
        image.add_directory(directory)
    image.add_file("init", (sources / "init").read_bytes())
    image.add_file(f"bin/{role.program}", _build_program(f"{role.program}_{kernel.architecture}"))
    # Debian's static shell finds the other applets by itself, once /proc is mounted.
    image.add_file("bin/busybox", (packages / "bin/busybox").read_bytes())
    image.add_symlink("bin/sh", "busybox")
    image.add_symlink("bin/mount", "busybox")
    image.add_modules(next(packages.glob("**/lib/modules/*")), role.modules.split())
    if role is GUEST:
        image.add_file("etc/fstab", (sources / "fstab").read_bytes())
    if _has_memtester(kernel):
        for target, source in MEMTESTER_FILES.items():
            image.add_file(target, (packages / source).read_bytes())
    return image.to_bytes()


def prepare(name: str) -> Path:
    """Returns the kernel's directory, after fetching and building what it lacks."""
    return cache.prepare(name, KERNELS[name], "tools/kernel")
