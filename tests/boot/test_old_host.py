"""A host with Linux 6.1, which has no UFFDIO_MOVE, so that pages are copied."""

import os
import re

from driver import MIB, wait_for
from support import OVERHEAD, assert_refused, buddyvm


def test_doctor_says_what_the_host_gets_and_move_is_refused(tmp):
    assert os.uname().release.startswith("6.1.")
    doctor = buddyvm("doctor")
    assert doctor.returncode == 0 and re.search(r"backing +limited +copy", doctor.stdout)
    assert_refused(buddyvm("serve", "--backing", "move", "--monitor", tmp / "s"), 1,
                   "no UFFDIO_MOVE", "--backing copy")


def test_linux_is_ballooned_and_migrated_and_has_huge_pages(serve):
    pool = serve("--pool", "640M", "--nodes", "2")
    guest = pool.clone("6.1", "--memory", "256M")
    guest.sh("memhold fill kept 48 && memhold fill scratch 96 && memhold free scratch")
    pool.monitor("balloon vm0 144M")
    wait_for(lambda: pool.rss() <= 144 * MIB + OVERHEAD, "the host has the memory")
    pool.monitor("migrate-pages vm0 0 1")
    guest.sh("memhold verify kept")
    wait_for(lambda: pool.huge_rss() == pool.info(guest)["huge"] >= 32 * MIB, "huge pages match")


def test_no_write_is_lost_to_migration_compaction_or_swap(serve):
    swap = f"{os.environ['BUDDYVM_NESTED_DISK']}/swap,size=128M"
    pool = serve("--node", "48M,host=0", "--node", "48M,host=1", "--swap", swap)
    guest = pool.start("--memory", "64M")
    guest.do("balloon on", "stat available 0", "fill 8M 24M 1", "inflate 8M 16M 2")
    guest.start_churn("0 8M")
    for turn in range(6):
        pool.monitor(f"migrate-pages vm0 {turn % 2} {1 - turn % 2}")
        with open(f"/proc/{pool.process.pid}/numa_maps") as maps:
            ours = re.findall(rf" local .*N{1 - turn % 2}=(\d+)", maps.read())
        assert max(map(int, ours)) * 4096 >= 24 * MIB
        pool.monitor("compact")
    pool.start().do("fill 0 96M 2", "verify 0 96M 2")
    assert pool.info(guest)["swapped"] > 0 and pool.peak_rss() <= 96 * MIB + OVERHEAD
    assert guest.stop_churn()["lost"] == 0

    pool.monitor("kill vm1")
    guest.do("verify 8M 24M 1", "deflate 8M 16M 2", "touch 0 32M")
    wait_for(lambda: pool.info(guest)["huge"] >= 32 * MIB, "its blocks are collapsed")
    assert pool.huge_rss() >= 32 * MIB
