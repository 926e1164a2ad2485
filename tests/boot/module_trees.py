"""Debian's kernels with a few of their modules, as a package or a build tree without an index."""

import shutil
from pathlib import Path

from support import kernel

WANTED = ("virtio_mmio virtio_pci vmw_vsock_virtio_transport virtiofs overlay loop tun dm-mod "
          "dm-zero cuse veth configfs crc32c_generic").split()


def debian_modules(name):
    return next(kernel(name).glob("packages/lib/modules/*"))


def module_paths(name, wanted):
    """The files of these modules and of those that they depend on."""
    rows = [line.replace(":", "").split()
            for line in (debian_modules(name) / "modules.dep").read_text().splitlines()]
    return sorted({path for row in rows if Path(row[0]).name.split(".")[0] in wanted
                   for path in row})


def add_modules(directory, name, wanted):
    for path in module_paths(name, wanted):
        (directory / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(debian_modules(name) / path, directory / path)
        with (directory / "modules.order").open("a") as order:
            print(path.removesuffix(".xz"), file=order)
    for file in "modules.builtin", "modules.builtin.modinfo":
        shutil.copy(debian_modules(name) / file, directory)


def make_package(tree, name="6.1"):
    """Returns the kernel and its module directory."""
    directory = tree / "lib/modules" / debian_modules(name).name
    add_modules(directory, name, WANTED)
    (tree / "boot").mkdir(exist_ok=True)
    return Path(shutil.copy(kernel(name) / "vmlinuz", tree / "boot")), directory


def make_build_tree(tree):
    """Returns the kernel and its module directory."""
    add_modules(tree, "6.1", WANTED)
    order = tree / "modules.order"
    order.write_text(order.read_text().replace(".ko\n", ".o\n"))
    (tree / "Makefile").write_text("")
    (tree / "arch/x86/boot").mkdir(parents=True)
    return Path(shutil.copy(kernel("6.1") / "vmlinuz", tree / "arch/x86/boot/bzImage")), tree
