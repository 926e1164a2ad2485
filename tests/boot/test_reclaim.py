"""Overcommit: automatic balloons, swap, and running out of memory."""

import os
import stat

import pytest

from driver import MIB, PAGE, wait_for
from driver.guests import Exerciser
from support import EXERCISER, OVERHEAD, assert_refused, buddyvm, refused, run_exerciser


def idle_guest(pool, *options):
    """One that has touched all of its memory and needs none of it."""
    guest = pool.start(*options)
    guest.do("balloon on", "touch 0 all", "release 0 all")
    return guest


def test_guests_take_turns_on_a_pool_too_small_for_all(serve):
    pool = serve("--pool", "400M")
    guests = [pool.start("--memory", "256M") for _ in range(3)]
    for guest in guests:
        guest.do("balloon on stats deflate-on-oom", "fill 0 16M 9")
    for seed, guest in enumerate(guests * 2):
        guest.do(f"fill 16M 180M {seed}", f"verify 16M 180M {seed}", "release 16M 180M")
    for guest in guests:
        guest.do("verify 0 16M 9")
    assert pool.peak_rss() <= 400 * MIB + OVERHEAD


def test_shares_and_min_memory_decide_who_gives(serve):
    pool = serve("--pool", "900M", "--set", "reclaim_headroom_percent=3")
    light = idle_guest(pool, "--shares", "100")
    heavy = idle_guest(pool, "--shares", "400")
    protected = idle_guest(pool, "--shares", "1", "--min-memory", "240M")
    # The policy trusts a report for a while, and the last ones are from before they went idle.
    for guest in (light, heavy, protected):
        wait_for(lambda: pool.balloon(guest)["stats"]["free_memory"] > 240 * MIB, "it has reported")
    pool.start().do("touch 0 200M")
    wait_for(lambda: pool.meminfo()["MemFree"] >= 54 * MIB, "twice the headroom is free")
    wait_for(lambda: all((state := pool.balloon(guest))["target"] == state["actual"]
                         for guest in (light, heavy, protected)), "the balloons are at rest")
    assert pool.info(light)["ballooned"] >= 3 * pool.info(heavy)["ballooned"] > 0
    assert 0 < pool.info(protected)["ballooned"] <= 16 * MIB


def test_a_squeezed_guest_grows_back_when_the_other_exits(serve):
    pool = serve("--pool", "352M")
    squeezed = idle_guest(pool)
    other = pool.start()
    other.do("fill 0 200M 1")
    assert pool.info(squeezed)["ballooned"] > 100 * MIB
    other.do("exit")
    wait_for(lambda: pool.info(squeezed)["ballooned"] == 0, "its balloon is empty")
    assert squeezed.do("fill 0 all 2", "verify 0 all 2")["pages"] == 250 * MIB // PAGE
    # One squeeze and one release: no oscillation.
    assert pool.vmstat()["balloon_inflate"] <= 256 * MIB // PAGE


def test_a_manual_target_stands_until_auto(serve):
    pool = serve("--pool", "352M")
    guest = idle_guest(pool)
    pool.monitor("balloon vm0 250M")
    hungry = pool.start()
    hungry.console.send("fill 0 200M 1")
    assert pool.qmp.event("OUT_OF_MEMORY")["data"]["name"] == hungry.name
    assert pool.balloon(guest)["actual"] == 250 * MIB
    pool.monitor("balloon vm0 auto")
    hungry.answer()
    assert pool.balloon(guest)["actual"] < 200 * MIB


def test_reclaim_backs_off_when_major_faults_climb(serve):
    pool = serve("--pool", "352M")
    guest = idle_guest(pool)
    pool.start().do("fill 0 200M 1")
    guest.do("stat free 1M")
    faults = iter(range(0, 10 ** 9, 100))
    squeezed = pool.balloon(guest)["target"]
    wait_for(lambda: guest.do(f"stat major-faults {next(faults)}") is not None
             and pool.vmstat()["balloon_backoff"] >= 3, "reclaim backs off")
    assert pool.balloon(guest)["target"] > squeezed


def test_a_guest_gets_the_memory_that_it_needs_to_inflate(serve):
    pool = serve("--pool", "128M")
    guest = pool.start("--memory", "96M")
    guest.do("balloon on", "fill 0 64M 1", "inflate 0 4K")  # fault-around ends before 80M
    pool.cli("alloc", "0", "highmem,movable,nowarn", "count=100000")
    # Like Linux, it touches new pages while a target is pending. The pool is at its minimum.
    pool.monitor("stop")
    pool.qmp.call("balloon", value=32 * MIB)
    guest.console.send("touch 80M 256K; release 0 all")
    pool.monitor("cont")
    assert guest.answer()["pages"] == 64
    wait_for(lambda: pool.info(guest)["resident"] <= 32 * MIB, "it has inflated")
    assert pool.vmstat()["pgfault_reserve"] > 0


def test_out_of_memory_pauses_only_the_guest_that_asked(serve):
    pool = serve("--pool", "256M")
    first, second = pool.start(), pool.start()
    first.do("fill 0 180M 1")
    second.console.send("fill 0 180M 2")
    event = pool.qmp.event("OUT_OF_MEMORY")["data"]
    assert event["name"] == "vm1" and "node 0" in event["message"]
    assert pool.qmp.event("STOP")["data"]["name"] == "vm1"
    assert [guest["state"] for guest in pool.guests().values()] == ["running", "paused"]
    assert "vm1: out of memory" in pool.log()

    first.do("verify 0 180M 1", "exit")
    assert pool.qmp.event("RESUME")["data"]["name"] == "vm1"
    second.answer()
    second.do("verify 0 180M 2")


def test_a_guest_that_is_paused_for_memory_can_be_inspected_and_killed(serve):
    pool = serve("--pool", "64M")
    guest = pool.start()
    guest.console.send("touch 0 all")
    pool.qmp.event("STOP")
    for line in ("info guest", "info balloon", "check", "map", f"xp {200 * MIB}", "kill"):
        pool.monitor(line)
    pool.assert_all_free()


def test_oom_action_kill_ends_the_largest_guest(serve):
    pool = serve("--pool", "256M", "--set", "oom_action=kill")
    pool.start().do("fill 0 180M 1")
    pool.start().do("fill 0 100M 2", "verify 0 100M 2")
    pool.qmp.event("SHUTDOWN")
    assert list(pool.guests()) == ["vm1"]
    assert "vm0: out of memory on node 0: ended as the largest" in pool.log()
    result = run_exerciser("touch 0 all", "--pool", "64M", "--set", "oom_action=kill")
    assert_refused(result, 1, "out of memory")


def test_two_guests_without_balloons_outgrow_the_pool_with_swap(serve, tmp):
    pool = serve("--pool", "512M", "--swap", f"{tmp}/swap,size=512M")
    guests = [pool.start("--memory", "400M") for _ in range(2)]
    for command in ("fill", "verify"):
        for seed, guest in enumerate(guests):
            guest.console.send(f"{command} 0 384M {seed}")
        for guest in guests:
            guest.answer()
    assert sum(guest["swapped"] for guest in pool.guests().values()) >= 256 * MIB
    assert pool.peak_rss() <= 512 * MIB + OVERHEAD
    assert stat.S_IMODE(os.stat(tmp / "swap").st_mode) == 0o600
    for guest in guests:
        pool.monitor(f"kill {guest.name}")
    pool.assert_all_free()
    pool.close()
    assert not (tmp / "swap").exists()


def test_the_coldest_pages_are_swapped_first(serve, tmp):
    pool = serve("--pool", "192M", "--swap", f"{tmp}/swap,size=256M")
    guest = pool.start()
    guest.do("fill 16M 100M 1")
    before = pool.monitor(f"xp vm0 {guest.base + 20 * MIB}")
    guest.start_churn("0 16M")
    pool.start().do("fill 0 120M 2")
    swapped = pool.info(guest)["swapped"]
    assert swapped > 16 * MIB
    # Hot pages come straight back. Were they chosen like any others, a seventh would be.
    assert pool.vmstat()["pswpin"] * PAGE < swapped / 8
    assert pool.monitor(f"xp vm0 {guest.base + 20 * MIB}") == before
    assert guest.stop_churn()["lost"] == 0
    guest.do("verify 16M 100M 1")


def test_pages_of_zeros_take_no_room_in_swap(serve, tmp):
    pool = serve("--pool", "64M", "--swap", f"{tmp}/swap,size=16M")
    pool.start().do("zeros 0 all")
    assert pool.vmstat()["swpout_zero"] > 150 * MIB // PAGE
    assert os.stat(tmp / "swap").st_blocks * 512 < 4 * MIB


@pytest.mark.parametrize("size, wrapper, cause", [
    ("9M", [], "the swap file is full"),
    ("256M", ["prlimit", f"--fsize={9 * MIB}"], "File too large"),
], ids=["full", "write-fails"])
def test_swap_that_fails_loses_no_page(serve, tmp, size, wrapper, cause):
    pool = serve("--pool", "128M", "--swap", f"{tmp}/swap,size={size}", wrapper=wrapper)
    pool.hold("alloc 10 count=16")
    guest = pool.start()
    guest.console.send("fill 0 100M 1")
    pool.qmp.event("OUT_OF_MEMORY")
    wait_for(lambda: cause in pool.log(), "the cause is logged")
    pool.monitor("free all")
    guest.answer()
    guest.do("verify 0 100M 1")


def test_only_a_stale_swap_file_of_our_own_is_replaced(serve, tmp):
    def serve_on(name):
        return buddyvm("serve", "--monitor", tmp / "s", "--swap", f"{tmp / name},size=1M")

    (tmp / "thesis").write_text("chapter one")
    (tmp / "link").symlink_to(tmp / "nowhere")
    assert_refused(serve_on("thesis"), 1, "not a swap file")
    assert_refused(serve_on("link"), 1, "not a swap file")
    assert (tmp / "thesis").read_text() == "chapter one" and not (tmp / "nowhere").exists()

    pool = serve("--swap", f"{tmp}/swap,size=1M")
    assert_refused(serve_on("swap"), 1, "another pool")
    left_behind = (tmp / "swap").read_bytes()
    pool.close()
    (tmp / "swap").write_bytes(left_behind)
    assert serve("--swap", f"{tmp}/swap,size=1M").meminfo()["SwapTotal"] == MIB


WAYS_TO_FREE = {
    "exit": [], "kill": [], "crash": [],
    "balloon": ["inflate 0 80M"], "scattered": ["inflate 0 80M 2"], "report": ["report 0 80M"],
    "migrate": [], "swap": ["fill 0 all 1"],
}


@pytest.mark.parametrize("prefault", [[], ["--prefault"]], ids=["on-demand", "prefault"])
@pytest.mark.parametrize("way", WAYS_TO_FREE)
def test_a_later_guest_reads_only_zeros(serve, tmp, way, prefault):
    pool = serve("--pool", "192M", "--nodes", "2", "--swap", f"{tmp}/swap,size=256M", *prefault)
    first = pool.start()
    first.do("balloon on", "fill 0 80M 1")
    # It is started first, so that it takes the frames before they can be scrubbed at leisure.
    second = pool.start("--memory", "176M")
    first.do("balloon", *WAYS_TO_FREE[way])
    if way == "migrate":
        pool.monitor("migrate-pages vm0 0 1")
    elif way in ("exit", "crash"):
        first.do(way)
    elif way == "kill":
        pool.monitor("kill vm0")
    assert second.do("zeros 0 all")["bad"] == 0


def test_injected_allocation_failures_lose_no_data(serve, tmp):
    pool = serve("--pool", "128M", "--nodes", "2", "--swap", f"{tmp}/swap,size=128M",
                 "--set", "fail_page_alloc.probability=20", "--set", "fail_page_alloc.min_order=0")
    guest = pool.start()
    guest.do("balloon on", "fill 0 48M 1", "inflate 0 8M 2")
    for words in ("migrate-pages vm0 0 1", "compact", "offline 1", "online 1"):
        pool.cli(words)
    guest.do("fill 48M 90M 2", "verify 0 48M 1", "verify 48M 90M 2")
    assert pool.vmstat()["alloc_fail_injected"] > 100 and pool.vmstat()["oom_pause"] == 0


def test_populate_backs_everything_and_pin_keeps_it(serve, tmp):
    pool = serve("--pool", "256M", "--nodes", "2", "--swap", f"{tmp}/swap,size=256M")
    pinned = pool.start("--memory", "64M", "--pin")
    assert pool.info(pinned)["resident"] == 64 * MIB <= pool.rss()
    for line in ("balloon vm0 32M", "migrate-pages vm0 0 1", "policy vm0 bind:1"):
        with refused("--pin"):
            pool.monitor(line)
    pinned.do("balloon on", "inflate 0 32M")
    pool.start().do("fill 0 all 1")
    assert pool.info(pinned)["resident"] == 64 * MIB and pool.vmstat()["pswpout"] > 0


def test_swap_leaves_a_guest_its_minimum(serve, tmp):
    pool = serve("--pool", "192M", "--swap", f"{tmp}/swap,size=256M")
    guest = pool.start("--min-memory", "96M")
    guest.do("fill 0 128M 1")
    pool.start().do("fill 0 200M 2")
    assert 96 * MIB <= pool.info(guest)["resident"] < 128 * MIB


def test_mems_and_zone_confine_a_guest(serve):
    pool = serve("--pool", "768M", "--nodes", "3", "--zones", "dma=16M,dma32=384M")
    guest = pool.start("--mems", "1-2", "--zone", "dma32")
    guest.do("fill 0 64M 1")
    sources = {(frames["node"], frames["zone"])
               for piece in pool.qmp.call("query-guest")["ranges"] for frames in piece["frames"]}
    assert sources == {(1, "DMA32")}
    with refused("node 2 has no memory in zones up to DMA32"):
        pool.start("--mems", "2", "--zone", "dma32")


def test_guarantees_that_do_not_fit_are_refused_with_the_amounts(serve, tmp):
    pool = serve("--pool", "256M")
    result = buddyvm("launch", pool.socket, "--kernel", EXERCISER, "--memory", "1G", "--populate")
    assert_refused(result, 1, "needs 1 GiB", "only 25")
    pool.start("--min-memory", "200M")
    with refused(r"needs 100 MiB guaranteed \(--min-memory\) but only 5\d"):
        pool.start("--min-memory", "100M")
    with refused(r"needs 64 MiB guaranteed \(--pin\)"):
        pool.start("--memory", "64M", "--pin")
    result = buddyvm("serve", "--monitor", tmp / "s", "--pool", "3T", "--prefault")
    assert_refused(result, 1, "--prefault needs 3 TiB", "available")


def test_a_guest_that_keeps_all_its_memory_hot_is_swapped_too(serve, tmp):
    pool = serve("--pool", "128M", "--swap", f"{tmp}/swap,size=256M")
    busy = pool.start()
    busy.do("fill 0 100M 1")
    busy.console.send("random 0 100M 100G")
    pool.start("--min-memory", "64M").do("fill 0 40M 2", "verify 0 40M 2")
    assert pool.vmstat()["oom_pause"] == 0


def test_a_guest_whose_swapped_page_is_unreadable_is_ended_before_it_sees_zeros(serve, tmp):
    pool = serve("--pool", "64M", "--swap", f"{tmp}/swap,size=256M")
    guest = pool.start()
    guest.do("fill 0 128M 1")
    os.truncate(tmp / "swap", PAGE)
    guest.console.send("zeros 16M 4K")
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "host-error"
    with refused("ends b''"):
        guest.console.expect(".")


def test_a_guest_can_be_killed_while_its_disk_waits_for_memory(serve, tmp):
    with open(tmp / "disk", "wb") as disk:
        disk.truncate(400 * MIB)
    pool = serve("--pool", "128M", "--set", "fail_page_alloc.probability=70")
    for _ in range(5):
        guest = pool.start("--memory", "400M", "--disk", tmp / "disk")
        guest.console.send("disk-read 0 0 380M 0")
        wait_for(lambda: pool.info(guest)["resident"] > 16 * MIB, "it is reading")
        pool.monitor("kill")
    pool.assert_all_free()


def test_a_pinned_guest_keeps_its_frames_over_a_restart(serve):
    pool = serve("--pool", "256M")
    pinned = pool.start("--memory", "128M", "--pin", "--on-reset", "restart")
    pool.start().console.send("touch 0 all")
    pool.qmp.event("OUT_OF_MEMORY")
    pinned.do("fill 0 all 1", "exit")
    assert Exerciser(pinned.name, pinned.console).do("zeros 0 all")["bad"] == 0
    assert pool.info(pinned)["resident"] == 128 * MIB


def test_a_guest_restarts_in_a_full_pool_beside_a_neighbour_that_waits(serve, tmp):
    (tmp / "disk").write_bytes(bytes(MIB))
    pool = serve("--pool", "128M")
    guest = pool.start("--memory", "64M", "--min-memory", "48M", "--on-reset", "restart",
                       "--disk", f"{tmp}/disk,direct")
    guest.do("fill 0 32M 1")
    pool.start().console.send("touch 0 all")
    pool.qmp.event("OUT_OF_MEMORY")
    guest.do("exit")
    assert pool.qmp.event("RESET")["data"]["name"] == guest.name
    assert Exerciser(guest.name, guest.console).do("zeros 0 32M")["bad"] == 0


def test_others_frames_leave_a_low_zone_for_a_guest_that_is_confined_to_it(serve):
    pool = serve("--pool", "512M", "--zones", "dma=16M,dma32=128M")
    free_to_move = pool.start("--memory", "480M")
    free_to_move.do("balloon on", "fill 0 460M 1", "inflate 0 300M", "stat available 0")
    pool.start("--zone", "dma32").do("fill 0 80M 2")
    free_to_move.do("verify 300M 160M 1")


def test_a_guarantee_survives_offline_and_policy(serve):
    pool = serve("--node", "256M", "--node", "64M", "--node", "256M")
    pool.start("--min-memory", "128M", "--mems", "0-1")
    for line in ("offline 0", "policy vm0 bind:1"):
        with refused("128 MiB guaranteed to vm0 .* does not fit on node 1"):
            pool.monitor(line)
    assert "policy local on node 0-1" in pool.monitor("info guest")


def test_a_guarantee_is_free_again_as_soon_as_kill_answers(serve):
    pool = serve("--pool", "256M")
    for _ in range(50):
        name = pool.launch("--kernel", str(EXERCISER), "--min-memory", "200M")
        pool.monitor(f"kill {name}")
    pool.assert_all_free()
