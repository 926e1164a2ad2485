"""Linux built with tinyconfig and the config fragment runs commands, from its build tree."""

import shutil

import pytest

from driver import MIB
from support import BUDDYVM, ROOT, assert_refused, buddyvm, on_terminal
from testbed import tiny

PROGRAMS = """#!/bin/sh -e
echo 'int main(void) { return 7; }' | gcc -x c - -o /tmp/seven
/tmp/seven || echo "gcc $?"
flock lock sh -c 'flock -n lock true || echo locked'
mv /usr/share/doc /usr/share/moved
echo hello >/dev/kmsg
dmesg | grep -o 'hello$'
python3 -c '
import asyncio, concurrent.futures, socket, sqlite3, subprocess
with concurrent.futures.ProcessPoolExecutor(1) as pool:
    print(pool.submit(abs, -3).result())
asyncio.run(asyncio.sleep(0.01))
with socket.create_server(("127.0.0.1", 0)) as server:
    socket.create_connection(server.getsockname())
sqlite3.connect("db").execute("create table t (c)")'
"""


@pytest.fixture(scope="module")
def tree():
    return tiny.prepare()


def release_of(tree):
    return (tree / "include/config/kernel.release").read_text()


def test_kconfig_takes_every_option_of_the_fragment(tree):
    fragment = (ROOT / "tools/package/kernel.config").read_text().splitlines()
    options = {line for line in fragment if line.startswith("CONFIG_")}
    assert options - set((tree / ".config").read_text().splitlines()) == set()


def test_ordinary_programs_work_in_the_kernel_of_a_build_tree(tree, tmp):
    (tmp / "programs").write_text(PROGRAMS)
    (tmp / "programs").chmod(0o755)
    result = buddyvm("run", "--kernel", tree, "--", "./programs", cwd=tmp)
    assert (result.returncode, result.stdout, result.stderr) == (0, "gcc 7\nlocked\nhello\n3\n", "")
    assert (tmp / "db").exists()


@pytest.mark.parametrize("file, transport", [("arch/x86/boot/bzImage", "mmio"), ("vmlinux", "pci")])
def test_each_image_boots_and_drives_every_device(tree, tmp, file, transport):
    (tmp / "disk").write_bytes(b"on disk\n".ljust(MIB, b"\0"))
    result = buddyvm("run", "--kernel", tree / file, "--transport", transport, "--disk", "disk",
                     "--net", "user", "--", "sh", "-c",
                     "uname -r; head -n 1 /dev/vda; ls -d /sys/bus/virtio/devices/*/driver | wc -l",
                     cwd=tmp)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == release_of(tree) + "on disk\n6\n"


def test_a_command_gets_a_terminal_and_1g(tree):
    with on_terminal(BUDDYVM, "run", "--kernel", tree, "--", "sh", "-c",
                     "stty size; grep MemTotal /proc/meminfo") as (process, terminal):
        terminal.expect(r"30 100\s+MemTotal: +(9\d|10\d)\d{4} kB")
        assert process.wait() == 0


def test_a_clone_of_it_runs_a_command(tree, serve, tmp):
    pool = serve()
    assert buddyvm("launch", pool.socket, "--kernel", tree, "--agent").stdout == "vm0\n"
    pool.monitor(f"save vm0 {tmp}/snapshot")
    result = buddyvm("launch", pool.socket, "--from", tmp / "snapshot", "--", "uname", "-r")
    assert (result.stdout, result.stderr) == (release_of(tree), "")


@pytest.mark.parametrize("file", ["arch/x86/boot/bzImage", "vmlinux"])
def test_the_configuration_in_the_image_prevails(tree, tmp, file):
    shutil.copy(tree / file, tmp / "vmlinuz")
    (tmp / f"config-{release_of(tree).strip()}").write_text("# CONFIG_ACPI is not set\n")
    assert_refused(buddyvm("launch", tmp / "absent", "--kernel", tmp, "--", "true"), 125, "no pool")
