"""Clones of Debian's kernels, and what else about snapshots needs a machine of its own."""

import hashlib
import lzma
import os
import re
import socket
import subprocess
import time
from pathlib import Path

import pytest

from driver import GIB, MIB, PATIENCE_S
from support import (BUDDYVM, OVERHEAD, ROOT, CheckedPool, agent_options, buddyvm, kernel, refused,
                     sh)

SCRATCH_DISK = Path(os.environ["BUDDYVM_NESTED_DISK"])
BUSYBOX = kernel("6.1") / "packages/bin/busybox"


def output_of(*arguments):
    result = buddyvm(*arguments)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


@pytest.fixture(autouse=True)
def in_tmp(tmp, monkeypatch):
    monkeypatch.chdir(tmp)


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    """A guest that has been prepared by one command."""
    directory = tmp_path_factory.mktemp("original")
    with CheckedPool(directory / "sock", []) as pool:
        output_of("launch", pool.socket, *agent_options("6.1"), "--agent")
        output_of("exec", pool.socket, "--", "sh", "-c", "echo prepared >/etc/mark")
        pool.monitor(f"save {directory}/snap")
    return directory / "snap"


def test_a_hundred_clones_are_alive_in_1_gib_and_each_runs_a_command(serve, snapshot):
    pool = serve("--pool", "1G")
    names, words = [], []
    for _ in range(100):
        names.append(pool.launch("--from", str(snapshot)))
        words.append(output_of("exec", pool.socket, names[-1], "--", BUSYBOX, "cat", "/etc/mark",
                               "/proc/sys/kernel/random/uuid").split())
    assert {mark for mark, _ in words} == {"prepared"} and len({id for _, id in words}) == 100
    assert [guest["state"] for guest in pool.guests().values()] == ["running"] * 100
    assert pool.peak_rss() <= GIB + OVERHEAD + 100 * MIB
    for name in names:
        pool.monitor(f"kill {name}")
    pool.assert_all_free()


def test_a_clone_knows_the_time_and_has_its_own_share(snapshot, tmp):
    before = time.time()
    seconds = output_of("run", "--from", snapshot, "--", "sh", "-c", "echo data >out; date +%s")
    assert before - 1 <= int(seconds) <= time.time() and (tmp / "out").read_text() == "data\n"


def test_a_guest_is_not_saved_while_it_has_a_clients_shares(serve, snapshot, tmp):
    pool = serve()
    assert output_of("launch", pool.socket, "--from", snapshot) == "vm0\n"
    client = subprocess.Popen([BUDDYVM, "exec", pool.socket, "--", "sh", "-c",
                               "mkfifo /run/go; echo; read x; { read x </run/go; } &"],
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    client.stdout.readline()
    with refused("a command is running"):
        pool.monitor("save snap")
    client.communicate(timeout=PATIENCE_S)
    with refused("left running"):
        pool.monitor("save snap")
    output_of("exec", pool.socket, "--", "sh", "-c", "echo >/run/go")
    pool.monitor("save snap")


def test_a_clone_of_a_clone_has_its_cpus_nodes_balloon_disk_and_network_on_pci(serve, tmp):
    (tmp / "disk").write_bytes(bytes(MIB))
    pool = serve("--pool", "768M", "--nodes", "2", "--dedup")
    output_of("launch", pool.socket, *agent_options("6.12"), "--agent", "--transport", "pci",
              "--guest-node", "128M,cpus=0", "--guest-node", "128M,cpus=1", "--net", "user",
              "--disk", "disk,temp")
    output_of("exec", pool.socket, "--", "dd", "of=/dev/vda", "if=/etc/passwd", "status=none")
    pool.monitor("balloon 232M")
    for _ in range(2):
        pool.monitor("reclaim")
        pool.monitor("save snap")
        pool.monitor("kill")
        output_of("launch", pool.socket, "--from", "snap")
    assert pool.guests()["vm0"]["ballooned"] == 24 * MIB
    pool.monitor("balloon 256M")
    with socket.create_server(("127.0.0.1", 0)) as server:
        output = output_of(
            "launch", pool.socket, "--from", "snap", "--", BUSYBOX, "sh", "-c",
            "taskset 2 cat /sys/devices/system/node/online; dmesg | grep -c 'machine fork'; "
            f"dd if=/dev/vda count=1 iflag=direct status=none | head -c 5; "
            f"nc 10.0.2.2 {server.getsockname()[1]} -e echo hello")
        assert server.accept()[0].recv(9) == b"hello\n"
    assert output == "0-1\n2\nroot:"


def test_a_guest_without_an_agent_keeps_its_work_and_the_time_and_drgn_reads_its_dump(serve, tmp):
    pool = serve()
    guest = pool.boot("6.1", "--cpus", "2")
    guest.sh("memhold fill kept 8")
    behind = time.time() - int(guest.sh("date +%s"))
    guest.start("yes | head -c 3000000 | md5sum")
    pool.monitor("save snap")
    pool.monitor("kill")
    sh(f"date -s @{time.time() + 86400}")  # the nested machine's own clock
    guest = pool.linux_from(tmp / "snap")
    assert guest.finish().split()[0] == hashlib.md5(b"y\n" * 1500000).hexdigest()
    assert abs(time.time() - int(guest.sh("date +%s")) - behind) < PATIENCE_S
    guest.sh("memhold verify kept && ! dmesg | grep -E 'lockup|stall|BUG'")

    pool.monitor("dump core")
    notes = (tmp / "core").open("rb").read(MIB)
    name = int(re.search(rb"SYMBOL\(init_uts_ns\)=(\w+)", notes)[1], 16)
    found = sh("/usr/bin/python3 -c 'import drgn; program = drgn.Program(); "
               f"program.set_core_dump(\"core\"); print(program.read({name}, 200))'")
    assert b"Linux" in found and guest.sh("uname -r").encode() in found


def test_a_full_disk_loses_neither_the_guest_nor_the_older_snapshot(serve):
    pool = serve()
    guest = pool.start()
    pool.monitor(f"save {SCRATCH_DISK}/snap")
    guest.do("fill 0 40M 1")
    with refused("No space left"):
        pool.monitor(f"save {SCRATCH_DISK}/snap")
    guest.do("verify 0 40M 1")
    pool.exerciser_from(SCRATCH_DISK / "snap").do("zeros 0 1M")
    assert sorted(os.listdir(SCRATCH_DISK)) == ["lost+found", "snap"]


def test_a_snapshot_of_format_1_opens_whole(serve, tmp):
    """It was launched with `--guest-node 4M,cpus=0 --guest-node 4M,cpus=1 --disk disk,temp`, did
    `balloon on; fill 0 32K 1; disk-write 0 0 16K 8; inflate 1M 1M`, and was stopped with the line
    `verify 0 32K 1` waiting."""
    (tmp / "snap").write_bytes(lzma.decompress(
        (ROOT / "tests/boot/exerciser-v1.snap.xz").read_bytes()))
    (tmp / "disk").write_bytes(b"disk".ljust(64 * 1024, b"\0"))
    pool = serve()
    guest = pool.exerciser_from(tmp / "snap", "--disk", "disk,temp")
    assert guest.answer()["pages"] == 8
    info = pool.qmp.call("query-guest")
    assert [node["cpus"] for node in info["nodes"]] == ["0", "1"] and info["ballooned"] == MIB
    guest.do("touch 0 32K", "disk-read 0 0 16K 8", "verify 0 16K 1", "deflate 1M 1M", "zeros 1M 1M")
    assert pool.info(guest)["ballooned"] == 0
    pool.monitor("save again")  # which reads every page
