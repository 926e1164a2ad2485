"""The balloon, set by hand."""

from driver import MIB, PAGE, wait_for
from support import OVERHEAD, refused


def test_whole_blocks_are_freed_unsplit_and_the_host_gets_them(serve):
    pool = serve()
    guest = pool.start("--memory", "512M")
    guest.do("balloon on", "fill 0 64M 1", "touch 64M all", "release 64M all")
    assert pool.rss() > 500 * MIB

    assert "actual=128 " in pool.monitor("balloon vm0 128M")
    info = pool.info(guest)
    assert info["ballooned"] == 384 * MIB
    assert info["resident"] == info["huge"] <= 128 * MIB
    assert pool.meminfo()["MemFree"] == 1024 * MIB - info["resident"]
    assert pool.vmstat()["thp_split_page"] == 0
    wait_for(lambda: pool.rss() <= 128 * MIB + OVERHEAD, "the host has the memory")

    pool.monitor("balloon vm0 512M")
    guest.do("zeros 128M all", "touch 128M all", "verify 0 64M 1")
    resident = pool.info(guest)["resident"]
    assert resident > 500 * MIB
    wait_for(lambda: pool.huge_rss() == resident, "it is all huge pages again")


def test_one_page_inside_a_huge_block(serve):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "fill 0 8M 1")
    before = pool.info(guest)
    guest.do("inflate 3M 4K")
    wait_for(lambda: pool.info(guest)["resident"] == before["resident"] - PAGE,
             "its balloon is flushed")
    after = pool.info(guest)
    assert (after["ballooned"], after["huge"]) == (PAGE, before["huge"] - 2 * MIB)
    assert pool.huge_rss() == after["huge"]
    assert "state=ballooned" in pool.monitor(f"translate {guest.base + 3 * MIB}")
    assert guest.do("verify 0 8M 1")["pages"] == 2047


def test_scattered_pages_follow_once_the_inflation_has_ended(serve):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "fill 0 128M 1")
    before = pool.info(guest)["resident"]
    guest.do("inflate 0 128M 2")
    wait_for(lambda: pool.info(guest)["resident"] == before - 64 * MIB, "its balloon is flushed")
    pool.wait_until_host_agrees()
    guest.do("verify 0 128M 1")


def test_the_same_pages_in_and_out_a_hundred_times(serve):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "fill 0 16M 1")
    for seed in range(100):
        guest.do("inflate 5M 6M", "deflate 5M 6M", f"fill 5M 6M {seed}", f"verify 5M 6M {seed}")
    guest.do("verify 0 5M 1", "verify 11M 5M 1")
    assert pool.info(guest)["ballooned"] == 0


def test_a_target_out_of_reach_ends_with_the_size_reached(serve):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "fill 0 100M 1")
    result = pool.cli("balloon", "vm0", "32M")
    assert result.returncode == 1 and "reached 106 MiB, not 32 MiB" in result.stderr
    wait_for(lambda: (state := guest.do("balloon"))["target"] == state["actual"],
             "the guest is no longer asked for more")
    guest.do("verify 0 100M 1")


def test_a_target_waits_for_a_driver(serve):
    pool = serve()
    guest = pool.start()
    with refused("no balloon driver"):
        pool.monitor("balloon vm0 100M")
    guest.do("balloon on")
    wait_for(lambda: pool.balloon(guest)["actual"] == 100 * MIB, "it follows the target")


def test_a_reloaded_driver_starts_afresh_and_honours_the_target(serve):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "touch 0 all", "release 0 all")
    pool.monitor("balloon vm0 129M")
    guest.do("balloon off")
    assert pool.info(guest)["ballooned"] == 0
    guest.do("fill 0 all 1", "verify 0 all 1", "release 0 all", "balloon on")
    wait_for(lambda: pool.balloon(guest)["actual"] == 129 * MIB, "the target is met again")
    wait_for(lambda: pool.info(guest)["resident"] <= 129 * MIB, "the frames are back")
    pool.monitor("kill vm0")
    pool.assert_all_free()


def test_statistics_are_the_guests_latest(serve):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "stat major-faults 77", "stat 10 3", "stat 15 4096")
    wait_for(lambda: pool.balloon(guest)["stats"].get("major_faults") == 77, "they arrive")
    stats = pool.balloon(guest)["stats"]
    assert (stats["oom_kills"], stats["direct_reclaims"]) == (3, 4096)
    assert "major_faults" in pool.monitor("info balloon vm0")


def test_reported_pages_return_to_the_pool_and_the_host(serve):
    pool = serve()
    guest = pool.start("--memory", "320M")
    features = guest.do("balloon on must-tell-host stats reporting deflate-on-oom poison")
    assert all(features.values())
    guest.do("fill 0 260M 1", "report 4M all")  # also what fault-around has backed
    info = pool.info(guest)
    assert info["resident"] < 16 * MIB and info["ballooned"] == 0
    pool.wait_until_host_agrees()
    guest.do("verify 0 4M 1", "zeros 4M 256M")


def test_pages_with_a_poison_value_are_not_discarded(serve):
    pool = serve()
    guest = pool.start()
    assert guest.do("balloon on stats reporting poison=0xaaaaaaaa", "report 0 32M")["bad"] == 0
    assert pool.info(guest)["resident"] > 32 * MIB


def test_deflate_on_oom_lowers_the_target(serve):
    pool = serve()
    guest = pool.start("--memory", "512M")
    guest.do("balloon on stats deflate-on-oom")
    pool.monitor("balloon vm0 128M")
    guest.do("fill 0 256M 1", "verify 0 256M 1")
    wait_for(lambda: (state := pool.balloon(guest))["target"] == state["actual"] > 256 * MIB,
             "the balloon rests at a lower target")
    assert pool.vmstat()["balloon_inflate"] == 384 * MIB // PAGE
