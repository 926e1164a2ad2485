"""Many more Linux guests than would fit without the store. Each boots, so that no file has its
pages."""

from driver import MIB
from support import OVERHEAD, assert_no_oom_kill

NR_GUESTS = 20
# Only the rest are left to the shortage, since an emulated guest takes long to inflate its balloon.
NR_BY_HAND = 10
# What docs/memory.md allows for the index and for metadata, were all their memory stored.
INDEX_BYTES = 32 * NR_GUESTS * 256 * MIB // 4096


def test_twenty_guests_of_256_mib_run_in_768_mib_without_swap(serve):
    pool = serve("--pool", "768M", "--dedup")
    guests = []
    for seed in range(NR_GUESTS):
        guests.append(pool.boot("6.1", "--memory", "256M"))
        guests[-1].sh(f"memhold fill kept 4 {seed}")
        if seed < NR_BY_HAND:
            pool.monitor(f"reclaim {guests[-1].name}")
            by_hand = pool.vmstat()["zswpout"]
    for guest in guests:
        guest.sh("memhold verify kept")
        assert_no_oom_kill(guest)
    store = pool.qmp.call("query-store")
    print(store, pool.vmstat(), pool.guests())
    assert store["saved_by_sharing"] > 0 and store["saved_by_compression"] > 0 and store["faults"]
    assert pool.vmstat()["oom_pause"] == 0 and pool.vmstat()["zswpout"] > by_hand
    assert pool.peak_rss() <= 768 * MIB + OVERHEAD + NR_GUESTS * MIB // 2 + INDEX_BYTES
    assert pool.monitor("check") == "ok\n"
    for guest in guests:
        pool.monitor(f"kill {guest.name}")
    pool.assert_all_free()
