"""Which kernel a client boots, with how much memory, and what it says of one that cannot work."""

import gzip
import lzma
import os
import re
import struct
import subprocess

import pytest

import images
from mock_pool import Visit
from support import ROOT, assert_refused, buddyvm
from test_client import RELEASE, end, install, launch

HOST = os.uname().release
FRAGMENT = (ROOT / "tools/package/kernel.config").read_text()
# Root without its capabilities may not read a file of mode 0, as any other user.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


def image(build=1, release=RELEASE, **keywords):
    return images.bzimage(linux=True, release=f"{release} (me@host) #{build} SMP", **keywords)


def vmlinux(build=1, **keywords):
    banners = (f"Linux version {RELEASE} (me@host) (gcc) #{each} SMP\n" for each in ("", build))
    return images.elf(linux=True, bits=64, **{"data": "\0".join(banners).encode(), **keywords})


def lay_out(directory, files):
    """Bytes make a file, and a string makes a link."""
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (directory / name).symlink_to(content)
        else:
            (directory / name).write_bytes(content)


def last_value(visit, option):
    """What the pool would take for the option. Ends the visit."""
    words = visit.request["options"]
    visit.process.kill()
    visit.finish()
    return [value for name, value in zip(words, words[1:]) if name == option][-1]


def on_host(tmp, files):
    """A wrapper under which /boot and the modules' directory have only these files."""
    for directory in "boot", "lib/modules":
        (tmp / "host" / directory).mkdir(parents=True)
    lay_out(tmp / "host", files)
    (tmp / "host/empty").mkdir()
    # A host may have no /lib/modules to mount on, so the client gets a root of its own.
    return ["unshare", "-rm", "sh", "-ec", f"""
        root={tmp}/host/empty; mount -t tmpfs none $root
        mirror() {{
            mkdir -p $root$1
            for each in $1/*; do
                case $each in
                /boot | /lib/modules | /usr/lib/modules) ;;
                /usr | /lib | /usr/lib) [ -L $each ] && cp -P $each $root$each || mirror $each ;;
                /proc | /tmp | /lib64 | /usr/lib64 | */lib/*-linux-gnu | /usr/bin | /bin | /dev)
                    mkdir $root$each; mount --rbind $each $root$each ;;
                esac
            done
        }}
        mirror ""
        mkdir -p $root/boot $root/lib/modules $root{tmp}
        cp "$1" $root/buddyvm; shift
        mount --bind {tmp} $root{tmp}
        mount --bind {tmp}/host/boot $root/boot
        mount --bind {tmp}/host/lib/modules $root/lib/modules
        exec unshare --root=$root {' '.join(UNPRIVILEGED)} /buddyvm "$@"
        """, "sh"]


@pytest.mark.parametrize("place, words", [
    (f"boot/vmlinuz-{HOST}", ["--", "true"]), (f"lib/modules/{HOST}/vmlinuz", ["--agent"])])
def test_the_default_is_the_kernel_that_the_host_runs(tmp, place, words):
    wrapper = on_host(tmp, {"boot/vmlinuz-99": image(release="99"), "boot/vmlinuz": "vmlinuz-99",
                            place: image(release=HOST)})
    assert last_value(Visit(tmp, "launch", *words, wrapper=wrapper), "--kernel") == f"/{place}"


def test_a_host_without_its_kernel_says_where_it_should_be(tmp):
    wrapper = on_host(tmp, {"boot/vmlinuz-99": image(release="99")})
    assert_refused(buddyvm("run", "--", "true", wrapper=wrapper), 125, f"/boot/vmlinuz-{HOST}",
                   f"/lib/modules/{HOST}/vmlinuz", "--kernel")
    assert_refused(buddyvm("run", "--agent", wrapper=wrapper), 1, HOST)
    assert_refused(buddyvm("run", wrapper=wrapper), 2, "no kernel to boot")


def test_an_unreadable_host_kernel_gives_way_to_a_readable_copy_or_the_remedy(tmp):
    first, second = f"boot/vmlinuz-{HOST}", f"lib/modules/{HOST}/vmlinuz"
    wrapper = on_host(tmp, dict.fromkeys([first, second], image(release=HOST)))
    (tmp / "host" / first).chmod(0)
    visit = Visit(tmp, "launch", "--agent", wrapper=wrapper)
    assert last_value(visit, "--kernel") == f"/{second}"
    (tmp / "host" / second).unlink()
    assert_refused(buddyvm("run", "--", "true", wrapper=wrapper), 125, f"chmod a+r /{first}")


@pytest.mark.parametrize("closed, named, remedy", [
    ("boot/vmlinuz", "boot/vmlinuz", "chmod a+r "), ("boot/vmlinuz", ".", "chmod a+r "),
    ("boot", "boot/vmlinuz", "chmod a+x"), ("boot", ".", "chmod a+rx")])
def test_a_kernel_that_may_not_be_read_gets_the_remedy(tmp, closed, named, remedy):
    install(tmp)
    (tmp / closed).chmod(0)
    assert_refused(buddyvm("run", "--kernel", tmp / named, "--", "true",
                           wrapper=["unshare", "-r", *UNPRIVILEGED]), 125, "denied", remedy)


BZIMAGE = "arch/x86/boot/bzImage"


@pytest.mark.parametrize("files", [
    {BZIMAGE: image(), "vmlinux": vmlinux(), "arch/x86_64/boot/bzImage": "../../x86/boot/bzImage"},
    {BZIMAGE: image(), "vmlinux": vmlinux(pvh=False)},
    {"vmlinux": vmlinux(), "vmlinux.o": vmlinux(2)},
    {"boot/vmlinuz-1": image(), "boot/vmlinuz-1.sig": b"signed", "boot/vmlinux-1": vmlinux()},
    {"boot/vmlinuz-1": image(), "vmlinuz": "boot/vmlinuz-1", "vmlinuz.old": "absent",
     "usr/lib/modules/1/vmlinuz": image(), "lib": "usr/lib"},
    {"usr/lib/modules/1/vmlinuz": image()},
    {"bzImage": image()}], ids=lambda files: "+".join(files))
def test_a_directorys_one_kernel_is_found(tmp, files):
    lay_out(tmp / "tree", files)
    found = last_value(launch(tmp, "tree"), "--kernel")
    assert (tmp / found).read_bytes() == next(iter(files.values()))


@pytest.mark.parametrize("name", ["a b", "é,ü", "[a]*?", "{a,b}\\", "tree/", "./tree//.", "-tree"])
def test_any_name_will_do_for_the_directory_and_no_agent_is_needed(tmp, name):
    lay_out(tmp / name, {"boot/vmlinuz": image()})
    lay_out(tmp / "a", {"boot/vmlinuz": image(2)})
    visit = Visit(tmp, "launch", f"--kernel={name}")
    assert visit.request["directory"] == str(tmp)
    assert (tmp / last_value(visit, "--kernel")).samefile(tmp / name / "boot/vmlinuz")


def test_a_directorys_modules_come_with_its_kernel(tmp):
    install(tmp / "package")
    visit = launch(tmp, "package")
    assert b"virtiofs.ko" in visit.initrd
    end(visit.start())


@pytest.mark.parametrize("files, words", [
    ({"Makefile": b"", "boot/vmlinuz.sig": b"signed"}, ["no kernel", BZIMAGE]),
    ({"boot/vmlinuz-1": image(), "boot/vmlinuz-1.old": image(2)},
     ["several", "(boot/vmlinuz-1, boot/vmlinuz-1.old)"]),
    ({"boot/vmlinuz-1": image(), "lib/modules/2/vmlinuz": image(2)}, ["several", "modules/2"]),
    ({f"vmlinuz-{n}": image(n) for n in range(9)}, ["several", "vmlinuz-2, ..."]),
    ({"boot/vmlinuz": image()[:3000]}, ["truncated"]),
    ({BZIMAGE: image(1), "vmlinux": vmlinux(2)}, ["older build", "make bzImage"])])
def test_a_directory_without_exactly_one_good_kernel_is_refused(tmp, files, words):
    lay_out(tmp / "tree", files)
    assert_refused(launch(tmp, "tree").finish(), 125, "tree", *words)
    assert_refused(buddyvm("run", "--kernel", tmp / "tree", "--", "true"), 125, *words)


def config(*without):
    return "".join(f"# {line.split('=')[0]} is not set\n"
                   if line.removeprefix("CONFIG_").split("=")[0] in without else line + "\n"
                   for line in FRAGMENT.splitlines()).encode()


def missing(visit):
    result = visit.finish()
    assert_refused(result, 125, "lacks", "kernel.config")
    return set(re.findall(r"CONFIG_(\w+)", result.stderr))


def test_one_message_names_all_that_tinyconfig_lacks_and_the_fragment_has_it_all(tmp):
    lay_out(tmp, {BZIMAGE: image(bits=32), "modules.builtin": b"",
                  ".config": b"#\nCONFIG_X86=y\n"})
    names = missing(launch(tmp, ".", "--transport=pci", "--net=user", "--disk=disk"))
    assert names >= {"64BIT", "ACPI", "KVM_GUEST", "BLK_DEV_INITRD", "BINFMT_ELF", "PRINTK", "TTY",
                     "VIRTIO_FS", "FUSE_FS", "VIRTIO_PCI", "VIRTIO_BLK", "VIRTIO_NET", "FUTEX"}
    assert names <= set(re.findall(r"^CONFIG_(\w+)=y", FRAGMENT, re.M))


def test_missing_modules_and_options_are_named_together(tmp):
    kernel = install(tmp, without=["virtiofs", "vmw_vsock_virtio_transport"])
    lay_out(tmp, {f"boot/config-{RELEASE}": config("KVM_GUEST", "SIGNALFD", "FUTEX")})
    assert missing(launch(tmp, kernel)) == {"VIRTIO_FS", "VIRTIO_VSOCKETS", "KVM_GUEST", "SIGNALFD",
                                            "FUTEX"}


def test_acpi_needs_pci_whatever_the_transport(tmp):
    lay_out(tmp, {"vmlinuz": image(), f"config-{RELEASE}": config("PCI", "PCI_MSI", "VIRTIO_PCI")})
    assert missing(launch(tmp, "vmlinuz")) == {"PCI"}


def embed(text):
    return bytes(1 << 20) + b"IKCFG_ST" + gzip.compress(text) + b"IKCFG_ED" + bytes(9 << 20)


def packed_with(*command):
    return lambda data: subprocess.check_output(command, input=data) + struct.pack("<I", len(data))


@pytest.mark.parametrize("pack", [
    gzip.compress, lambda data: lzma.compress(data, preset=0) + struct.pack("<I", len(data)),
    packed_with("zstd", "-c"), packed_with("lz4", "-lc")], ids=["gzip", "xz", "zstd", "lz4"])
def test_the_configuration_in_a_bzimage_is_read(tmp, pack):
    payload = pack(embed(config("ACPI", "VIRTIO_FS")))
    lay_out(tmp, {"whole": image(payload=payload), "damaged": image(payload=payload[:40])})
    assert missing(launch(tmp, "whole")) == {"ACPI", "VIRTIO_FS"}
    end(launch(tmp, "damaged").start())


def test_a_vmlinux_without_pvh_has_its_other_faults_named_too(tmp):
    lay_out(tmp, {"vmlinux": vmlinux(pvh=False, data=embed(config("PVH", "DEVTMPFS")))})
    assert missing(launch(tmp, "vmlinux")) == {"PVH", "DEVTMPFS"}


def test_a_copy_of_the_hosts_kernel_has_the_hosts_configuration(tmp):
    wrapper = on_host(tmp, {f"boot/vmlinuz-{RELEASE}": image(),
                            f"boot/config-{RELEASE}": config("KVM_GUEST")})
    lay_out(tmp, {"copy": image(), "namesake": image(payload=b"other")})
    copy = Visit(tmp, "launch", "--kernel", tmp / "copy", "--", "true", wrapper=wrapper)
    assert missing(copy) == {"KVM_GUEST"}
    namesake = Visit(tmp, "launch", "--kernel", tmp / "namesake", "--agent", wrapper=wrapper)
    assert last_value(namesake, "--transport") == "mmio"


def test_a_copy_of_a_packages_kernel_has_the_packages_configuration(tmp):
    kernel = install(tmp / "package", kernel=f"boot/vmlinuz-{RELEASE}")
    lay_out(tmp, {"copy": kernel.read_bytes(), f"package/boot/config-{RELEASE}": config("ACPI")})
    assert missing(launch(tmp, "copy", "--modules=package")) == {"ACPI"}


BESIDE = f"config-{RELEASE}"


@pytest.mark.parametrize("files, options, transport", [
    ({BESIDE: config("PRINTK", "TTY", "FUTEX", "INET", "PCI_MSI", "VIRTIO_NET")}, [], "mmio"),
    ({BESIDE: b""}, [], "mmio"),
    ({BESIDE: config("SHMEM", "TMPFS")}, [], "mmio"),
    ({BESIDE: config("KVM_GUEST")}, ["--append=tsc_early_khz=2000000"], "mmio"),
    ({BESIDE: config().replace(b"\n", b"\r\n")}, [], "mmio"),
    ({BESIDE: config("VIRTIO_MMIO")}, [], "pci"),
    ({BESIDE: config("ACPI"), "vmlinuz": image(payload=gzip.compress(embed(config())))}, [],
     "mmio"),
    ({".config": config("ACPI"), "include/config/auto.conf": config()}, ["--modules=."], "mmio")])
def test_a_kernel_that_can_run_a_command_is_not_refused(tmp, files, options, transport):
    lay_out(tmp, {"vmlinuz": image(), **files})
    assert last_value(launch(tmp, "vmlinuz", *options), "--transport") == transport


def test_the_agents_list_comes_with_the_remedy(tmp):
    lay_out(tmp, {"vmlinuz": image()})
    visit = launch(tmp, "vmlinuz")
    visit.end_guest(b"\r\nbuddyvm-agent: this kernel lacks CONFIG_VIRTIO_FS, CONFIG_SIGNALFD\r\n")
    assert missing(visit) == {"VIRTIO_FS", "SIGNALFD"}


def memory_of(verb, *words, wrapper):
    """A guarantee that exceeds the guest's memory is refused with both sizes."""
    socket = ["sock"] if verb == "launch" else []
    result = buddyvm(verb, *socket, "--kernel=k", "--min-memory=9G", *words, wrapper=wrapper)
    return re.search(r"exceeds --memory (.*)", result.stderr)[1]


def limited_to(size):
    """A wrapper under which the host seems to have this much memory."""
    return ["unshare", "-rm", "sh", "-ec", f"""
        mount -t tmpfs none /sys/fs/cgroup; echo 'MemTotal: {size << 10} kB' >/sys/fs/cgroup/meminfo
        mount --bind /sys/fs/cgroup/meminfo /proc/meminfo; exec "$@" """, "sh"]


@pytest.mark.parametrize("words, host_mib, size", [
    ("run -- true", 8192, "1 GiB"), ("run --monitor=m --no-seccomp -- true", 8192, "1 GiB"),
    ("run -- true", 1024, "768 MiB"), ("run -- true", 300, "256 MiB"),
    ("run --memory=64M -- true", 8192, "64 MiB"), ("run --guest-node=64M -- true", 8192, "64 MiB"),
    ("run --pool=4G -- true", 8192, "256 MiB"), ("run --compress -- true", 8192, "256 MiB"),
    ("run", 8192, "256 MiB"), ("run --agent", 8192, "256 MiB"),
    ("launch -- true", 8192, "256 MiB")])
def test_only_run_with_a_command_has_1g_and_only_if_that_fits(words, host_mib, size):
    assert memory_of(*words.split(), wrapper=limited_to(host_mib)) == size
