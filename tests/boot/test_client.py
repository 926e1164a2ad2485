"""A command's client, without KVM: the initramfs, the job, and an agent that misbehaves."""

import gzip
import lzma
import os
import signal
import socket
import struct
import subprocess

import pytest

import images
from mock_pool import EXITED, FAILED, READY, SIGNAL, SIGNALLED, STDIN, STDOUT, Visit
from support import EXERCISER, assert_refused, buddyvm

RELEASE = "6.9.9-test"
MODULES = {"virtio": [], "virtio_mmio": ["virtio"], "virtio_pci": ["virtio"], "fuse": [],
           "virtiofs": ["fuse", "virtio"], "vmw_vsock_virtio_transport": ["virtio"],
           "virtio-rng": ["virtio"], "virtio_blk": ["virtio"]}
PACKERS = {"": bytes, ".xz": lzma.compress, ".gz": gzip.compress,
           ".zst": lambda data: subprocess.check_output(["zstd", "-c"], input=data)}


def install(tmp, kernel="boot/vmlinuz", directory=f"lib/modules/{RELEASE}", suffix="", without=(),
            listed=".ko", release=RELEASE):
    """Lays out a kernel and its modules, and returns the kernel."""
    (tmp / directory / "drivers").mkdir(parents=True)
    (tmp / kernel).parent.mkdir(parents=True, exist_ok=True)
    (tmp / kernel).write_bytes(images.bzimage(linux=True, release=f"{RELEASE} (me@host) #1"))
    (tmp / directory / "modules.builtin").write_text("kernel/fs/overlayfs/overlay.ko\n")
    if listed:
        (tmp / directory / "modules.order").write_text(
            "".join(f"drivers/{name}{listed}\n" for name in MODULES))
    for name in set(MODULES) - set(without):
        (tmp / directory / f"drivers/{name}.ko{suffix}").write_bytes(
            PACKERS[suffix](images.module(release, *MODULES[name])))
    return tmp / kernel


def unpack(archive):
    files = {}
    while archive:
        size, name_size = int(archive[54:62], 16), int(archive[94:102], 16)
        start = (110 + name_size + 3) & ~3
        files[archive[110:109 + name_size].decode()] = archive[start:start + size]
        archive = archive[(start + size + 3) & ~3:]
    return files


def launch(tmp, kernel, *options):
    return Visit(tmp, "launch", "--kernel", kernel, *options, "--", "true")


def end(visit):
    visit.send(EXITED, 0)
    assert visit.finish().returncode == 0


@pytest.mark.parametrize("layout", [
    *({"suffix": suffix} for suffix in PACKERS),
    {"directory": f"usr/lib/modules/{RELEASE}", "listed": ""},
    {"kernel": "modules/vmlinuz", "directory": "modules"},
    {"kernel": "linux/arch/x86/boot/bzImage", "directory": "linux", "listed": ".o"}], ids=str)
def test_modules_are_found_unpacked_and_ordered(tmp, layout):
    (tmp / "link").symlink_to(install(tmp, **layout))
    visit = launch(tmp, "link")
    files = unpack(visit.initrd)
    assert files["plan"].decode().splitlines()[:7] == [
        *(f"module {name}.ko" for name in ["virtio", "virtio_mmio", "vmw_vsock_virtio_transport",
                                           "fuse", "virtiofs", "virtio_rng"]), "transport mmio"]
    assert files["virtiofs.ko"] == images.module(RELEASE, "fuse", "virtio")
    assert files["init"].startswith(b"\x7fELF")
    end(visit.start())


@pytest.mark.parametrize("named", ["else", "else/lib/modules", f"else/lib/modules/{RELEASE}"])
def test_modules_can_be_named_and_choose_the_transport(tmp, named):
    kernel = install(tmp, directory=f"else/lib/modules/{RELEASE}", without=["virtio_mmio"])
    visit = launch(tmp, kernel, "--modules", named)
    assert visit.request["options"][-2:] == ["--transport", "pci"]
    assert "virtio_pci.ko" in unpack(visit.initrd)
    end(visit.start())


@pytest.mark.parametrize("layout, options, words", [
    ({"without": ["virtiofs"]}, [], "CONFIG_VIRTIO_FS"),
    ({"without": ["vmw_vsock_virtio_transport"]}, [], "CONFIG_VIRTIO_VSOCKETS"),
    ({"without": ["virtio_pci"]}, ["--transport=pci"], "CONFIG_VIRTIO_PCI"),
    ({"without": ["virtio_pci", "virtio_mmio"]}, [], "CONFIG_VIRTIO_MMIO"),
    ({}, ["--net=user"], "CONFIG_VIRTIO_NET"),
    ({"without": ["fuse"]}, [], "fuse is missing"),
    ({"release": "6.9.8"}, [], "is for Linux 6.9.8"),
    ({}, ["--modules=absent"], "absent is not a directory"),
    ({}, ["--kernel", EXERCISER], "not 64-bit Linux"),
    ({}, ["--initrd=x"], "leave --initrd out"),
    ({}, ["--share=absent"], "cannot share absent"),
    ({}, ["--share=boot/vmlinuz"], "not a directory"),
    ({}, ["--share=boot,at=mnt"], "absolute"),
    ({}, ["--share=boot,at=/a", "--share=lib,at=/a/"], "two shares are at /a"),
    ({}, ["--share=/"], "use --root"),
    ({}, ["--timeout=soon"], "seconds"),
    ({}, ["--env==x"], "name is missing"),
    ({}, ["--net=user,forward=80"], "HOSTPORT:PORT"),
    ({}, ["--disk=d,ro,temp"], "both"),
    ({}, ["--bogus"], "unknown option")], ids=str)
def test_what_cannot_work_is_refused_before_the_boot(tmp, layout, options, words):
    assert_refused(launch(tmp, install(tmp, **layout), *options).finish(), 125, words)


def test_a_damaged_module_and_a_configuration_without_acpi_are_refused(tmp):
    kernel = install(tmp, suffix=".xz")
    os.truncate(tmp / f"lib/modules/{RELEASE}/drivers/fuse.ko.xz", 50)
    assert_refused(launch(tmp, kernel).finish(), 125, "fuse.ko.xz", "damaged")
    (tmp / f"boot/config-{RELEASE}").write_text("#\n# CONFIG_ACPI is not set\n")
    assert_refused(launch(tmp, kernel).finish(), 125, "CONFIG_ACPI")


def test_without_a_command_statuses_stay_as_they_are():
    assert_refused(buddyvm("run", "--kernel", "k", "--env", "A"), 2, "put one after --")
    assert_refused(buddyvm("exec", "sock", "vm0", "ls"), 2, "a command follows a lone --")
    assert_refused(buddyvm("run", "--kernel", "k", "--"), 125, "command is missing")
    assert_refused(buddyvm("exec", "sock", "vm0", "--", "ls", "--help"), 125, "no pool")


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_refused(buddyvm("run", "--kernel", EXERCISER, "--net", f"user,forward={port}:80"), 1,
                       f"port {port}", "in use")


def test_the_job_has_the_callers_words_and_little_of_its_environment(tmp):
    (tmp / "a,b").mkdir()
    words = [b"sh", b"", b"a b", b"--help", b"--", b"\xff\n", b"x" * 100000]
    visit = Visit(tmp, "exec", "vm0", "--env=KEPT", "--env=ABSENT", "--env=A=1", "--env=A=2=3",
                  "--env=HOME=/h", "--share=a,b,at=/m//n/,ro", "--cwd=a,b/../c", "--", *words,
                  env={"PATH": "/p", "HOME": "/", "KEPT": "k", "TOKEN": "t"}).start()
    assert visit.arguments == words
    assert visit.variables == [b"PATH=/p", b"KEPT=k", b"A=2=3", b"HOME=/h"]
    assert (list(visit.shares), visit.directory) == (sorted(["/", "/m/n", str(tmp)]), f"{tmp}/c")
    end(visit)
    visit = Visit(tmp, "exec", "vm0", "--root", tmp, "--", "true").start()
    assert (list(visit.shares), visit.directory) == (["/"], "/")
    end(visit)


def test_a_signal_passes_input_and_output_that_nobody_reads(tmp):
    with open("/dev/zero") as zeros:
        visit = Visit(tmp, "exec", "vm0", "--", "true", stdin=zeros).start()
    visit.send(STDOUT, bytes(100000))
    taken = 0
    while taken < 128 << 10:
        kind, data = visit.receive()
        assert kind == STDIN
        taken += len(data)
    visit.process.send_signal(signal.SIGTERM)
    assert visit.receive() == (SIGNAL, struct.pack("<I", signal.SIGTERM))
    visit.send(SIGNALLED)
    visit.send(EXITED, 7)
    assert visit.process.stdout.read() == bytes(100000)
    assert visit.finish().returncode == 7


def test_a_guest_that_does_not_answer_holds_neither_a_time_out_nor_a_signal(tmp):
    slow, killed, booting = (Visit(tmp, "exec", "vm0", *options, "--", "true")
                             for options in (["--timeout=0.1"], [], []))
    slow.start()
    killed.start().process.terminate()
    booting.process.send_signal(signal.SIGHUP)
    assert_refused(slow.finish(), 124, "timed out")
    assert killed.finish().returncode == 128 + signal.SIGTERM
    assert booting.finish().returncode in (128 + signal.SIGHUP, -signal.SIGHUP)


def test_output_that_cannot_be_written_is_a_failure(tmp):
    with open("/dev/full", "w") as full:
        visit = Visit(tmp, "exec", "vm0", "--", "true", stdout=full).start()
    visit.send(STDOUT, b"x")
    assert_refused(visit.finish(), 125, "No space left")


def test_an_agents_words_are_checked_and_cannot_control_the_terminal(tmp):
    visit = Visit(tmp, "exec", "vm0", "--", "true").start()
    visit.send(EXITED, 256)
    assert_refused(visit.finish(), 125, "not understood")
    visit = Visit(tmp, "exec", "vm0", "--", "true")
    visit.send(READY, 1)
    visit.receive()
    visit.send(FAILED, b"a\x1b[2J\nb")
    assert_refused(visit.finish(), 125, "a?[2J?b")


def test_only_its_own_guests_end_is_reported_with_the_kernels_last_lines(tmp):
    visit = Visit(tmp, "exec", "vm0", "--", "true").start()
    visit.tell({"event": "SHUTDOWN", "data": {"name": "vm0", "id": 2, "message": "another's"}})
    visit.end_guest(b"early\r\n" + b"line\r\n" * 9000 + b"\x1blast", message="its kernel panicked")
    result = visit.finish()
    assert result.returncode == 125 and result.stderr.startswith("line\n")
    assert result.stderr.endswith(
        "line\n?last\nbuddyvm: the guest ended before its command did: its kernel panicked\n")


def test_an_unknown_kernel_that_lacks_mmio_is_tried_with_pci(tmp):
    (tmp / "bzImage").write_bytes(images.bzimage(linux=True, release=RELEASE))
    visit = launch(tmp, "bzImage")
    visit.end_guest(b"\r\nbuddyvm-agent: this kernel lacks CONFIG_VIRTIO_MMIO\r\n")
    visit.monitor.close()
    visit.accept({})
    assert visit.request["options"][-2:] == ["--transport", "pci"]
    visit.end_guest(b"\r\nbuddyvm-agent: this kernel lacks CONFIG_VIRTIO_PCI\r\n")
    assert_refused(visit.finish(), 125, "CONFIG_VIRTIO_PCI", "--modules")
