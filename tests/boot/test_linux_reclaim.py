"""Overcommit with Debian's unmodified kernels. Nobody sets a balloon unless the test says so."""

import itertools

from driver import MIB, PAGE, wait_for
from support import assert_no_oom_kill


def test_freed_memory_comes_back_and_a_squeezed_guest_can_still_grow(serve):
    pool = serve()
    guest = pool.clone("6.12", "--memory", "512M")
    guest.sh("memhold fill a 256")
    full = pool.info(guest)["resident"]
    guest.sh("memhold free a")
    wait_for(lambda: pool.info(guest)["resident"] < full - 160 * MIB, "most is back in the pool")
    pool.wait_until_host_agrees()

    pool.monitor("balloon vm0 128M")
    inflated = pool.vmstat()["balloon_inflate"]
    guest.sh("memhold fill a 256 && memhold verify a")
    assert_no_oom_kill(guest)
    assert pool.balloon(guest)["target"] > 256 * MIB
    assert (pool.vmstat()["balloon_inflate"] - inflated) * PAGE < 32 * MIB


def test_a_guest_is_squeezed_backed_off_from_when_it_thrashes_and_grows_back(serve, tmp):
    with open(tmp / "disk", "wb") as disk:
        disk.truncate(96 * MIB)
    # So much headroom that reclaim is at work long before anybody has to wait.
    pool = serve("--pool", "400M", "--set", "reclaim_headroom_percent=25")
    guest = pool.clone("6.1", "--disk", f"{tmp}/disk,ro")
    guest.sh("exec 3</dev/vda; cat /dev/vda >/dev/null")
    cached = pool.info(guest)["resident"]

    neighbour = pool.start("--memory", "1G")
    neighbour.do("touch 0 160M")
    fresh_blocks = itertools.count(160, 2)

    def squeezed():
        """The pool counts as short only while guests keep faulting. So the neighbour goes on
        growing, slowly, or else a small guest comes and goes."""
        if pool.meminfo()["MemFree"] > 64 * MIB:
            neighbour.do(f"touch {next(fresh_blocks)}M 4K")
        else:
            passing = pool.start("--memory", "16M")
            passing.do("touch 0 4K")
            pool.monitor(f"kill {passing.name}")
            pool.connections.pop().close()
        return pool.info(guest)["resident"] < cached - 48 * MIB

    wait_for(squeezed, "half of its cache is taken")
    guest.sh("memhold reread file /dev/vda")
    wait_for(lambda: pool.balloon(guest)["stats"]["major_faults"] >= 8, "it thrashes")
    wait_for(lambda: pool.vmstat()["balloon_backoff"], "reclaim backs off")
    guest.sh("memhold free file")
    assert_no_oom_kill(guest)

    pool.monitor(f"kill {neighbour.name}")
    wait_for(lambda: pool.info(guest)["ballooned"] == 0, "it has grown back unprompted")
    guest.sh("memhold fill a 160 && memhold verify a")
