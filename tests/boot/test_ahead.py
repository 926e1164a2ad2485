"""Blocks that are backed before the guest touches them. A report takes them back, so where a test
asks for one matters."""

import pytest

from driver import MIB, wait_for
from support import refused


def test_a_sweep_is_outrun_and_the_host_gets_back_what_it_never_reached(serve):
    pool = serve()
    guest = pool.start()
    guest.do("touch 128M 64M 1024")  # every other block, which is no sweep
    resident = pool.info(guest)["resident"]
    before = pool.rss()

    guest.do("fill 32M 4M 1")
    wait_for(lambda: pool.peak_rss() > before + 5 * MIB, "a third block has been backed")
    wait_for(lambda: pool.huge_rss() == resident + 4 * MIB, "the host has it again")
    guest.do("verify 32M 4M 1", "zeros 36M 8M")


def test_a_guest_of_a_prefaulted_pool_runs_without_faults_and_keeps_only_what_it_used(serve):
    pool = serve("--pool", "512M", "--prefault")
    guest = pool.start()
    for line in ("stop", "cont", "check", "info balloon"):
        pool.monitor(line)
    with refused("no guest is named"):
        pool.monitor("info guest nobody")
    # The last page of each block, so that all of it must be read to see that it is in use.
    guest.do("fill 128M 32M 1", "fill 2044K 64M 2 512")

    pool.monitor("stop")  # or it could fault on a block while the report reads that
    assert pool.vmstat()["pgfault"] == 0
    pool.monitor("cont")
    resident = pool.info(guest)["resident"]
    assert 96 * MIB < resident <= 96 * MIB + guest.base
    assert pool.meminfo()["MemFree"] == 512 * MIB - resident
    assert pool.rss() >= 512 * MIB
    guest.do("verify 128M 32M 1", "verify 2044K 64M 2 512", "zeros 160M all")


@pytest.mark.parametrize("options", [
    ["--memory", "192M"], ["--memory", "480M"], ["--memory", "192M", "--populate"],
], ids=["node-is-overcommitted", "pool-is-overcommitted", "populate"])
def test_a_loan_deprives_no_later_guest_of_its_home_node(serve, options):
    pool = serve("--pool", "512M", "--nodes", "2", "--prefault")
    first = pool.start("--memory", "192M")
    first.do("fill 0 16M 1")
    second = pool.start(*options)
    second.do("fill 0 160M 2")
    assert pool.vmstat()["numa_miss"] == 0
    assert pool.info(second)["resident_by_node"][1] == 0
    first.do("verify 0 16M 1")


def test_a_loan_leaves_room_on_each_node_that_an_earlier_guest_is_bound_to(serve):
    pool = serve("--pool", "512M", "--nodes", "2", "--prefault")
    first = pool.start("--memory", "128M", "--policy", "bind:0")
    assert pool.info(first)["resident"] < 16 * MIB
    pool.start("--memory", "256M", "--policy", "bind:0-1")
    first.do("fill 0 all 1")
    vmstat = pool.vmstat()
    assert vmstat["pageoutrun"] == vmstat["thp_fault_fallback"] == 0


def test_a_loan_makes_way_for_bounce_buffers(serve, tmp):
    (tmp / "disk").write_bytes(bytes(MIB))
    pool = serve("--pool", "65.5M", "--zones", "dma32=4G", "--prefault")
    guest = pool.start("--memory", "64M", "--disk", f"{tmp}/disk,direct")
    guest.do("fill 0 1M 1", "disk-write 0 0 1M 0", "touch 0 1M", "disk-read 0 0 1M 0",
             "verify 0 1M 1")
