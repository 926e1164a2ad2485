"""A guest that attacks its devices, beside one that minds its own business."""

import re
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from driver import MIB, PATIENCE_S, wait_for
from support import EXERCISER, OVERHEAD

# The counts of the exerciser's answer that each attack must end in.
OUTCOMES = {
    "loop": ["needs_reset"],
    "range": ["needs_reset"],
    "pages": ["tolerated"],
    "stats": ["tolerated"],
    "reset": ["tolerated", "needs_reset"],
    "flood": ["tolerated"],
    "registers": ["tolerated", "needs_reset"],
    "disk": ["needs_reset", "errors"],
    "frames": ["tolerated"],
    "receive loop": ["needs_reset"],
    "receive range": ["needs_reset"],
    "receive frames": ["errors"],
    "receive reset": ["tolerated", "needs_reset"],
    "receive flood": ["tolerated"],
}

# More than all the attacks on the receive queue can take.
NR_FRAMES = 8000
# Broadcasts, of the EtherType that is set aside for experiments.
SEND_FRAMES = f"""
import socket
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
    wire.bind(("tap0", 0))
    for _ in range({NR_FRAMES}):
        wire.send(bytes.fromhex("ffffffffffff 020000000001 88b5").ljust(60))
"""


def in_network_of(pool, *command):
    subprocess.run(["nsenter", f"--target={pool.process.pid}", "--user", "--net",
                    "--preserve-credentials", *command], check=True, timeout=PATIENCE_S)


def tap_counts(pool):
    """The frames that the guest has sent, whether good, bad or dropped, and that it has taken."""
    row = re.search(r"tap0:(.*)", Path(f"/proc/{pool.process.pid}/net/dev").read_text())[1]
    columns = [int(column) for column in row.split()]
    return {"sent": sum(columns[1:4]), "taken": columns[9]}


def test_a_bystander_keeps_its_data_and_its_progress(serve, tmp):
    (tmp / "disk").write_bytes(bytes(4 * MIB))
    pool = serve("--pool", "256M", wrapper=["unshare", "--map-root-user", "--net"])
    bystander = pool.start("--memory", "96M")
    bystander.do("balloon on", "fill 16M 64M 1")
    bystander.start_churn("0 16M")
    in_network_of(pool, "ip", "tuntap", "add", "tap0", "mode", "tap")
    hostile = pool.start("--memory", "128M", "--disk", f"{tmp}/disk,direct", "--net", "tap=tap0")
    # Brought up after the guest has opened it, the tap queues frames at once.
    in_network_of(pool, "ip", "link", "set", "tap0", "txqueuelen", str(2 * NR_FRAMES), "up")
    in_network_of(pool, sys.executable, "-c", SEND_FRAMES)

    def generation():
        return pool.monitor(f"xp {bystander.name} {bystander.base} 8")

    for attack, outcomes in OUTCOMES.items():
        before, taken = generation(), tap_counts(pool)["taken"]
        answer = hostile.do(f"hostile {attack}")
        assert sum(answer[outcome] for outcome in outcomes) == answer["attacks"] > 0, attack
        assert tap_counts(pool)["sent"] == 0, attack
        if attack == "receive flood":
            assert tap_counts(pool)["taken"] >= taken + answer["attacks"]
        assert pool.monitor("check") == "ok\n"
        wait_for(lambda: generation() != before, "the bystander has gone on")

    assert bystander.stop_churn()["lost"] == 0
    bystander.do("verify 16M 64M 1")
    complaints = Counter(line.partition(" needs a reset")[0].split()[-1]
                         for line in pool.log().splitlines())
    assert complaints == {f"virtio-{name}": 3 for name in ("balloon", "rng", "blk", "net")}
    assert pool.peak_rss() <= 256 * MIB + OVERHEAD
    hostile.do("balloon on", "fill 0 8M 2", "inflate 0 4M", "verify 0 8M 2")


def test_false_statistics_squeeze_only_the_liar(serve, tmp):
    pool = serve("--pool", "320M", "--swap", f"{tmp}/swap,size=256M")
    liar = pool.start()
    liar.do("balloon on", "fill 0 all 1", "stat available 0xffffffffffffffff", "stat free 1000G")
    wait_for(lambda: pool.balloon(liar)["stats"]["free_memory"] > 320 * MIB,
             "the pool has the lie")
    honest = pool.start()
    begun = time.monotonic()
    honest.do("fill 0 128M 2", "verify 0 128M 2")
    # However slow this machine is: a quarter of a second, and a twentieth of the time since.
    assert 0 < pool.vmstat()["balloon_wait_ms"] <= 250 + (time.monotonic() - begun) * 50
    liar.do("verify 0 all 1")
    assert pool.vmstat()["oom_pause"] == 0


def test_filters_are_on_by_default_and_doubled_on_vcpu_and_device_threads(serve):
    def filters(pool):
        pool.start().do("balloon on", "entropy 4096")
        return {(task / "comm").read_text().strip():
                int(re.search(r"Seccomp_filters:\s+(\d+)", (task / "status").read_text())[1])
                for task in pool.tasks()}

    off, on = filters(serve("--no-seccomp")), filters(serve())
    added = {name: on[name] - off[name] for name in on if not name.startswith("kvm-")}
    assert added == {name: 2 if name in ("vcpu0", "balloon", "rng") else 1 for name in added}
    assert added.keys() >= {"vcpu0", "balloon", "rng", "fault", "client", "reclaim"}


def test_restarting_does_not_let_a_guest_grow_the_log(serve):
    pool = serve()
    pool.launch("--kernel", str(EXERCISER), "--on-reset", "restart",
                "--append", "hostile loop 3; exit")
    for _ in range(8):
        pool.qmp.event("RESET")
    lines = pool.log().splitlines()
    assert len(lines) == 32 and lines[-1].endswith("(no more will be logged)")
