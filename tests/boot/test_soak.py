"""Everything at once, from a seed. SOAK_SECONDS and SOAK_SEED choose how long, and what."""

import os
import random
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from driver import Failure, wait_for
from support import EXERCISER

SEED = int(os.environ.get("SOAK_SEED", 1))
SECONDS = int(os.environ.get("SOAK_SECONDS", 40))
CHUNKS, CHUNK_MIB = 8, 6
NAMES = ["a", "b", "c"]
# What a command may answer when others have got there first, or the pool is full.
EXCUSES = re.compile("|".join([
    "no guest is named", r"node \d is full", r"node \d is offline or has no memory",
    "it is offline already", "the CMA area is on node 2, which is offline", "does not fit",
    "is bound to it", "the last node", "is pinned by", "frames are busy",
    "another offline, online or alloc-contig is running", "may only use node",
    "no memory for a block", "failed by injection", "this pool has no store"]))


def replace_by_clone(client, guest):
    snapshot = client.socket.with_name(f"{guest.name}.snap")
    client.monitor(f"save {guest.name} {snapshot}")
    client.monitor(f"kill {guest.name}")
    client.connections.pop().close()
    guest.console = client.exerciser_from(snapshot, "--name", guest.name).console


def exercise(rng, client, guest, ballooning, stop):
    """Keeps a record of what each chunk of its memory holds, and checks it."""
    seeds = {}
    for _ in range(rng.randrange(10, 60)):
        chunk = rng.randrange(CHUNKS)
        area = f"{chunk * CHUNK_MIB}M {CHUNK_MIB}M"
        action = rng.choice(["fill", "fill", "verify", "churn", "disk", "clone"]
                            + ["inflate", "report"] * ballooning)
        if stop.is_set():
            break
        if action == "fill" or chunk not in seeds:
            seeds[chunk] = rng.randrange(4)  # few, so that guests have equal pages
            guest.do(f"fill {area} {seeds[chunk]}")
        elif action == "disk":
            guest.do(f"disk-write 0 {area} 0", f"touch {area}", f"disk-read 0 {area} 0")
        elif action == "clone":
            replace_by_clone(client, guest)
        elif action == "inflate":
            stride = rng.choice([1, 2, 7])
            guest.do(f"inflate {area} {stride}", f"verify {area} {seeds.pop(chunk)}",
                     f"deflate {area} {stride}")
        elif action == "report":
            guest.do(f"report {area}", f"zeros {area}")
            del seeds[chunk]
        elif action == "churn":
            guest.start_churn(area)
            time.sleep(rng.random() / 10)
            if rng.random() < 0.3:
                replace_by_clone(client, guest)
            assert guest.stop_churn()["lost"] == 0
            del seeds[chunk]
        if chunk in seeds:
            guest.do(f"verify {area} {seeds[chunk]}")
    for chunk, seed in seeds.items():
        guest.do(f"verify {chunk * CHUNK_MIB}M {CHUNK_MIB}M {seed}")


def live_and_die(pool, name, stop):
    rng, client, lives = random.Random(f"{SEED}{name}"), pool.another_client(), 0
    disk = pool.socket.with_name(name)
    disk.write_bytes(bytes(CHUNK_MIB << 20))
    while not stop.is_set():
        guest = client.exerciser(EXERCISER, "--name", name, "--memory", "64M", "--disk", str(disk),
                                 "--policy", rng.choice(["local", "preferred:1", "interleave:0-2"]))
        ballooning = rng.random() < 0.7
        if ballooning:
            # It claims to have nothing to spare, so that its record stays true.
            guest.do("balloon on", "stat available 0", "stat free 0")
        exercise(rng, client, guest, ballooning, stop)
        guest.console.send(rng.choice(["exit", "touch 0 all", "churn 0 32M"]))
        try:
            client.monitor(f"kill {name}")
        except Failure as failure:
            assert "no guest is named" in str(failure)
        client.connections.pop().close()
        lives += 1
    client.qmp.close()
    return lives


def meddle(pool, number, stop, done):
    rng, client = random.Random(f"{SEED}{number}"), pool.another_client()
    while not stop.is_set():
        name, node = rng.choice(NAMES), rng.randrange(3)
        for line in rng.choice([
            [f"migrate-pages {name} {node} {rng.randrange(3)}"],
            [f"policy {name} {rng.choice(['local', f'preferred:{node}', 'interleave:0-2'])}"],
            ["compact"], [f"offline {node}", f"online {node}"], [f"online {node}"],
            ["alloc-contig 4M", "free all"], [f"alloc 2 highuser_movable node={node} count=99"],
            [f"set fail_page_alloc.probability {rng.choice([0, 0, 10])}"],
            [f"stop {name}", f"cont {name}"], ["map", "info metrics", f"info guest {name}"],
            [f"reclaim {name}", "info store"],
        ]):
            try:
                client.monitor(line)
                done[number] += 1
            except Failure as failure:
                assert EXCUSES.search(str(failure)), f"{line}: {failure}"
        assert client.monitor("check") == "ok\n"
        time.sleep(rng.random() / 20)
    client.qmp.close()
    return done[number]


def follow_targets(pool, stop):
    """A guest whose balloon the monitor and reclaim take turns to set."""
    rng, client = random.Random(SEED), pool.another_client()
    guest = client.exerciser(EXERCISER, "--name", "follower", "--memory", "64M")
    guest.do("balloon on", "fill 0 8M 1")
    while not stop.is_set():
        guest.do("touch 8M all", "release 8M all", "verify 0 8M 1")
        client.qmp.call("balloon", name="follower", value=rng.choice(["auto", 24 << 20, 64 << 20]))
        time.sleep(rng.random() / 2)
    client.monitor("kill follower")
    client.connections.pop().close()
    client.qmp.close()
    return True


# Only a pool with room for every guest has fault-around.
@pytest.mark.parametrize("options, share", [
    ("--pool 144M --backing move", 0.3), ("--pool 144M --backing copy", 0.3),
    ("--pool 768M --backing move", 0.15), ("--pool 384M --prefault --backing move", 0.15),
    ("--pool 288M --prefault --backing copy", 0.1),
    ("--pool 144M --backing move --dedup --set idle_seconds=1", 0.3),
    ("--pool 144M --backing copy --dedup", 0.15),
], ids=["scarce", "scarce-copy", "roomy", "prefaulted", "prefaulted-copy", "store", "store-copy"])
def test_soak(serve, tmp, options, share):
    pool = serve(*options.split(), "--nodes", "3", "--cma", "8M", "--swap",
                 f"{tmp}/swap,size=512M", "--no-seccomp", wrapper=["setarch", "-R"])
    pool.monitor(f"kill {pool.launch('--kernel', str(EXERCISER))}")
    pool.hold("alloc 0")

    def resources():
        return len(os.listdir(f"/proc/{pool.process.pid}/fd")), len(pool.tasks())

    def has_moved_and_ballooned():
        vmstat = pool.vmstat()
        return (vmstat["pgmigrate_success"] and vmstat["balloon_returned"] and all(done)
                and (share < 0.3 or vmstat["snapshot_in"])
                and ("--dedup" not in options or vmstat["zswpin"]))

    before, stop, done = resources(), threading.Event(), [0, 0]
    with ThreadPoolExecutor(8) as threads:
        jobs = [threads.submit(live_and_die, pool, name, stop) for name in NAMES]
        jobs += [threads.submit(meddle, pool, number, stop, done) for number in range(2)]
        jobs.append(threads.submit(follow_targets, pool, stop))
        for job in jobs:
            job.add_done_callback(lambda _: stop.set())
        try:
            stop.wait(SECONDS * share)
            wait_for(lambda: stop.is_set() or has_moved_and_ballooned(), "it has done its work")
        finally:
            stop.set()
    results = [job.result() for job in jobs]
    print(results, pool.vmstat())
    assert all(results) and has_moved_and_ballooned()

    for line in ("free all", "online 0", "online 1", "online 2"):
        pool.monitor(line)
    wait_for(lambda: all(now <= then for now, then in zip(resources(), before)),
             "every descriptor and thread is gone")
    pool.assert_all_free()
    assert "Sanitizer" not in pool.log()
