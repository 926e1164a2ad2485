"""Disks, entropy, panics and restarts, with the exerciser."""

import gzip
import itertools
import os
import re

import pytest

from driver import MIB, wait_for
from driver.guests import Exerciser
from support import assert_refused, refused, run_exerciser


@pytest.fixture
def image(tmp):
    with open(tmp / "disk,1.img", "wb") as file:
        file.truncate(64 * MIB)
    return tmp / "disk,1.img"


@pytest.mark.parametrize("flags", ["", ",direct"])
def test_io_is_right_on_pages_that_are_swapped_unbacked_or_moving(serve, tmp, image, flags):
    pool = serve("--pool", "128M", "--nodes", "2", "--swap", f"{tmp}/swap,size=256M")
    guest = pool.start("--disk", f"{image}{flags}")
    guest.do("balloon on none", "fill 0 48M 1", "fill 48M 160M 2")
    # Reclaim's order is only roughly that of age, so no one block is sure to have gone.
    blocks = range(0, 48 * MIB, 2 * MIB)
    swapped = [at for at in blocks
               if "state=swapped" in pool.monitor(f"translate {guest.base + at}")]
    assert len(swapped) >= len(blocks) / 4, swapped
    guest.do("disk-write 0 0 48M 0", "disk-flush 0")
    written = image.read_bytes()
    for at in swapped:
        assert pool.qmp.call("xp", address=guest.base + at)["data"] == written[at:at + 64].hex()

    guest.do("fill 0 48M 3", "fill 48M 160M 2", "disk-read 0 0 48M 0", "verify 0 48M 1")

    guest.do("inflate 0 208M", "deflate 0 208M")
    guest.console.send("; ".join(["disk-read 0 0 48M 0; disk-write 0 0 48M 0"] * 4))
    directions = itertools.cycle([(0, 1), (1, 0)])
    for _ in range(8):
        while not guest.console.has_output():
            pool.cli("migrate-pages", *next(directions))
        guest.answer()
    guest.do("verify 0 48M 1")
    assert pool.vmstat()["pgmigrate_success"] > 0


def test_a_read_only_disk_is_not_written_and_can_be_shared(serve, image):
    pool = serve()
    first, second = (pool.start("--disk", f"{image},ro") for _ in range(2))
    assert first.do("disk 0")["read-only"] == 1
    with refused("status=1"):
        second.do("fill 0 1M 1", "disk-write 0 0 1M 0")
    assert image.stat().st_blocks == 0


@pytest.mark.parametrize("flags", ["", ",direct"])
def test_writes_to_a_temporary_disk_are_private_and_outlast_a_restart(serve, image, flags):
    pool = serve()
    pool.start("--disk", image).do("fill 0 2M 1", "disk-write 0 0 2M 1", "exit")
    wait_for(lambda: not pool.guests(), "the image is free")
    before = image.read_bytes()
    first, second = (pool.start("--disk", f"{image},temp{flags}", "--on-reset", "restart")
                     for _ in range(2))
    first.do("fill 4K 1M 2", "disk-write 0 4K 1M 9", "disk-flush 0", "exit")
    first = Exerciser(first.name, first.console)
    first.do("disk-read 0 0 2M 1", "verify 0 4K 1", "verify 4K 1M 2", "verify 1028K 1020K 1")
    second.do("disk-read 0 0 2M 1", "verify 0 2M 1", "disk-discard 0 0 4096")
    assert image.read_bytes() == before
    with refused("in use"):
        pool.start("--disk", image)


def test_an_image_in_use_is_locked(serve, image):
    pool = serve()
    pool.start("--disk", image)
    assert_refused(run_exerciser("exit", "--disk", image), 1, "in use")
    with refused("in use"):
        pool.start("--disk", f"{image},ro")
    pool.monitor("kill vm0")
    assert run_exerciser("exit", "--disk", image).returncode == 0


def test_discard_punches_a_hole_and_the_end_is_a_limit(serve, image):
    guest = serve().start("--disk", image)
    guest.do("fill 0 8M 1", "disk-write 0 0 8M 0", "disk-flush 0", "disk-discard 0 2048 12288")
    assert image.stat().st_blocks * 512 < 3 * MIB
    with refused("status=1"):
        guest.do(f"disk-write 0 0 8K {64 * MIB // 512 - 8}")
    assert image.stat().st_size == 64 * MIB


@pytest.mark.parametrize("content, remedy", [
    (b"", "truncate -s"), (b"QFI\xfb".ljust(4096, b"\0"), "qcow2 image; convert"),
    (b"KDMV".ljust(4096, b"\0"), "VMDK image; convert"), (gzip.compress(bytes(MIB)), "gzip -d"),
    ((bytes(257) + b"ustar").ljust(10240, b"\0"), "tar -xf"),
    (bytes(1000000), "last 64 bytes; pad it"),
], ids=["empty", "qcow2", "vmdk", "gzip", "tar", "odd-size"])
def test_what_is_no_raw_image_is_refused(tmp, content, remedy):
    (tmp / "image").write_bytes(content)
    assert_refused(run_exerciser("exit", "--disk", tmp / "image"), 1, "image", remedy)


def test_raw_attaches_an_image_whatever_it_looks_like(tmp):
    (tmp / "image").write_bytes(gzip.compress(b"").ljust(4096, b"\0"))
    assert "sectors=8" in run_exerciser("disk 0; exit", "--disk", f"{tmp}/image,raw").stdout


def test_direct_disks_share_a_few_bounce_buffers_from_dma32(serve, tmp):
    pool = serve("--pool", "1G", "--zones", "dma32=256M")
    guests = []
    for seed in range(8):
        (tmp / f"disk{seed}").write_bytes(bytes(16 * MIB))
        guests.append(pool.start("--disk", f"{tmp}/disk{seed},direct"))
        guests[-1].do(f"fill 0 16M {seed}")
    picture = pool.qmp.call("query-map")
    assert picture["owners"][2] == {"name": "bounce", "size": MIB}
    assert picture["zones"][0]["free"] <= 255 * MIB

    def all_write():
        for guest in guests:
            guest.console.send("disk-write 0 0 16M 0")
        for guest in guests:
            guest.answer()
        return pool.vmstat()["bounce_wait"]

    wait_for(all_write, "a request has had to wait")
    for seed, guest in enumerate(guests):
        guest.do("touch 0 16M", "disk-read 0 0 16M 0", f"verify 0 16M {seed}")
        pool.monitor(f"kill {guest.name}")
    pool.assert_all_free()


def test_entropy(serve):
    guest = serve().start()
    first, second = guest.do("entropy 4096"), guest.do("entropy 4096")
    assert first["bytes"] == 4096 and first["crc32"] != second["crc32"]


def test_a_panic_gives_status_3_and_an_event(serve):
    assert_refused(run_exerciser("panic"), 3, "panicked")
    pool = serve()
    pool.start().do("panic")
    assert pool.qmp.event("GUEST_PANICKED")["data"]["name"] == "vm0"
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "guest-panic"


def test_a_guest_that_goes_on_after_its_panic_still_ends_with_status_3():
    result = run_exerciser("panic; exit", "--on-panic", "continue")
    assert "error panic ignored" in result.stdout and result.returncode == 3


def test_a_restart_boots_afresh_and_leaks_nothing(serve, image):
    pool = serve()
    guest = pool.start("--on-reset", "restart", "--disk", f"{image},direct", "--cpus", "2")
    states = set()
    for _ in range(5):
        guest.do("zeros 0 32M", "balloon on", "fill 0 32M 1", "inflate 0 8M 2", "exit")
        assert pool.qmp.event("RESET")["data"]["guest"]
        guest = Exerciser(guest.name, guest.console)
        pool.monitor("drain")
        states.add((pool.meminfo()["MemFree"], pool.info(guest)["ballooned"],
                    len(os.listdir(f"/proc/{pool.process.pid}/fd"))))
    assert len(states) == 1
    pool.monitor("kill vm0")
    pool.assert_all_free()


def test_no_io_happens_on_a_vcpu_thread(serve, image):
    pool = serve()
    pool.start("--disk", image).do("disk-write 0 0 16M 0", "disk-read 0 0 16M 0")
    moved = {}
    for task in pool.tasks():
        moved[(task / "comm").read_text().strip()] = sum(
            map(int, re.findall(r"[rw]char: (\d+)", (task / "io").read_text())))
    assert moved["blk"] >= 32 * MIB and moved["vcpu0"] < 4096


def test_output_files_never_overwrite_a_disk(serve, image):
    pool = serve()
    for output in (["--serial", f"file:{image}"], ["--dump-dtb", image]):
        assert_refused(run_exerciser("exit", "--disk", image, *output), 1, "initrd or disk")
        pool.start("--disk", image)
        assert_refused(run_exerciser("exit", *output), 1, "in use")
        pool.monitor("kill")
    assert image.stat().st_size == 64 * MIB
