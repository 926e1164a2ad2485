"""Three of Debian's kernels on a pool too small for them all, with nobody at the monitor."""

import pytest

from driver import MIB, PAGE
from support import OVERHEAD, assert_no_oom_kill


@pytest.mark.parametrize("reporting", [1, 0], ids=["as-they-come", "by-balloon-alone"])
def test_three_guests_take_turns(serve, reporting):
    pool = serve("--pool", "640M", "--set", f"free_page_reporting={reporting}")
    guests = [pool.clone(version, "--memory", "384M") for version in ("6.1", "6.12", "6.1")]
    for seed, guest in enumerate(guests * 2):
        guest.sh(f"memhold fill a 240 {seed} && memhold verify a && memhold free a")
    vmstat = pool.vmstat()
    assert vmstat["oom_pause"] == 0
    assert vmstat["balloon_returned"] * PAGE > 128 * MIB
    assert bool(vmstat["balloon_reported"]) == bool(reporting)
    assert pool.peak_rss() <= 640 * MIB + OVERHEAD
    for guest in guests:
        assert_no_oom_kill(guest)
