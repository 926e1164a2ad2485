"""Moving the pages of running guests: migration, policies, compaction, collapse and offlining."""

from driver import MIB, PAGE, wait_for
from support import OVERHEAD, refused


def placed(pool, guest):
    """For each node, whether the guest has frames there."""
    return [bool(size) for size in pool.info(guest)["resident_by_node"]]


def test_no_write_is_lost_over_repeated_migrations(serve):
    pool = serve("--pool", "512M", "--nodes", "2")
    guest = pool.start("--memory", "128M")
    guest.do("balloon on", "fill 64M 32M 1", "touch 0 32M", "inflate 0 2M 2")
    guest.start_churn("0 32M")
    for turn in range(100):
        pool.monitor(f"migrate-pages vm0 {turn % 2} {1 - turn % 2}")
        assert placed(pool, guest) == [turn % 2 == 1, turn % 2 == 0]
    answer = guest.stop_churn()
    assert answer["lost"] == 0 and answer["passes"] > 2
    guest.do("verify 64M 32M 1")
    pool.wait_until_host_agrees()
    wait_for(lambda: pool.huge_rss() == pool.info(guest)["huge"] >= 62 * MIB, "huge pages match")


def test_migration_that_does_not_fit_says_so_and_loses_nothing(serve):
    pool = serve("--node", "256M", "--node", "32M")
    guest = pool.start()
    guest.do("fill 0 100M 1")
    with refused("stayed on node 0: node 1 is full"):
        pool.monitor("migrate-pages vm0 0 1")
    with refused("no node 2"):
        pool.monitor("migrate-pages vm0 0 2")
    guest.do("verify 0 100M 1")


def test_policy_moves_frames_to_match(serve):
    pool = serve("--pool", "768M", "--nodes", "3")
    guest = pool.start("--policy", "preferred:2")
    guest.do("fill 0 96M 1")
    guest.start_churn("96M 8M")
    assert placed(pool, guest) == [False, False, True]
    pool.monitor("policy vm0 interleave:0-1")
    first, second, third = pool.info(guest)["resident_by_node"]
    assert abs(first - second) <= 4 * MIB and third == 0
    pool.monitor("policy vm0 bind:1")
    assert placed(pool, guest) == [False, True, False]
    with refused("may only use node 1"):
        pool.monitor("migrate-pages vm0 1 0")
    assert guest.stop_churn()["lost"] == 0
    guest.do("verify 0 96M 1")


def test_preferred_spills_by_distance_and_goes_back_when_there_is_room(serve):
    pool = serve("--pool", "384M", "--nodes", "3", "--distance", "0-1=30", "--distance", "0-2=15")
    first = pool.start("--memory", "112M", "--policy", "bind:0", "--populate")
    second = pool.start("--policy", "preferred:0")
    second.do("fill 0 64M 1")
    assert placed(pool, second)[1:] == [False, True]
    pool.monitor(f"kill {first.name}")
    wait_for(lambda: placed(pool, second) == [True, False, False], "its frames are back")
    second.do("verify 0 64M 1")


def test_frames_that_were_sent_to_a_node_stay_there(serve):
    pool = serve("--pool", "256M", "--nodes", "2")
    guest = pool.start()
    guest.do("balloon on", "fill 0 16M 1")
    pool.monitor("migrate-pages vm0 0 1")
    # The collapse shows that the worker, which also moves misplaced frames, has been round.
    guest.do("inflate 0 4K")
    wait_for(lambda: pool.vmstat()["thp_split_page"], "the block is split")
    guest.do("deflate 0 4K", "touch 0 4K")
    wait_for(lambda: pool.vmstat()["thp_collapse_alloc"], "the block is collapsed")
    assert pool.info(guest)["resident_by_node"][1] > 16 * MIB


def test_bind_to_a_full_node_fails_naming_it(serve):
    pool = serve("--pool", "256M", "--nodes", "2")
    pool.cli("alloc", "0", "thisnode,memalloc,nowarn", "node=1", "count=40000")
    with refused("no memory is left for vm0 on node 1"):
        pool.start("--policy", "bind:1")


def test_bind_to_a_full_node_reclaims_there(serve):
    pool = serve("--pool", "512M", "--nodes", "2")
    idle = pool.start("--memory", "224M", "--policy", "bind:0")
    idle.do("balloon on", "touch 0 all", "release 0 all")
    busy = pool.start("--policy", "bind:0")
    busy.do("fill 0 128M 1", "verify 0 128M 1")
    assert placed(pool, busy) == [True, False]
    assert pool.info(idle)["ballooned"] > 64 * MIB


def huge_share_of_free(pool):
    frames = [count << order for order, count in enumerate(pool.free_blocks())]
    return sum(frames[9:]) / sum(frames)


def fragment(pool, size):
    guest = pool.start("--memory", f"{size + 16}M")
    guest.do("balloon on", f"fill 0 {size}M 1")
    before = pool.info(guest)["resident"]
    guest.do(f"inflate 0 {size}M 2")
    wait_for(lambda: pool.info(guest)["resident"] == before - size * MIB // 2,
             "its balloon is flushed")
    return guest


def test_compaction_and_collapse_bring_huge_pages_back(serve):
    pool = serve("--pool", "576M", "--set", "compaction_proactiveness=0")
    guest = fragment(pool, 512)
    assert huge_share_of_free(pool) < 0.3
    pool.monitor("compact")
    assert huge_share_of_free(pool) >= 0.9
    guest.do("verify 0 512M 1")

    # The blocks that it made are huge pages on the host, too.
    other = pool.start()
    other.do("fill 0 200M 2")
    assert pool.huge_rss() >= 200 * MIB
    pool.monitor(f"kill {other.name}")

    guest.do("deflate 0 512M 2", "fill 0 512M 3 2")
    wait_for(lambda: pool.info(guest)["huge"] >= 512 * MIB, "it is collapsed")
    pool.wait_until_host_agrees()
    assert pool.huge_rss() >= 0.9 * 512 * MIB
    guest.do("verify 0 512M 3 2", f"verify 4K {512 * MIB - PAGE} 1 2")


def test_a_fragmented_zone_is_compacted_in_the_background(serve):
    pool = serve("--pool", "144M", "--zones", "normal", "--set", "compaction_proactiveness=0")
    guest = fragment(pool, 128)
    # Only now: a pass that overtook the balloon would leave the rest, being under the threshold.
    pool.monitor("set compaction_proactiveness 40")
    wait_for(lambda: huge_share_of_free(pool) >= 0.9, "it is compacted")
    assert pool.vmstat()["compact_daemon_wake"] >= 1
    guest.do("verify 0 128M 1")


def test_freeing_frames_starts_compaction_unprompted(serve):
    pool = serve("--pool", "144M", "--zones", "normal", "--set", "compaction_proactiveness=40")
    fragment(pool, 128)
    wait_for(lambda: pool.vmstat()["compact_daemon_wake"] and huge_share_of_free(pool) >= 0.3,
             "its fragmentation is under the threshold of 70%")


def test_a_huge_request_compacts_directly(serve):
    pool = serve("--pool", "144M", "--zones", "normal", "--set", "compaction_proactiveness=0")
    guest = fragment(pool, 128)
    assert len(pool.hold("alloc 9 transhuge count=20")) == 20
    assert pool.vmstat()["compact_success"] >= 10
    guest.do("verify 0 128M 1")


def test_offline_empties_a_node_and_releases_it_to_the_host(serve):
    pool = serve("--pool", "512M", "--nodes", "2", "--prefault")
    guest = pool.start("--policy", "preferred:1")
    guest.do("fill 0 64M 1")
    guest.start_churn("64M 16M")
    pool.hold("alloc 3 highuser_movable node=1")
    pool.hold("alloc 3 kernel,reclaimable node=1")
    assert pool.rss() >= 512 * MIB

    pool.monitor("offline 1")
    assert placed(pool, guest) == [True, False]
    assert pool.rss() <= 256 * MIB + OVERHEAD
    assert pool.hold("alloc 0 kernel node=1")[0][1] == 0
    with refused("last node"):
        pool.monitor("offline 0")

    pool.monitor("online 1")
    assert pool.rss() >= 512 * MIB
    wait_for(lambda: placed(pool, guest) == [False, True], "its frames are back")
    assert guest.stop_churn()["lost"] == 0
    guest.do("verify 0 64M 1")


def test_offline_names_what_is_in_the_way_and_leaves_the_node_usable(serve):
    pool = serve("--node", "64M", "--node", "256M")
    pfn, _, _ = pool.hold("alloc 0 kernel node=1")[0]
    with refused(f"frame {pfn:#x} is pinned by monitor"):
        pool.monitor("offline 1")
    pool.monitor("free all")

    for options, reason in [(["--pin", "--memory", "16M"], "pinned by guest vm0"),
                            (["--mems", "1"], "guest vm0 is bound to it"),
                            (["--memory", "128M", "--populate"], "128 MiB .* does not fit")]:
        guest = pool.start("--policy", "preferred:1", *options)
        with refused(reason):
            pool.monitor("offline 1")
        guest.do("fill 0 8M 1", "verify 0 8M 1")
        assert placed(pool, guest) == [False, True]
        pool.monitor("kill vm0")
    assert pool.vmstat()["nr_free_isolated"] == 0


def test_alloc_contig_moves_a_guest_out_of_cma(serve):
    pool = serve("--pool", "256M", "--cma", "64M")
    guest = pool.start()
    guest.do("balloon on", "fill 0 220M 1", "inflate 0 100M")
    assert pool.meminfo()["CmaFree"] < 64 * MIB
    guest.start_churn("200M 20M")
    pfn, _, _ = pool.hold("alloc-contig 64M")[0]
    assert pool.meminfo()["CmaFree"] == 0
    assert "monitor" in pool.monitor(f"info frame {pfn + 64 * MIB // PAGE - 1}")
    with refused("pinned by monitor"):
        pool.monitor("alloc-contig 4M")
    assert guest.stop_churn()["lost"] == 0
    guest.do("verify 100M 100M 1")
    pool.monitor(f"free {pfn}")
    assert pool.meminfo()["CmaFree"] == 64 * MIB


def test_alloc_contig_says_when_the_cma_area_is_offline(serve):
    pool = serve("--pool", "128M", "--nodes", "2", "--cma", "8M")
    pool.monitor("offline 1")
    with refused("CMA area is on node 1, which is offline"):
        pool.monitor("alloc-contig 4M")
    pool.monitor("online 1")
    pool.monitor("alloc-contig 4M")
