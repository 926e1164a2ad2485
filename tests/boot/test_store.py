"""The store, with the exerciser, whose `fill` does not compress and whose `touch` does."""

import re

import pytest

from driver import MIB, wait_for
from support import BUDDYVM, OVERHEAD, on_terminal, refused


def store(pool):
    return pool.qmp.call("query-store")


@pytest.mark.parametrize("backing", ["move", "copy"])
def test_equal_pages_are_kept_once_and_a_write_stays_its_guests_own(serve, backing):
    pool = serve("--pool", "192M", "--dedup", "--backing", backing)
    guests = [pool.start("--memory", "64M") for _ in range(3)]
    for guest in guests:
        guest.do("fill 0 24M 1", "touch 24M 8M")
        assert pool.monitor(f"reclaim {guest.name}").startswith("reclaimed 3")
        assert pool.info(guest)["stored"] >= 32 * MIB
    assert store(pool)["saved_by_sharing"] >= 64 * MIB and store(pool)["used"] <= 26 * MIB
    wait_for(lambda: pool.rss() <= 28 * MIB + OVERHEAD, "the host has the memory")
    assert pool.monitor("check") == "ok\n"

    guests[0].do("fill 0 24M 2", "verify 0 24M 2")
    guests[1].do("verify 0 24M 1")
    assert store(pool)["faults"] > 0
    wait_for(lambda: pool.info(guests[1])["huge"] >= 22 * MIB, "it has its huge pages back")
    for guest in guests:
        pool.monitor(f"kill {guest.name}")
    assert store(pool)["frames"] == 0
    pool.assert_all_free()


def test_a_shortage_stores_before_it_swaps(serve, tmp):
    pool = serve("--pool", "48M", "--compress", "--swap", f"{tmp}/swap,size=128M")
    guest = pool.start("--memory", "192M")
    guest.do("touch 0 96M")
    assert pool.info(guest)["stored"] >= 48 * MIB and pool.vmstat()["pswpout"] == 0
    guest.do("fill 96M 56M 1", "verify 96M 56M 1")
    assert pool.info(guest)["swapped"] > 0 and pool.peak_rss() <= 48 * MIB + OVERHEAD


def test_idle_pages_are_stored_under_a_guest_that_keeps_writing(serve):
    pool = serve("--pool", "128M", "--compress", "--set", "idle_seconds=1")
    guest = pool.start("--memory", "64M")
    guest.do("touch 0 40M")
    guest.start_churn("0 1M")
    wait_for(lambda: pool.info(guest)["stored"] >= 38 * MIB, "its idle pages are stored")
    pool.monitor("reclaim")
    assert guest.stop_churn()["lost"] == 0


def test_every_report_shows_the_store(serve):
    pool = serve("--pool", "64M", "--dedup")
    guest = pool.start("--memory", "32M")
    guest.do("fill 0 8M 1", "touch 8M 8M")
    pool.monitor("reclaim")
    pool.monitor("stop")
    assert pool.qmp.call("translate", address=guest.base)["state"] == "stored"
    assert re.search(r"SWAPPED +STORED.*\nvm0 .* 1\d(\.\d+)? MiB", pool.monitor("info guests"))
    assert "STORED" in pool.monitor("info guest")
    assert re.search(r"Frames used: +8(\.\d+)? MiB", pool.monitor("info store"))
    assert "  * store 8" in pool.monitor("map") and ">store " in pool.monitor("map svg")
    metrics = pool.monitor("info metrics")
    assert f"buddyvm_store_used_bytes {pool.meminfo()['Zswap']}\n" in metrics
    assert f"buddyvm_store_stored_bytes {pool.info(guest)['stored']}\n" in metrics
    with on_terminal(BUDDYVM, "top", pool.socket) as (_, terminal):
        terminal.expect(r"Store: 1\d.*saves.*STORED")


def test_without_the_options_there_is_no_store(serve):
    pool = serve("--pool", "64M")
    pool.start("--memory", "32M")
    with refused("no store.*--compress"):
        pool.monitor("reclaim")
    assert "no store" in pool.monitor("info store")
    assert "STORED" not in pool.monitor("info guests") + pool.monitor("info guest")
