"""What needs a machine of its own: disks and a tap under Debian's kernel, and real NUMA nodes."""

import fcntl
import hashlib
import os
import random
import re
import socket
import struct
import threading
from pathlib import Path

from driver import MIB, PATIENCE_S, wait_for
from support import assert_refused, buddyvm, sh

SCRATCH_DISK = Path(os.environ["BUDDYVM_NESTED_DISK"])


def leave_offloads_set(tap):
    """As a VMM does that takes TCP segments without checksums."""
    tunsetiff, tunsetoffload, iff_tap_no_pi_vnet_hdr, csum_tso4 = 0x400454CA, 0x400454D0, 0x5002, 3
    with open("/dev/net/tun", "r+b", buffering=0) as tun:
        fcntl.ioctl(tun, tunsetiff, struct.pack("16sH22x", tap.encode(), iff_tap_no_pi_vnet_hdr))
        fcntl.ioctl(tun, tunsetoffload, csum_tso4)


def test_files_survive_migration_and_balloon_pressure_and_a_tap_carries_data(serve, tmp):
    images = {"a": SCRATCH_DISK / "disk.img", "b": tmp / "disk.img"}
    for image in images.values():
        sh(f"truncate -s 48M {image} && mkfs.ext4 -q {image}")
    sh("ip tuntap add tap0 mode tap && ip addr add 192.0.2.1/24 dev tap0")
    sh("ip link set tap0 mtu 9000 up")
    leave_offloads_set("tap0")
    sh(f"truncate -s 1M {tmp}/4kn.img")
    (tmp / "gpt.img").write_bytes((bytes(4096) + b"EFI PART").ljust(MIB, b"\0"))
    large_sectors = sh(f"losetup -f --show --sector-size 4096 {tmp}/4kn.img").decode().strip()
    pool = serve("--pool", "640M", "--nodes", "2")
    guest = pool.boot("6.1", "--memory", "224M", "--disk", f"{images['a']},direct",
                      "--disk", images["b"], "--disk", f"{large_sectors},direct,serial=mine",
                      "--disk", tmp / "gpt.img", "--net", "tap=tap0,mac=02:00:00:00:00:2a")
    assert guest.sh("cd /sys/block; grep -h . vd?/serial vd[cd]/queue/logical_block_size; cd /"
                    ).split() == ["disk.img", "disk.img-2", "mine", "gpt.img", "512", "4096"]
    assert guest.sh("cat /sys/class/net/eth0/address") == "02:00:00:00:00:2a"
    assert guest.sh("head -c 64 /dev/hwrng | wc -c") == "64"

    sent, received = random.Random(1).randbytes(MIB), []
    with socket.create_server(("192.0.2.1", 7000)) as server:
        server.settimeout(PATIENCE_S)

        def exchange():
            with server.accept()[0] as connection:
                connection.sendall(sent)
            with server.accept()[0] as connection, connection.makefile("rb") as stream:
                received.append(stream.read(len(sent)))

        peer = threading.Thread(target=exchange)
        peer.start()
        guest.sh("ip addr add 192.0.2.2/24 dev eth0 && ip link set eth0 mtu 9000 up && "
                 "nc 192.0.2.1 7000 -e dd of=/tmp/data 2>/dev/null && nc 192.0.2.1 7000 </tmp/data")
        peer.join()
    assert received == [sent]

    guest.start("mkdir /a /b && mount /dev/vda /a && mount /dev/vdb /b && for n in 1 2; do "
                "cat /tmp/data /tmp/data /tmp/data | tee /a/$n >/b/$n && sync; done")
    rounds = 0
    while not guest.console.has_output(wait_s=2) or rounds < 2:
        for line in (f"migrate-pages vm0 {rounds % 2} {1 - rounds % 2}", "balloon vm0 128M",
                     "balloon vm0 192M"):
            pool.monitor(line)
        rounds += 1
    guest.finish()
    guest.console.send("exit")
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "guest-shutdown"
    for image in images.values():
        sh(f"e2fsck -fn {image}")
        for name in "12":
            content = sh(f"debugfs -R 'cat {name}' {image}")
            assert hashlib.sha256(content).digest() == hashlib.sha256(sent * 3).digest()


def test_migration_between_bound_nodes_moves_the_hosts_memory(serve, tmp):
    pool = serve("--node", "128M,host=0", "--node", "128M,host=1")
    guest = pool.start("--memory", "64M")
    guest.do("balloon on", "fill 0 48M 1", "inflate 0 4M 2")

    def guest_range_by_host_node():
        maps = Path(f"/proc/{pool.process.pid}/numa_maps").read_text()
        line = max((line for line in maps.splitlines() if " local " in line),
                   key=lambda line: int((re.findall(r"anon=(\d+)", line) or [0])[0]))
        return {int(node): int(pages) * 4096 for node, pages in re.findall(r"N(\d)=(\d+)", line)}

    assert guest_range_by_host_node()[0] >= 46 * MIB
    for source, target in [(0, 1), (1, 0)]:
        pool.monitor(f"migrate-pages vm0 {source} {target}")
        counts = guest_range_by_host_node()
        assert counts[target] >= 46 * MIB and source not in counts
    guest.do("verify 0 48M 1")
    assert_refused(buddyvm("serve", "--node", "64M,host=5", "--monitor", tmp / "s"), 1,
                   "host node 5")


def test_huge_pages_are_rebuilt_on_a_host_that_keeps_empty_page_tables(serve):
    pool = serve("--pool", "128M")
    guest = pool.start("--memory", "32M")
    guest.do("balloon on", "touch 0 16M", "inflate 0 16M 2")
    pool.monitor("compact")
    guest.do("inflate 0 8M", "deflate 0 16M", "touch 0 16M")
    wait_for(lambda: pool.info(guest)["huge"] == pool.info(guest)["resident"], "it is collapsed")
    pool.wait_until_host_agrees()
    assert pool.huge_rss() >= pool.info(guest)["huge"] >= 16 * MIB


def test_a_full_disk_loses_no_page(serve):
    pool = serve("--pool", "64M", "--swap", f"{SCRATCH_DISK}/swap,size=1G")
    sh(f"fallocate -l $(($(df -B1 --output=avail {SCRATCH_DISK} | tail -1) - {2 * MIB})) "
       f"{SCRATCH_DISK}/filler")
    guest = pool.start()
    guest.console.send("fill 0 80M 1")
    pool.qmp.event("OUT_OF_MEMORY")
    wait_for(lambda: "No space left" in pool.log(), "the cause is logged")
    (SCRATCH_DISK / "filler").unlink()
    guest.answer()
    guest.do("verify 0 80M 1")
