"""Blocks that are backed before the guest touches them."""

import pytest

from driver import MIB

MOST_AHEAD = 14 * MIB


@pytest.mark.parametrize("options", [[], ["--prefault"]], ids=["on-demand", "prefault"])
def test_faults_in_order_bring_a_few_more_blocks_and_reports_change_nothing(serve, options):
    pool = serve("--pool", "512M", *options)
    guest = pool.start("--memory", "400M")
    before, faults = pool.info(guest)["resident"], pool.vmstat()["pgfault"]
    assert before <= guest.base
    guest.do("fill 0 256M 1")
    pool.monitor("stop")
    huge_rss, resident = pool.huge_rss(), pool.info(guest)["resident"]
    assert 256 * MIB <= resident - before <= 256 * MIB + MOST_AHEAD + guest.base
    assert pool.vmstat()["pgfault"] - faults < 128 / 2

    for line in ("info guest", "info buddyinfo", "info metrics", "map", "check"):
        pool.monitor(line)
    assert (pool.huge_rss(), pool.info(guest)["resident"]) == (huge_rss, resident)
    pool.monitor("cont")
    guest.do("verify 0 256M 1", "zeros 256M 32M")


def test_an_overcommitted_pool_backs_only_what_is_touched(serve):
    pool = serve("--pool", "256M")
    guest = pool.start("--memory", "1G")
    guest.do("touch 0 2M")
    before = pool.info(guest)["resident"]
    guest.do("touch 2M 122M")
    assert pool.info(guest)["resident"] - before == 122 * MIB
