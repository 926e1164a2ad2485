"""Guests that are made for one command, by an ordinary user, on a machine of their own."""

import os
import re
import shutil
import subprocess

import pytest

from driver import PATIENCE_S, wait_for
from support import (BUDDYVM, ROOT, agent_options, assert_refused, buddyvm, kernel, save_with_agent,
                     sh)

USER = 1234
SUITES = ["test.test_glob", "test.test_fcntl", "test.test_os.UtimeTests.test_utime",
          "test.test_os.TestScandir", "test.test_os.LinkTests", "test.test_os.WalkTests"]
PROGRAM = """
#include <stdio.h>
#include <sys/utsname.h>

int main(void)
{
    struct utsname kernel;

    return uname(&kernel) || fputs(kernel.release, fopen("out", "w")) < 0;
}
"""


@pytest.fixture(scope="module", autouse=True)
def open_doors():
    """The nested machine discards these changes."""
    sh("chmod 666 /dev/kvm /dev/userfaultfd")
    for directory in kernel("6.1").parents[:-1]:
        directory.chmod(directory.stat().st_mode | 0o005)


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return save_with_agent(tmp_path_factory.mktemp("original"), "6.12")


@pytest.fixture
def home(tmp):
    os.chown(tmp, USER, USER)
    return tmp


@pytest.mark.parametrize("name, transport, install", [
    ("6.1", "mmio", "deb"), ("6.12", "pci", "prefix"),
    ("nested-6.1", "pci", "deb"), ("nested", "mmio", "prefix")])
def test_a_program_is_compiled_and_run_in_the_guest(home, checkout, name, transport, install):
    sh({"deb": f"dpkg-deb -x {ROOT}/tools/package/buddyvm.deb {home}/root",
        "prefix": f"{checkout}/tools/install --prefix {home}/root/usr"}[install])
    (home / "main.c").write_text(PROGRAM)
    (home / "Makefile").write_text(
        "test: main\n\t./main && cd /sys/bus/virtio/devices/virtio0 && pwd -P")
    result = subprocess.run(
        [home / "root/usr/bin/buddyvm", "run", *agent_options(name), "--transport", transport, "--",
         "make", "-s", "CC=gcc", "test"], cwd=home, user=USER, group=USER, extra_groups=[],
        stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE_S)
    assert (result.returncode, result.stderr) == (0, "")
    assert ("pci0000" in result.stdout) == (transport == "pci")
    assert (kernel(name) / "vmlinuz").resolve().name == f"vmlinuz-{(home / 'out').read_text()}"
    assert (home / "out").stat().st_uid == USER


def test_a_crash_shows_the_kernels_last_lines(snapshot, tmp):
    result = buddyvm("run", "--from", snapshot, "--", "sh", "-c", "echo c >/proc/sysrq-trigger",
                     cwd=tmp)
    assert (result.returncode, result.stdout) == (125, "")
    assert "Kernel panic" in result.stderr and result.stderr.endswith("its kernel panicked\n")


def test_a_kernel_without_its_modules_says_what_it_lacks(serve, tmp):
    pool = serve()
    shutil.copy(kernel("6.1") / "vmlinuz", tmp)
    assert_refused(buddyvm("launch", pool.socket, *agent_options("6.1"), "--kernel",
                           tmp / "vmlinuz", "--agent"), 1, "--modules",
                   "CONFIG_VIRTIO_VSOCKETS, CONFIG_VIRTIO_FS, CONFIG_OVERLAY_FS")
    assert not pool.guests()


def test_a_client_that_dies_takes_its_guest(serve, snapshot, tmp):
    pool = serve()
    client = subprocess.Popen([BUDDYVM, "launch", pool.socket, "--from", snapshot, "--serial",
                               f"file:{tmp}/log", "--", "sh", "-c",
                               "echo mark >/dev/console; echo; cat"],
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=tmp)
    client.stdout.readline()
    client.kill()
    wait_for(lambda: not pool.guests(), "the guest has gone")
    pool.assert_all_free()
    assert "mark" in (tmp / "log").read_text()


def test_a_guest_cannot_restart_with_another_file_as_its_disk(serve, tmp):
    pool = serve()
    for name in "disk", "other":
        (tmp / name).write_bytes(bytes(4096))
    buddyvm("launch", pool.socket, *agent_options("6.1"), "--agent", "--disk", tmp / "disk",
            "--on-reset", "restart")
    result = buddyvm("exec", pool.socket, "vm0", "--", "sh", "-c",
                     "ln -sf other disk; echo b >/proc/sysrq-trigger", cwd=tmp)
    assert result.returncode == 125 and "disk has been replaced" in result.stderr


def test_pythons_own_tests_pass_on_a_share_as_on_the_host(home, snapshot):
    def outcomes(*wrapper):
        (directory := home / str(len(wrapper))).mkdir()
        result = subprocess.run(
            [*wrapper, "env", f"TMPDIR={directory}", "/usr/bin/python3", "-m", "unittest", "-v",
             *SUITES], cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, text=True,
            timeout=2 * PATIENCE_S)
        assert result.returncode == 0, result.stderr[-3000:]
        return re.findall(r"^(\w+ \([\w.]+\)).*?\.\.\. (ok|skipped)", result.stderr, re.M | re.S)

    on_host = outcomes()
    assert len(on_host) > 40 and outcomes(BUDDYVM, "run", "--from", snapshot, "--") == on_host
