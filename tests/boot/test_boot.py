"""Loading and starting guests, and their serial ports."""

import fcntl
import gzip
import os
import random
import re
import subprocess
import threading
import zlib

import pytest

import images
from driver import GIB, KIB, MIB, PATIENCE_S, wait_for
from support import BUDDYVM, EXERCISER, assert_refused, buddyvm, kernel, refused, run_exerciser


@pytest.mark.parametrize("name, content, said", [
    ("vmlinux", images.bzimage(64), "entry64\n"),
    ("kernel.elf", images.bzimage(32), "entry32\n"),
    ("bzImage", images.elf(), "pvh\n"),
], ids=["bzimage64", "bzimage32", "pvh"])
def test_a_kernel_is_judged_by_its_content(tmp, name, content, said):
    (tmp / name).write_bytes(content)
    result = buddyvm("run", "--kernel", name, cwd=tmp)
    assert (result.returncode, result.stdout, result.stderr) == (0, said, "")


BAD_KERNELS = {
    "without a PVH note": images.elf(pvh=False),
    "another architecture": images.elf(machine=183),
    "ELF file is truncated": images.elf()[:-5],
    "gzip-compressed": gzip.compress(images.bzimage()),
    "is empty": b"",
    "bzImage is truncated": images.bzimage()[:3000],
    "boot protocol is 2.04": images.bzimage(version=0x204),
    "neither a bzImage nor": b"#!/bin/sh\n",
}


@pytest.mark.parametrize("problem", BAD_KERNELS)
def test_a_bad_kernel_is_refused_with_its_real_problem(tmp, problem):
    (tmp / "vmlinuz").write_bytes(BAD_KERNELS[problem])
    assert_refused(buddyvm("run", "--kernel", tmp / "vmlinuz"), 1, "vmlinuz", problem)


def test_what_is_no_file_is_refused(tmp):
    os.mkfifo(tmp / "fifo")
    assert_refused(buddyvm("run", "--kernel", tmp), 1, "is a directory")
    assert_refused(buddyvm("run", "--kernel", tmp / "fifo"), 1, "pipe")
    assert_refused(buddyvm("run", "--kernel", tmp / "none"), 1, "No such file")
    assert_refused(run_exerciser("exit", "--initrd", tmp), 1, "is a directory")


def test_a_truncated_debian_kernel_is_refused(tmp):
    (tmp / "cut").write_bytes((kernel("6.1") / "vmlinuz").read_bytes()[:5 * MIB])
    assert_refused(buddyvm("run", "--kernel", tmp / "cut"), 1, "truncated")


def test_linux_is_started_only_on_a_kvm_that_can_run_it(tmp):
    (tmp / "linux").write_bytes(images.bzimage(linux=True))
    result = buddyvm("run", "--kernel", tmp / "linux")
    with open("/proc/cpuinfo") as cpuinfo:
        if re.search(r"\b(vmx|svm)\b", cpuinfo.read()):
            assert result.stdout == "entry64\n"
        else:
            assert_refused(result, 1, "cannot run stock Linux", "tools/nested")


def test_a_large_initrd_arrives_intact_in_a_small_guest(tmp):
    content = random.Random(1).randbytes(25 * MIB + 123)
    (tmp / "initrd").write_bytes(content)
    result = run_exerciser("initrd; exit", "--memory", "32M", "--initrd", tmp / "initrd")
    assert f"size={len(content)} crc32={zlib.crc32(content)}" in result.stdout


def test_an_initrd_that_does_not_fit_is_refused_with_the_size_needed(tmp):
    (tmp / "kernel").write_bytes(images.bzimage(init_size=32 * MIB))
    (tmp / "initrd").write_bytes(bytes(20 * MIB))
    options = ["run", "--kernel", tmp / "kernel", "--initrd", tmp / "initrd", "--memory"]
    assert_refused(buddyvm(*options, "67M"), 1, "--memory 68M")
    assert buddyvm(*options, "68M").returncode == 0


def test_the_initrd_is_clear_of_the_kernel_and_under_its_limit(tmp):
    (tmp / "kernel").write_bytes(images.bzimage(init_size=32 * MIB, initrd_max=70 * MIB - 1))
    (tmp / "initrd").write_bytes(bytes(20 * MIB))
    options = ["run", "--kernel", tmp / "kernel", "--initrd", tmp / "initrd"]
    assert buddyvm(*options, "--dump-dtb", tmp / "dtb").returncode == 0
    start, end = (int(subprocess.check_output(
        ["fdtget", tmp / "dtb", "/chosen", f"linux,initrd-{edge}"]).split()[1])
        for edge in ("start", "end"))
    assert 48 * MIB <= start and start + 20 * MIB == end <= 70 * MIB

    (tmp / "initrd").write_bytes(bytes(23 * MIB))
    assert_refused(buddyvm(*options), 1, "takes at most 22 MiB")


def test_a_command_line_that_the_kernel_would_cut_is_refused(tmp):
    (tmp / "kernel").write_bytes(images.bzimage())
    result = buddyvm("run", "--kernel", tmp / "kernel", "--append", "x" * 2000)
    assert_refused(result, 1, "command line", "2047")


def test_device_words_go_before_the_arguments_for_init(tmp):
    (tmp / "kernel").write_bytes(images.bzimage())
    buddyvm("run", "--kernel", tmp / "kernel", "--append", "a -- b", "--dump-dtb", tmp / "dtb")
    cmdline = subprocess.check_output(["fdtget", tmp / "dtb", "/chosen", "bootargs"], text=True)
    assert re.fullmatch(r"a virtio_mmio.device=4096@0xd0000000:6 .* -- b\n", cmdline)


def test_a_pvh_linux_is_known_without_xens_notes(tmp):
    (tmp / "kernel").write_bytes(images.elf(linux=True))
    buddyvm("run", "--kernel", tmp / "kernel", "--dump-dtb", tmp / "dtb")
    assert subprocess.check_output(["fdtget", tmp / "dtb", "/chosen", "bootargs"]).startswith(
        b"console=ttyS0 ")


def test_without_an_initrd_pvh_has_no_list_of_modules():
    assert "error initrd no module" in run_exerciser("initrd; exit").stdout


@pytest.mark.parametrize("after, status", [("Call Trace:\n" * 50, 3),
                                           ("reboot: Restarting system\n", 0)],
                         ids=["trace", "orderly"])
def test_a_reset_is_a_crash_only_right_after_a_panic(tmp, after, status):
    (tmp / "kernel").write_bytes(images.elf(says=f"Kernel panic - not syncing: why\n{after}"))
    assert buddyvm("run", "--kernel", tmp / "kernel").returncode == status


def test_a_serial_file_can_be_rotated_by_truncation(serve, tmp):
    guest = serve().start("--serial", f"file:{tmp}/log")
    wait_for(lambda: (tmp / "log").read_bytes().endswith(b"\n"), "the file has the first line")
    os.truncate(tmp / "log", 0)
    guest.do("touch 0 4K")
    wait_for(lambda: (tmp / "log").read_bytes().endswith(b"\n"), "it has the second")
    assert (tmp / "log").read_bytes().startswith(b"ok touch")


def test_memory_goes_on_above_the_hole(serve):
    pool = serve("--pool", "256M")
    guest = pool.start("--memory", "5G", "--cpus", "2")
    ram = list(guest.do("memmap").values())
    assert f"{MIB}+{3 * GIB - MIB}" in ram and f"{4 * GIB}+{2 * GIB}" in ram
    across = f"{3 * GIB - guest.base - 8 * MIB} 16M"
    guest.do(f"fill {across} 1", f"verify {across} 1")
    assert "state=resident" in pool.monitor(f"translate {4 * GIB}")
    with refused("no RAM at 0xc0000000"):
        pool.monitor(f"translate {3 * GIB}")


def test_the_default_pool_holds_the_whole_guest():
    result = run_exerciser("touch 0 all; exit", "--memory", "300M")
    assert (result.returncode, result.stderr) == (0, "")


def test_a_crash_gives_status_3():
    assert_refused(run_exerciser("crash"), 3, "vm0", "triple fault")


def test_frames_are_huge_pages_on_the_host_and_all_come_back(serve):
    pool = serve("--pool", "512M")
    before = pool.free_blocks()
    guest = pool.start()
    assert pool.info(guest)["resident"] <= 8 * MIB
    guest.do("fill 0 128M 1")
    info = pool.info(guest)
    assert info["resident"] == info["huge"] == pool.huge_rss() >= 128 * MIB
    assert pool.meminfo()["MemFree"] == 512 * MIB - info["resident"]

    guest.do("exit")
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "guest-reset"
    assert pool.guests() == {}
    assert pool.free_blocks() == before
    pool.wait_until_host_agrees()


def test_several_guests_share_a_pool(serve):
    pool = serve("--pool", "256M")
    guests = [pool.start("--memory", "64M") for _ in range(3)]
    assert list(pool.guests()) == ["vm0", "vm1", "vm2"]
    for seed, guest in enumerate(guests):
        guest.do(f"fill 0 32M {seed}")
    pool.monitor("kill vm1")
    for seed in (0, 2):
        guests[seed].do(f"verify 0 32M {seed}")
    with refused("exists already"):
        pool.start("--name", "vm0")


def test_a_failed_launch_leaves_nothing_behind(serve, tmp):
    pool = serve()
    assert_refused(buddyvm("launch", pool.socket, "--kernel", EXERCISER, "--disk", tmp / "none"), 1)
    assert pool.guests() == {}
    pool.assert_all_free()


def test_launch_takes_paths_from_the_callers_directory(serve, tmp):
    pool = serve()
    (tmp / "kernel").write_bytes(images.elf())
    result = buddyvm("launch", pool.socket, "--kernel", "kernel", "--serial", "file:out", cwd=tmp)
    assert (result.returncode, result.stdout) == (0, "vm0\n")
    pool.qmp.event("SHUTDOWN")
    assert (tmp / "out").read_text() == "pvh\n"


def test_console_works_on_pipes_shows_recent_output_and_ends_with_the_guest(serve):
    pool = serve()
    pool.start().do("touch 0 4K")
    result = buddyvm("console", pool.socket, "vm0", stdin=b"exit\n")
    assert result.returncode == 0
    assert re.fullmatch(r"ready .*\nok touch .*\nok exit\s*", result.stdout)


def test_stop_and_cont(serve):
    pool = serve()
    guest = pool.start()
    guest.start_churn("0 4K")
    pool.monitor("stop vm0")
    assert pool.info(guest)["state"] == "paused"
    stamps = {pool.monitor(f"xp vm0 {guest.base} 8") for _ in range(200)}
    assert len(stamps) == 1
    pool.monitor("cont vm0")
    wait_for(lambda: pool.monitor(f"xp vm0 {guest.base} 8") not in stamps, "it writes again")


@pytest.fixture
def unread_pipe(tmp):
    """A FIFO of one page, which is open and never read."""
    os.mkfifo(tmp / "fifo")
    with open(tmp / "fifo", "r+b", buffering=0) as pipe:
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)
        yield pipe


def test_unread_serial_output_holds_nobody_up_and_the_oldest_is_dropped(serve, unread_pipe):
    pool = serve()
    name = pool.launch("--kernel", str(EXERCISER), "--serial", f"file:{unread_pipe.name}",
                       "--append", "spew 80K; touch 64M 2M")
    pool.start().do("fill 0 16M 1", "verify 0 16M 1")
    wait_for(lambda: "=resident" in pool.monitor(f"translate {name} {70 * MIB}"), "it is done")
    history = pool.console(name).expect(r".*ok touch")[0]
    assert "ready" not in history and 63 * KIB < len(history) <= 65 * KIB


def test_a_client_can_share_the_console_of_run(tmp):
    command = [BUDDYVM, "run", "--monitor", tmp / "sock", "--kernel", EXERCISER, "--serial",
               "stdio"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        wait_for((tmp / "sock").exists, "it listens")
        result = buddyvm("console", tmp / "sock", stdin=b"exit\n")
        if result.returncode:
            process.kill()
    assert (result.returncode, process.returncode) == (0, 0) and "ok exit" in result.stdout


def test_run_obeys_its_monitor_while_nobody_reads_its_output(tmp, unread_pipe):
    socket = tmp / "sock"
    command = [BUDDYVM, "run", "--monitor", socket, "--kernel", EXERCISER, "--append",
               "spew 16K; touch 64M 2M; spew 1G"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=unread_pipe) as process:
        try:
            wait_for(lambda: "=resident" in buddyvm("monitor", socket, "translate",
                                                    70 * MIB).stdout, "the pipe is full")
            assert buddyvm("monitor", socket, "quit").returncode == 0
            assert process.wait(PATIENCE_S) == 0
        finally:
            process.kill()


def test_every_byte_arrives_while_the_guest_prints_heavily(serve):
    typed = random.Random(2).randbytes(20 * KIB)
    guest = serve().start()
    typist = threading.Thread(target=guest.console.write,
                              args=[f"chatter {len(typed)}\n".encode() + typed])
    typist.start()
    match = guest.console.expect(r"\A(.*)ok chatter bytes=(\d+) crc32=(\d+) printed=(\d+)\s")
    typist.join()
    assert (int(match[2]), int(match[3])) == (len(typed), zlib.crc32(typed))
    assert len(match[1]) >= int(match[4]) > 0


def test_run_delivers_all_output_before_it_exits():
    result = run_exerciser("spew 20K; exit")
    assert len(result.stdout) > 20 * KIB and result.stdout.rstrip().endswith("ok exit")


def test_the_uart_passes_a_drivers_self_test():
    assert "\nok uart" in run_exerciser("uart; exit").stdout


def test_input_arrives_after_its_sender_has_left(serve):
    pool = serve()
    guest = pool.start()
    pool.monitor("stop")
    pool.console(guest.name).write(b"release 0 4K" + b" " * 900 + b"\n" * 9000 + b"initrd\n")
    pool.connections.pop().close()
    pool.monitor("cont")
    guest.console.expect("error initrd")


def test_run_fails_when_its_output_cannot_be_written():
    result = run_exerciser("spew 1G", wrapper=["sh", "-c", '"$@" >/dev/full', "sh"])
    assert_refused(result, 1, "cannot write the guest's output")


def test_console_gives_status_3_when_the_guest_crashes(serve):
    pool = serve()
    pool.start()
    assert_refused(buddyvm("console", pool.socket, "vm0", stdin=b"crash\n"), 3, "vm0 crashed")
