"""An installed Debian, with systemd and the initrd that it made for itself, as a disk image."""

import sys
import tempfile
from pathlib import Path

from testbed import debian

PACKAGES = "systemd-sysv,udev,dbus,linux-image-cloud-amd64,initramfs-tools,zstd"
# Under fakeroot, so that anyone can give the files their owners.
PACK = """
    mkdir root
    tar -xf root.tar -C root
    cp root/boot/vmlinuz-* vmlinuz
    cp root/boot/initrd.img-* initrd.img
    echo '/dev/vda / ext4 defaults 0 1' >root/etc/fstab
    echo debian >root/etc/hostname
    sed -i 's/^root:[^:]*:/root::/' root/etc/shadow
    PATH=$PATH:/usr/sbin:/sbin mkfs.ext4 -q -d root root.img 512M
"""


class System:
    def inputs(self) -> list[Path]:
        return [Path(__file__)]

    def build(self, directory: Path) -> None:
        print(f"Installing Debian into {directory}", file=sys.stderr)
        directory.mkdir(exist_ok=True)
        sources = debian.Archive(directory.parent, "amd64").sources()
        # mmdebstrap does not read the host's settings, such as its proxy.
        network = debian.run(["apt-config", "dump", "--no-empty", "Acquire::http",
                              "Acquire::https"], directory)
        with tempfile.TemporaryDirectory(dir=directory) as name:
            work = Path(name)
            debian.run(["mmdebstrap", "--variant=essential", f"--include={PACKAGES}",
                        *(f"--aptopt={line}" for line in network.splitlines()),
                        *(f"--dpkgopt=path-exclude=/usr/share/{unread}/*"
                          for unread in ("doc", "info", "locale", "man")),
                        debian.SUITE, "root.tar", *sources], work)
            debian.run(["fakeroot", "sh", "-ec", PACK], work)
            for file in ("vmlinuz", "initrd.img", "root.img"):
                (work / file).rename(directory / file)
