"""Debian's unmodified kernels: booting, the balloon, migration and NUMA."""

import re
import struct
import subprocess

import pytest

from driver import GIB, MIB, PAGE, wait_for
from driver.guests import linux_options
from support import OVERHEAD, buddyvm, kernel


def zones_of(guest):
    return re.findall(r"Node (\d+), zone\s+(\w+)", guest.sh("cat /proc/buddyinfo"))


def per_node(guest, file):
    return guest.sh(f"cat /sys/devices/system/node/node*/{file}").splitlines()


def node_sizes(guest):
    """The MiB of RAM in each node, before the kernel takes its share."""
    sizes = {}
    zoneinfo = guest.sh("grep -E '^Node|present' /proc/zoneinfo")
    for node, pages in re.findall(r"Node (\d+).*?present\s+(\d+)", zoneinfo, re.S):
        sizes[int(node)] = sizes.get(int(node), 0) + int(pages) * PAGE
    return [round(size / MIB) for _, size in sorted(sizes.items())]


@pytest.mark.parametrize("version", ["6.1", "6.12"])
def test_it_boots_on_two_cpus_is_ballooned_and_migrated_and_powers_off(serve, version):
    pool = serve("--pool", "768M", "--nodes", "2")
    guest = pool.boot(version, "--cpus", "2", "--memory", "320M")
    assert guest.release.startswith(version + ".")
    assert guest.sh("nproc") == "2"
    guest.sh("memhold fill kept 32 && memhold fill scratch 128 && memhold free scratch")
    assert pool.balloon(guest)["stats"]["total_memory"] > 200 * MIB

    pool.monitor("balloon vm0 160M")
    assert pool.info(guest)["resident"] <= 160 * MIB
    wait_for(lambda: pool.rss() <= 160 * MIB + OVERHEAD, "the host has the memory")

    guest.sh("rmmod virtio_balloon")
    assert pool.info(guest)["ballooned"] == 0
    guest.sh("modprobe virtio_balloon")
    wait_for(lambda: pool.info(guest)["ballooned"] == 160 * MIB, "the target is met again")

    pool.monitor("migrate-pages vm0 0 1")
    assert pool.info(guest)["resident_by_node"][1] > 64 * MIB
    pool.monitor("balloon vm0 320M")
    guest.sh("memhold verify kept")
    assert pool.monitor("check") == "ok\n"

    pool.monitor("system_powerdown")
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "guest-shutdown"
    pool.assert_all_free()


def test_a_32_bit_kernel_has_highmem_and_is_ballooned_and_migrated(serve):
    pool = serve("--pool", "2G", "--nodes", "2")
    guest = pool.boot("686", "--memory", "1200M")
    assert [zone for _, zone in zones_of(guest)] == ["DMA", "Normal", "HighMem"]
    assert [piece["zone"] for piece in pool.qmp.call("query-guest")["ranges"]] == [
        "DMA", "Normal", "HighMem"]
    guest.sh("memhold fill kept 16 && memhold fill scratch 64 && memhold free scratch")
    returned = pool.vmstat()["balloon_returned"]
    pool.monitor("balloon vm0 1100M")
    assert pool.vmstat()["balloon_returned"] > returned
    pool.monitor("migrate-pages vm0 0 1")
    guest.sh("memhold verify kept")
    guest.console.send("reboot -f")
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "guest-reset"


def test_guest_nodes_across_the_hole_are_backed_by_their_pool_nodes(serve, tmp):
    pool = serve("--pool", "1536M", "--nodes", "3", "--distance", "0-2=31")
    guest = pool.boot("6.12", "--guest-node", "512M,cpus=0,node=0",
                      "--guest-node", "3G,cpus=1,node=2")
    assert zones_of(guest) == [("0", "DMA"), ("0", "DMA32"), ("1", "DMA32"), ("1", "Normal")]
    assert node_sizes(guest) == [512, 3072]
    assert per_node(guest, "cpulist") == ["0", "1"]
    assert per_node(guest, "distance") == ["10 31", "31 10"]
    assert re.findall(r"SRAT: Node 1 PXM 1 \[mem (\w+)-(\w+)", guest.sh("dmesg | grep SRAT")) == [
        ("0x20000000", "0xbfffffff"), ("0x100000000", "0x11fffffff")]

    before = pool.info(guest)["resident_by_node"]
    guest.sh("memhold fill bound 96 1 1")
    after = pool.info(guest)["resident_by_node"]
    assert after[2] - before[2] >= 80 * MIB and after[0] - before[0] < 16 * MIB and after[1] == 0
    pieces = pool.qmp.call("query-guest")["ranges"]
    assert {(piece["node"], frames["node"]) for piece in pieces
            for frames in piece["frames"]} == {(0, 0), (1, 2)}
    assert pieces[-1]["start"] == 4 * GIB and pieces[-1]["huge"] == pieces[-1]["resident"] > 0
    wait_for(lambda: pool.huge_rss() == pool.info(guest)["huge"], "the host counts the same")

    # An independent reading of the tables, as the guest found them.
    for table in ("FACP", "APIC", "DSDT", "SRAT", "SLIT"):
        content = bytes.fromhex(guest.sh(f"xxd -p /sys/firmware/acpi/tables/{table}"))
        (tmp / f"{table}.dat").write_bytes(content)
        result = subprocess.run(["iasl", "-d", f"{table}.dat"], cwd=tmp, capture_output=True,
                                text=True, check=True)
        listing = result.stdout + result.stderr + (tmp / f"{table}.dsl").read_text()
        assert not re.search("error|warning|incorrect|invalid", listing, re.I), listing


def test_uneven_guest_nodes_one_without_memory(serve):
    pool = serve("--nodes", "2")
    guest = pool.boot("6.1", "--guest-node", "161M,cpus=0", "--guest-node", "0,cpus=1",
                      "--guest-node", "64M,node=1")
    assert node_sizes(guest) == [161, 0, 64]
    assert guest.sh("cd /sys/devices/system/node; cat has_cpu has_memory").split() == ["0-1", "0,2"]


def test_memtester_finds_no_error_while_memory_moves_under_it(serve):
    pool = serve("--pool", "640M", "--nodes", "2")
    guest = pool.clone("6.12", "--memory", "224M", "--cpus", "2")
    # The stuck-address test, which always runs, random values, and XOR.
    guest.start("MEMTESTER_TEST_MASK=3 memtester 24M 3 >/tmp/log; status=$?; "
                "grep -c FAILURE /tmp/log; [ $status = 0 ]")
    rounds = 0
    while not guest.console.has_output(wait_s=2) or rounds < 2:
        for line in (f"migrate-pages vm0 {rounds % 2} {1 - rounds % 2}", "balloon vm0 160M",
                     "compact", "balloon vm0 224M"):
            pool.monitor(line)
        rounds += 1
    assert guest.finish() == "0"
    vmstat = pool.vmstat()
    assert vmstat["pgmigrate_success"] and vmstat["balloon_returned"]


def unpack_elf(bzimage):
    """Debian's 6.1 is compressed with LZ4, which is followed by four bytes of size."""
    offset, size = struct.unpack_from("<II", bzimage, 0x248)
    payload = bzimage[(bzimage[0x1F1] + 1) * 512 + offset:][:size - 4]
    return subprocess.run(["lz4", "-d"], input=payload, stdout=subprocess.PIPE, check=True).stdout


def test_the_elf_kernel_boots_through_pvh_and_its_panic_gives_status_3(tmp):
    (tmp / "vmlinux").write_bytes(unpack_elf((kernel("6.1") / "vmlinuz").read_bytes()))
    result = buddyvm("run", *linux_options(kernel("6.1")), "--kernel", tmp / "vmlinux",
                     "--memory", "160M", stdin=b"echo c >/proc/sysrq-trigger\n")
    assert "guest ready" in result.stdout
    assert result.returncode == 3 and "panicked" in result.stderr
