"""The package and the installed tree, used outside the checkout by someone who is not root."""

import configparser
import os
import shlex
import subprocess

import pytest

import images
from driver import MIB, PATIENCE_S, wait_for
from driver.pool import Pool
from support import ROOT, buddyvm

DEB = ROOT / "tools/package/buddyvm.deb"
PROGRAM = """
#include <buddy.h>
#include <stdio.h>

int main(void)
{
    static struct buddy_config config = { .nr_nodes = 1 };
    struct buddy_ranges *ranges = buddy_ranges_create();
    struct buddy_request request = { .order = 3 };
    struct buddy *buddy;
    buddy_pfn_t pfn;

    if (buddy_ranges_add(ranges, 1 << 30, 64 << 20, 0) || buddy_create(ranges, &config, &buddy) ||
        buddy_alloc(buddy, &request, &pfn))
        return 1;
    printf("%d\\n", (int)(pfn >> 18));
    return buddy_free(buddy, pfn, 3, 0);
}
"""


def sh(command, **keywords):
    return subprocess.run(["bash", "-ec", command], check=True, text=True, stdout=subprocess.PIPE,
                          **keywords).stdout


def as_nobody(directory):
    """In a mount namespace of its own, in which that user has the two devices and nothing more."""
    if os.geteuid() != 0:
        return []
    steps = []
    for name in ("kvm", "userfaultfd"):
        device = os.stat(f"/dev/{name}").st_rdev
        steps.append(f"mknod -m 666 {directory}/{name} c {os.major(device)} {os.minor(device)}; "
                     f"mount --bind {directory}/{name} /dev/{name}")
    directory.mkdir()
    return ["unshare", "-m", "sh", "-ec", f"mount -t tmpfs none {directory}; {'; '.join(steps)}; "
            'cd /; exec setpriv --reuid 65534 --regid 65534 --clear-groups "$@"', "sh"]


def read_service(root):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(root / "lib/systemd/system/buddyvm.service")
    return unit["Service"]


@pytest.fixture(params=["deb", "prefix"])
def prefix(request, checkout, tmp):
    tmp.chmod(0o1777)
    if request.param == "deb":
        sh(f"dpkg-deb -x {DEB} {tmp}/root")
        return tmp / "root/usr"
    sh(f"{checkout}/tools/install --prefix opt", cwd=tmp)
    return tmp / "opt"


def test_it_boots_and_balloons_a_guest(prefix, tmp):
    with Pool(prefix / "bin/buddyvm", tmp / "sock", [], as_nobody(tmp / "dev")) as pool:
        assert os.stat(f"/proc/{pool.process.pid}").st_uid != 0
        guest = pool.exerciser(prefix / "share/buddyvm/exerciser")
        guest.do("balloon on", "touch 0 all", "release 0 all")
        pool.monitor("balloon vm0 64M")
        assert pool.guests()["vm0"]["resident"] <= 64 * MIB


def test_a_program_builds_against_the_allocator(prefix, tmp):
    (tmp / "main.c").write_text(PROGRAM)
    flags = f"PKG_CONFIG_PATH={prefix}/lib/pkgconfig pkg-config --cflags --libs buddy"
    assert sh(f"gcc -std=c11 -Wall -Werror main.c $({flags}) && ./a.out", cwd=tmp) == "1\n"


def test_the_container_runtime_takes_the_configuration_that_comes_with_it(prefix, tmp):
    words = [prefix / "bin/buddyvm-oci", "--config", prefix / "share/buddyvm/oci.conf"]
    result = subprocess.run([*words, "create", "one"], cwd=tmp, stderr=subprocess.PIPE, text=True)
    assert f"cannot open {tmp}/config.json" in result.stderr


def test_a_kernel_that_lacks_options_is_pointed_to_the_installed_fragment(prefix, tmp):
    (tmp / "bzImage").write_bytes(images.bzimage(linux=True, bits=32))
    result = subprocess.run([prefix / "bin/buddyvm", "run", "--kernel", tmp / "bzImage", "--",
                             "true"], stderr=subprocess.PIPE, text=True)
    fragment = prefix.resolve() / "share/buddyvm/kernel.config"
    assert f"merge {fragment} into" in result.stderr and "CONFIG_64BIT=y" in fragment.read_text()


def test_completion(prefix):
    def complete(*words):
        return sh(f"PATH={prefix}/bin:$PATH; . {prefix}/share/bash-completion/completions/buddyvm; "
                  f"COMP_WORDS=(buddyvm {' '.join(words)}); COMP_CWORD={len(words)}; _buddyvm; "
                  'echo "${COMPREPLY[*]}"').split()

    assert complete("se") == ["serve"]
    assert complete("run", "--mem") == ["--memory", "--mems"]
    assert complete("monitor", "sock", "mig") == ["migrate-pages"]
    assert complete("monitor", "sock", "info", "bu") == ["buddyinfo"]


def test_the_package_has_its_parts(tmp):
    assert f"buddyvm {sh(f'dpkg-deb -f {DEB} Version')}" == buddyvm("--version").stdout
    sh(f"dpkg-deb -x {DEB} {tmp}")
    assert "buddyvm run" in sh(f"zcat {tmp}/usr/share/man/man1/buddyvm.1.gz")
    assert shlex.split(read_service(tmp)["ExecStart"])[:2] == ["/usr/bin/buddyvm", "serve"]
    assert sh(f"dpkg-deb -I {DEB} conffiles") == "/etc/buddyvm/oci.conf\n"
    assert "socket /run/buddyvm/monitor.sock" in (tmp / "etc/buddyvm/oci.conf").read_text()
    assert read_service(tmp)["MemorySwapMax"] == "0"
    assert 'KERNEL=="userfaultfd", GROUP="kvm"' in sh(f"cat {tmp}/lib/udev/rules.d/*.rules")

    needed = sh(f"objdump -p {tmp}/usr/bin/buddyvm | awk '/NEEDED/ {{ print $2 }}'").split()
    depends = sh(f"dpkg-deb -f {DEB} Depends")
    for library in needed:
        assert sh(f"dpkg-query -S '*/x86_64-linux-gnu/{library}'").split(":")[0] in depends


@pytest.mark.parametrize("arguments", [["opt"], ["--prefix"], ["--prefix="], ["--prefix=a", "b"]])
def test_install_refuses_wrong_arguments(checkout, tmp, monkeypatch, arguments):
    monkeypatch.setenv("BAZEL", "false")  # so that a mistake cannot reach /usr/local
    result = subprocess.run([checkout / "tools/install", *arguments], cwd=tmp, capture_output=True,
                            text=True)
    assert (result.returncode, result.stderr) == (2, "usage: tools/install [--prefix DIR]\n")


@pytest.fixture
def start_service(checkout, tmp):
    """Runs the unit's commands as systemd would, with a temporary directory for /run.

    Returns the main process, and the exit status of the command that waits for it.
    """
    sh(f"{checkout}/tools/install --prefix='{tmp}/with space'")
    service = read_service(tmp / "with space")
    (tmp / service["RuntimeDirectory"]).mkdir()
    default_pool = service["Environment"].strip('"').removeprefix("POOL=")
    processes = []

    def command(key):
        return service[key].replace("/run/buddyvm/", f"{tmp}/buddyvm/")

    def start(pool=default_pool):
        main = subprocess.Popen(shlex.split(command("ExecStart").replace("$POOL", pool)))
        processes.append(main)
        waiter = subprocess.Popen(shlex.split(command("ExecStartPost")),
                                  env={**os.environ, "MAINPID": str(main.pid)})
        processes.append(waiter)
        wait_for(lambda: main.poll() is not None or waiter.poll() is not None, "either has ended")
        return main, waiter.wait(PATIENCE_S)

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_the_service_answers_once_it_has_started_and_stops_cleanly(start_service, tmp):
    main, status = start_service()
    assert status == 0
    assert buddyvm("monitor", tmp / "buddyvm/monitor.sock", "check").stdout == "ok\n"
    main.terminate()
    assert main.wait(PATIENCE_S) == 0


def test_the_service_fails_to_start_with_wrong_options(start_service):
    main, status = start_service("--pool lots")
    assert (main.wait(PATIENCE_S), status) == (2, 1)


GETENT = "getent group kvm"
RELOADS = ["udevadm control --reload", "udevadm trigger --sysname-match=userfaultfd",
           "systemctl daemon-reload"]


@pytest.mark.parametrize("script, booted, failing, expected", [
    ("postinst configure", True, [], [GETENT, *RELOADS]),
    ("postinst configure", True, ["udevadm", "systemctl"], [GETENT, *RELOADS]),
    ("postinst configure", False, ["getent"], [GETENT, "groupadd --system kvm"]),
    ("postinst abort-upgrade", True, [], []),
    ("prerm remove", True, ["systemctl"], ["systemctl disable --now buddyvm.service"]),
    ("prerm remove", False, [], []),
    ("prerm upgrade", True, [], []),
])
def test_what_the_maintainer_scripts_run(tmp, script, booted, failing, expected):
    """They get a /run of their own, and a PATH with nothing but commands that print themselves."""
    sh(f"dpkg-deb --control {DEB} {tmp}/control; mkdir {tmp}/bin")
    for name in ("getent", "groupadd", "systemctl", "udevadm"):
        fake = tmp / "bin" / name
        fake.write_text(f'#!/bin/sh\necho {name} "$@" >&3\nexit {int(name in failing)}\n')
        fake.chmod(0o755)
    steps = ["mount -n -t tmpfs none /run"]
    if booted:
        steps.append("mkdir -p /run/udev /run/systemd/system")
    # By relative paths, since the temporary directory may be under the /run that is now hidden.
    steps.append(f"PATH=bin control/{script} 3>&1")
    assert sh(f"unshare -rm sh -ec '{'; '.join(steps)}'", cwd=tmp).splitlines() == expected
