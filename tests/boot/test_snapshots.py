"""save, --from and dump, with the exerciser."""

import ctypes
import json
import os
import re
import select
import shutil
import socket
import struct
import subprocess

import pytest

from driver import MIB, PAGE, PATIENCE_S, wait_for
from support import EXERCISER, assert_refused, buddyvm, refused


def saved_guest(pool, path, *commands, options=("--memory", "64M")):
    guest = pool.start(*options)
    guest.do(*commands)
    pool.monitor(f"save {guest.name} {path}")
    pool.monitor(f"kill {guest.name}")
    return path


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset, os.SEEK_SET if offset >= 0 else os.SEEK_END)
        byte = file.read(1)[0]
        file.seek(-1, os.SEEK_CUR)
        file.write(bytes([byte ^ 4]))


@pytest.mark.parametrize("backing, other", [("move", "copy"), ("copy", "move")])
def test_pages_in_every_state_reach_a_clone_in_another_pool(serve, tmp, backing, other):
    pool = serve("--pool", "48M", "--backing", backing, "--compress", "--swap",
                 f"{tmp}/swap,size=64M")
    guest = pool.start("--guest-node", "48M,cpus=0", "--guest-node", "48M,cpus=1")
    guest.do("balloon on", "stat available 0", "stat free 0", "touch 0 8M")
    pool.monitor("reclaim")
    guest.do("fill 8M 56M 1", "inflate 8M 8M 2")
    before = pool.info(guest)
    assert all(before[key] for key in ("resident", "ballooned", "stored", "swapped"))
    result = pool.cli("save", "vm0", "my  file", cwd=tmp)
    assert result.stdout.startswith(f"wrote {tmp}/my  file, ")
    assert (status := (tmp / "my  file").stat()).st_mode & 0o777 == 0o600
    assert 60 * MIB < status.st_size < 62 * MIB
    guest.do("verify 8M 56M 1", "fill 16M 1M 2")

    elsewhere = serve("--pool", "192M", "--nodes", "3", "--backing", other)
    clone = elsewhere.exerciser_from(tmp / "my  file", "--guest-node", "48M,node=2",
                                     "--guest-node", "48M,node=0")
    info = elsewhere.info(clone)
    assert info["ballooned"] == 4 * MIB and info["resident"] < 5 * MIB < 55 * MIB < info["saved"]
    clone.do("verify 8M 56M 1", "zeros 64M 8M", "deflate 8M 8M 2", "zeros 8M 8M 2")
    info = elsewhere.info(clone)
    assert info["huge"] > 32 * MIB and not info["ballooned"] and not info["resident_by_node"][1]
    assert elsewhere.rss() > 56 * MIB
    assert bytes.fromhex(elsewhere.qmp.call("xp", address=guest.base + PAGE, count=8)["data"]) == (
        struct.pack("<Q", 2))
    elsewhere.monitor("kill")
    elsewhere.assert_all_free()


def test_a_guest_that_keeps_writing_loses_nothing_in_a_chain_of_twenty(serve, tmp):
    pools = [serve("--pool", "64M", "--backing", backing) for backing in ("move", "copy")]
    guest = pools[0].start("--memory", "32M", "--cpus", "2")
    guest.do("balloon on", "fill 8M 2M 5")
    guest.start_churn("0 4M")
    for link in range(20):
        pools[link % 2].monitor(f"save {tmp}/snap")
        pools[link % 2].monitor("kill")
        pool = pools[1 - link % 2]
        guest = pool.exerciser_from(tmp / "snap")
        wait_for(lambda: pool.info(guest)["saved"] < 4 * MIB, "it has written to half its pages")
    assert guest.stop_churn()["lost"] == 0
    guest.do("verify 8M 2M 5")
    assert sorted(os.listdir(tmp)) == ["pool0.log", "pool0.sock", "pool1.log", "pool1.sock", "snap"]


def test_a_guest_is_saved_between_any_two_bytes_of_its_output(serve, tmp):
    """A port access that KVM had not completed would be made twice."""
    pool = serve()
    guest = pool.start("--memory", "16M")
    guest.console.send("spew 20000")
    expected = guest.console.expect(r"\A(.*)ok spew[^\n]*\n")[1]
    guest.console.send("spew 20000")
    output = ""
    for _ in range(8):
        pool.monitor("stop")
        pool.monitor(f"save {tmp}/snap")
        assert pool.info(guest)["state"] == "paused"
        pool.monitor("kill")
        while select.select([guest.console.read_fd], [], [], PATIENCE_S)[0] and (
                data := os.read(guest.console.read_fd, 1 << 16)):
            guest.console.unread += data
        output += guest.console.unread.decode("latin-1")
        guest = pool.exerciser_from(tmp / "snap")
    guest.console.unread = output.encode("latin-1") + guest.console.unread
    assert guest.console.expect(r"\A(.*)ok spew")[1] == expected


@pytest.mark.parametrize("command", ["fill 8M 64M 2", "disk-read 0 8M 64M 0"])
def test_a_guest_that_is_paused_for_memory_is_saved_and_goes_on_elsewhere(serve, tmp, command):
    (tmp / "disk").write_bytes(bytes(64 * MIB))
    roomy = serve("--pool", "192M")
    roomy.start("--memory", "80M", "--disk", tmp / "disk").do(
        "fill 8M 64M 2", "disk-write 0 8M 64M 0")
    roomy.monitor("kill")
    pool = serve("--pool", "32M")
    guest = pool.start("--memory", "80M", "--disk", f"{tmp}/disk,ro")
    guest.do("fill 0 8M 1")
    guest.console.send(command)
    pool.qmp.event("STOP")
    pool.monitor(f"save {tmp}/snap")
    wait_for(lambda: pool.info(guest).get("reason") == "out of memory", "it is paused as before")
    clone = roomy.exerciser_from(tmp / "snap")
    clone.answer()
    clone.do("verify 0 8M 1", "verify 8M 64M 2")


def test_clones_share_a_pool_that_has_neither_store_nor_swap_until_they_write(serve, tmp):
    snapshot = saved_guest(serve(), tmp / "snap", "fill 0 40M 1")
    pool = serve("--pool", "32M")
    clones = [pool.exerciser_from(snapshot) for _ in range(3)]
    for seed, clone in enumerate(clones):
        clone.do(f"fill 0 2M {seed + 2}", "verify 2M 38M 1")
    for seed, clone in enumerate(clones):
        clone.do(f"verify 0 2M {seed + 2}")
    assert pool.vmstat()["snapshot_drop"] * PAGE > 80 * MIB and not pool.vmstat()["oom_pause"]
    clones[0].console.send("fill 0 40M 9")
    pool.qmp.event("OUT_OF_MEMORY")
    assert_refused(buddyvm("launch", pool.socket, "--from", snapshot, "--populate"), 1, "needs")


def test_the_pages_that_one_clone_touched_are_fetched_ahead_for_the_next(serve, tmp):
    pool = serve()
    snapshot = saved_guest(pool, tmp / "snap", "fill 0 16M 1", "balloon on", "inflate 20M 4M 2")
    faults = []
    for _ in range(2):
        before = pool.vmstat()["pgfault"]
        pool.exerciser_from(snapshot).do("verify 0 16M 1 16")
        faults.append(pool.vmstat()["pgfault"] - before)
    assert faults[0] > 256 > 16 > faults[1] and pool.vmstat()["snapshot_ahead"] > 256
    populated = pool.info(pool.exerciser_from(snapshot, "--populate"))
    assert (populated["resident"], populated["ballooned"]) == (62 * MIB, 2 * MIB)
    pinned = pool.exerciser_from(snapshot, "--pin")
    assert (pool.info(pinned)["resident"], pool.info(pinned)["saved"]) == (64 * MIB, 0)
    pinned.do("verify 0 16M 1")


def test_run_starts_from_a_snapshot_with_the_input_that_was_waiting(serve, tmp):
    pool = serve()
    guest = pool.start("--memory", "32M")
    guest.do("fill 0 4M 1")
    pool.monitor("stop")
    guest.console.send("verify 0 4M 1")
    wait_for(lambda: pool.monitor(f"save {tmp}/snap") and b"verify 0 4M 1\n" in (
        tmp / "snap").read_bytes()[-5000:], "the line has reached the port")
    result = buddyvm("run", "--from", "snap", stdin=b"exit\n", cwd=tmp)
    assert result.returncode == 0 and re.search("ok verify pages=1024 bad=0", result.stdout)


def test_disks_are_private_or_unchanged(serve, tmp):
    for name in "temp", "kept":
        (tmp / name).write_bytes(name.encode().ljust(2 * MIB, b"\0"))
    pool = serve()
    snapshot = saved_guest(pool, tmp / "snap", "fill 0 1M 1", "disk-write 0 0 1M 512",
                           "disk-write 1 0 1M 0",
                           options=["--disk", f"{tmp}/temp,temp", "--disk", tmp / "kept"])
    private = ["--disk", f"{tmp}/temp,temp", "--disk", f"{tmp}/kept,temp"]
    clones = [pool.exerciser_from(snapshot, *private) for _ in range(2)]
    clones[0].do("fill 0 1M 2", "disk-write 0 0 1M 512", "disk-write 1 0 1M 0")
    for disk, sector in (0, 512), (1, 0):
        for seed, clone in zip([2, 1], clones):
            clone.do("touch 0 1M", f"disk-read {disk} 0 1M {sector}", f"verify 0 1M {seed}")
    with refused("in use and locked"):
        pool.launch("--from", str(snapshot))
    for clone in clones:
        pool.monitor(f"kill {clone.name}")

    (tmp / "moved").mkdir()
    shutil.copy(snapshot, tmp / "moved")
    with refused("writable disk .*kept is not beside it"):
        pool.launch("--from", f"{tmp}/moved/snap")
    shutil.copy(tmp / "kept", tmp / "moved")
    pool.exerciser_from(tmp / "moved/snap").do("disk-write 1 0 4K 3000")
    pool.monitor("kill")
    with refused("moved/kept has changed since"):
        pool.launch("--from", f"{tmp}/moved/snap")
    flip(tmp / "temp", MIB + 1)
    with refused("temp has changed since"):
        pool.launch("--from", str(snapshot))


def test_an_option_may_only_agree_with_the_snapshot(serve, tmp):
    pool = serve()
    snapshot = saved_guest(pool, tmp / "snap", "touch 0 4K")
    for options, word in [
            ("--memory 32M", "64 MiB"), ("--cpus 2", "has 1"), ("--kernel k", "boots"),
            ("--transport pci", "mmio"), ("--guest-node 64M", "no nodes"), ("--agent", "no agent"),
            ("--disk d", "0 disks"), ("--net user", "0 cards"), ("--on-reset restart", "boots"),
            ("--min-memory 1G", "exceeds")]:
        result = buddyvm("launch", pool.socket, "--from", snapshot, *options.split())
        assert_refused(result, 2, word)
    assert_refused(buddyvm("run", "--from", snapshot, "--", "true"), 125, "no agent")
    assert buddyvm("launch", pool.socket, "--from", snapshot, "--memory", "64M").stdout == "vm0\n"


def test_a_bad_file_is_refused_with_the_cause(serve, tmp):
    pool = serve()
    good = saved_guest(pool, tmp / "good", "fill 0 4M 1").read_bytes()
    bad = tmp / "bad"
    for content, offset, cause in [
            (b"", None, "empty"), (b"text" * 2000, None, "not a snapshot"),
            (good[:100], None, "cut short"), (good[:-1], None, "cut short"),
            (good, 16, "version 5"), (good, 1000, "damaged"), (good, -1, "damaged"),
            (good, -9000, "damaged")]:
        bad.write_bytes(content)
        if offset:
            flip(bad, offset)
        assert_refused(buddyvm("launch", pool.socket, "--from", bad), 1, cause, str(bad))
    assert_refused(buddyvm("run", "--from", tmp), 1, "directory")
    # Among them the pages that KVM touches as the launch restores it.
    state_offset = struct.unpack_from("<Q", good, 32)[0]
    bad.write_bytes(good[:PAGE] + bytes(state_offset - PAGE) + good[state_offset:])
    assert_refused(buddyvm("launch", pool.socket, "--from", bad), 1, "damaged")
    assert not pool.guests()


@pytest.mark.parametrize("cause", ["damaged", "changed while in use", "cut short while in use"])
def test_a_clone_ends_rather_than_run_on_wrong_bytes(serve, tmp, cause):
    pool = serve()
    snapshot = saved_guest(pool, tmp / "snap", "fill 0 8M 1")
    pool.qmp.events.clear()
    if cause == "damaged":
        flip(snapshot, 6 * MIB)
    clone = pool.exerciser_from(snapshot)
    clone.do("verify 0 4K 1")
    if cause.startswith("changed"):
        flip(snapshot, 6 * MIB)
    elif cause.startswith("cut"):
        os.truncate(snapshot, 6 * MIB)
    with refused(cause):
        pool.monitor(f"save {tmp}/other")
    with refused("no .* came"):
        clone.do("verify 0 8M 1")
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "host-error" and cause in pool.log()
    pool.assert_all_free()


def test_a_snapshot_from_another_vendor_s_cpu_is_refused(serve, tmp):
    def checksum(data, seed):
        xxh64 = ctypes.CDLL("libxxhash.so.0").XXH64
        xxh64.restype = ctypes.c_uint64
        xxh64.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64]
        return xxh64(bytes(data), len(data), seed)

    pool = serve()
    saved_guest(pool, tmp / "snap", "touch 0 4K")
    data = bytearray((tmp / "snap").read_bytes())
    seed, state = struct.unpack_from("<QQ", data, 24)
    data[state:] = re.sub(b"Auth|Genu|Hygo", b"Else", data[state:], count=1)
    struct.pack_into("<Q", data, 48, checksum(data[state:], seed))
    struct.pack_into("<Q", data, 4088, checksum(data[:4088], 0))
    (tmp / "other").write_bytes(data)
    assert_refused(buddyvm("launch", pool.socket, "--from", tmp / "other"), 1, "for another CPU",
                   "another vendor")


def test_a_damaged_page_does_not_reach_a_disk(serve, tmp):
    (tmp / "disk").write_bytes(bytes(8 * MIB))
    pool = serve()
    flip(saved_guest(pool, tmp / "snap", "fill 0 8M 1", options=["--disk", tmp / "disk"]), 6 * MIB)
    with refused("no .* came"):
        pool.exerciser_from(tmp / "snap").do("disk-write 0 0 8M 0")
    assert "is damaged" in pool.log() and (tmp / "disk").read_bytes()[-MIB:] == bytes(MIB)


def test_a_save_that_fails_loses_neither_the_guest_nor_the_older_file(serve, tmp):
    pool = serve(wrapper=["prlimit", f"--fsize={100 * MIB}"])
    (tmp / "disk").write_bytes(bytes(PAGE))
    snapshot = saved_guest(pool, tmp / "snap", "fill 0 4M 1", options=["--memory", "256M"])
    older, names = snapshot.read_bytes(), os.listdir(tmp)
    guest = pool.exerciser_from(snapshot)
    other = pool.start("--disk", f"{tmp}/disk,ro")
    guest.do("touch 4M 160M")
    for path, cause in [(snapshot, "File too large"), (tmp, "a directory"),
                        (tmp / "absent/snap", "No such file"), (tmp / "disk", "in use")]:
        with refused(cause):
            pool.monitor(f"save vm0 {path}")
    with refused("kernel, initrd or disk"):
        pool.monitor(f"dump {other.name} {tmp}/disk")
    pool.qmp.socket.sendall(json.dumps(
        {"execute": "save", "arguments": {"name": "vm0", "file": str(snapshot)}}).encode() + b"\3")
    assert "interrupted" in pool.qmp.reply()["error"]["desc"]
    assert snapshot.read_bytes() == older and os.listdir(tmp) == names
    # The clone keeps the file that it has open.
    pool.monitor(f"save {other.name} {snapshot}")
    guest.do("verify 0 4M 1")


def test_a_long_save_shows_progress_and_ends_with_its_guest(serve, tmp):
    pool = serve()
    # The save waits for a command to end, and this one's client stays.
    agent, _client = socket.socketpair()
    with open(EXERCISER, "rb") as initrd:
        pool.qmp.send({"execute": "launch", "arguments": {
            "options": ["--kernel", str(EXERCISER), "--agent"], "descriptors": ["initrd", "agent"]
        }}, [initrd.fileno(), agent.fileno()])
    assert pool.qmp.reply()["return"]["name"] == "vm0"
    watcher = pool.connect()
    watcher.call("watch-progress")
    watcher.send({"execute": "save", "arguments": {"file": str(tmp / "snap")}})
    assert watcher.event("PROGRESS")["data"] == {"done": 0, "total": 1}
    pool.monitor("kill")
    assert "has ended" in watcher.reply()["error"]["desc"] and not (tmp / "snap").exists()


def test_gdb_finds_bytes_and_registers_in_a_dump(serve, tmp):
    pool = serve()
    guest = pool.start("--memory", "3200M", "--cpus", "2")
    guest.do("touch 0 8K", "touch 3100M 4K")
    assert pool.qmp.call("dump-guest-memory", paging=False, protocol=f"file:{tmp}/core") == {}
    high = guest.base + 3100 * MIB + 1024 * MIB
    output = subprocess.run(
        ["gdb", "-batch", "-nx", "-c", tmp / "core", "-ex", f"x/gd {guest.base + PAGE}",
         "-ex", f"x/gd {high}", "-ex", "info threads", "-ex", "p $rip"],
        capture_output=True, text=True, check=True).stdout
    assert re.findall(r"^0x\w+:\s+(\d+)$", output, re.M) == ["2", str(3100 * MIB // PAGE + 1)]
    assert "LWP 2" in output and MIB <= int(output.split()[-1], 16) < guest.base
    assert (tmp / "core").stat().st_mode & 0o777 == 0o600
    assert (tmp / "core").stat().st_blocks * 512 < 8 * MIB
    guest.do("zeros 8K 1M")
