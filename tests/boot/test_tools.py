"""What the tools do on hosts other than the one that runs the tests."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from support import ROOT


def script(path, text):
    path.unlink(missing_ok=True)  # never write through a link to the real one
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def programs(tmp):
    """The PATH of a host that has everything, but whose system apt does not manage."""
    directory = tmp / "bin"
    directory.mkdir()
    for program in Path("/usr/bin").iterdir():
        (directory / program.name).symlink_to(program)
    script(directory / "bazel", "")
    script(directory / "dpkg-query", "exit 1")
    script(directory / "apt-get", "exit 1")
    script(directory / "sudo", 'exec "$@"')
    return directory


def setup(programs, *arguments):
    return subprocess.run([ROOT / "tools/setup", *arguments], env={"PATH": str(programs)},
                          capture_output=True, text=True)


def missing(result):
    assert result.returncode == 1
    return re.findall(r"^  (.*)", result.stderr, re.M)


def test_setup_is_silent_on_another_distribution_that_has_everything(programs):
    result = setup(programs)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_setup_names_a_missing_program_only_to_those_who_need_it(programs):
    (programs / "qemu-system-x86_64").unlink()
    assert missing(setup(programs, "demo")) == [
        "program: qemu-system-x86_64 (Debian's qemu-system-x86)"]
    assert setup(programs, "build").returncode == 0


@pytest.mark.parametrize("absent", ["numaif.h", "-lnuma"])
def test_setup_names_a_missing_header_or_library(programs, absent):
    script(programs / "gcc", f'case "$*" in *{absent}*) exit 1;; esac; exec /usr/bin/gcc "$@"')
    assert missing(setup(programs, "build")) == ["gcc: numaif.h -lnuma (Debian's libnuma-dev)"]


def test_setup_installs_only_what_is_missing_where_apt_manages_the_system(programs):
    (programs / "dtc").unlink()
    script(programs / "dpkg-query", "")
    script(programs / "apt-get",
           f'case "$*" in *" device-tree-compiler") ln -s /usr/bin/dtc {programs};; esac')
    result = setup(programs)
    assert result.returncode == 0
    assert result.stderr == "tools/setup: installing device-tree-compiler\n"


def test_setup_names_what_apt_could_not_install(programs):
    (programs / "g++").unlink()
    script(programs / "dpkg-query", "")
    assert missing(setup(programs, "build")) == ["program: g++ (Debian's g++)"]


def test_warnings_are_errors_only_in_ci(tmp):
    assert re.findall(r"^(\S+) .*-Werror", (ROOT / ".bazelrc").read_text(), re.M) == ["build:ci"]
    for directory in (".ci", "tools"):
        (tmp / directory).mkdir()
    shutil.copy(ROOT / ".ci/run", tmp / ".ci")
    script(tmp / "tools/test", 'echo "$@"')
    script(tmp / "tools/lint", "")
    assert subprocess.check_output([tmp / ".ci/run"], text=True) == "--config=ci\n"


def run_tools_test(tmp, *arguments, works=""):
    """On a host whose doctor passes the checks in `works`. Bazel only notes what it is asked."""
    (tmp / "tools").mkdir()
    for name in "test", "where":
        shutil.copy(ROOT / "tools" / name, tmp / "tools")
    for name in "setup", "kernel", "unpack", "old-release":
        script(tmp / "tools" / name, "echo /cache/one")
    script(tmp / "buddyvm", f"for check in {works}; do echo $check ok; done; "
           f"echo {works} | grep -q KVM")
    script(tmp / "bazel", f'echo "$@" >{tmp}/$1; case $1 in info) echo {tmp};; '
           "query) echo //chosen;; esac")
    return subprocess.run([tmp / "tools/test", *arguments], capture_output=True, text=True,
                          env={"PATH": os.environ["PATH"], "BAZEL": str(tmp / "bazel")})


@pytest.mark.parametrize("mode, targets", [
    ([], "//..."), (["--all"], "//... //chosen"), (["--quick"], "//chosen")])
def test_tools_test_passes_other_arguments_on_and_says_what_it_left_out(tmp, mode, targets):
    result = run_tools_test(tmp, "--config=ci", *mode, "--jobs", "1")
    assert result.returncode == 0 and result.stdout.endswith("0 passed, 0 failed\n")
    assert (tmp / "test").read_text().endswith(f" --config=ci --jobs 1 {targets}\n")
    assert ("Left out the tests tagged slow" in result.stdout) == (mode != ["--all"])


@pytest.mark.parametrize("works, left_out", [
    ("userfaultfd backing KVM Linux\\ guests", "nested"),
    ("userfaultfd backing KVM", "linux+move nested"),
    ("userfaultfd backing", "kvm+move linux+move nested"),
    ("userfaultfd KVM", "userfaultfd+move kvm+move linux+move nested"),
    ("", "userfaultfd userfaultfd+move kvm+move linux+move nested"),
])
def test_quick_leaves_out_what_this_host_would_emulate(tmp, works, left_out):
    result = run_tools_test(tmp, "--quick", works=works)
    for text in result.stdout, (tmp / "query").read_text():
        assert re.findall(r"needs-([\w+]+)", text) == left_out.split()


def test_bazelisk_gets_a_bazel_that_has_the_c_rules_built_in():
    version = re.search(r"^USE_BAZEL_VERSION=(\d+)\.", (ROOT / ".bazeliskrc").read_text(), re.M)
    assert int(version[1]) < 9


def unsigned_suite(mirror, suite, label):
    """Makes a suite that has one kernel, and returns the line with which apt would trust it."""
    directory = mirror / "dists" / suite
    (directory / "main/binary-amd64").mkdir(parents=True)
    index = directory / "main/binary-amd64/Packages"
    index.write_text("Package: linux-image-cloud-amd64\nVersion: 1\nArchitecture: amd64\n"
                     "Depends: linux-image-1\n")
    checksum = subprocess.check_output(["sha256sum", index], text=True).split()[0]
    (directory / "Release").write_text(
        f"Label: {label}\nCodename: {suite}\nDate: Sat, 01 Jan 2000 00:00:00 UTC\n"
        f"SHA256:\n {checksum} {index.stat().st_size} main/binary-amd64/Packages\n")
    return f"deb [trusted=yes] file:{mirror} {suite} main\n"


def fail_to_fetch(tmp, sources, **variables):
    """What tools/kernel says on a host that has only these sources."""
    tmp.chmod(0o755)
    (tmp / "sources.list").write_text(sources)
    (tmp / "apt.conf").write_text(f'Dir::Etc::sourcelist "{tmp}/sources.list";\n'
                                  'Dir::Etc::sourceparts "/dev/null";\n')
    result = subprocess.run([ROOT / "tools/kernel", "6.1"], capture_output=True, text=True, env={
        "PATH": os.environ["PATH"], "APT_CONFIG": str(tmp / "apt.conf"),
        "BUDDYVM_CACHE": str(tmp / "cache"), "PYTHONDONTWRITEBYTECODE": "1", **variables})
    assert result.returncode == 1
    return result.stderr


def suites_tried(message):
    return re.findall(r"^deb \S+ file:\S*/([\w-]+)/? (\S+) main$", message, re.M)


def test_a_debian_13_host_asks_its_own_mirrors_for_debian_12(tmp):
    sources = (unsigned_suite(tmp / "vendor", "trixie", "Vendor")
               + unsigned_suite(tmp / "fixes", "trixie-security", "Debian-Security")
               + unsigned_suite(tmp / "mirror", "trixie", "Debian")
               + f"deb file:{tmp}/gone trixie main\n")
    assert suites_tried(fail_to_fetch(tmp, sources)) == [
        ("mirror", "bookworm"), ("fixes", "bookworm-security")]


def test_a_host_without_debians_sources_can_name_a_mirror(tmp):
    assert "set BUDDYVM_MIRROR" in fail_to_fetch(tmp, "")
    assert suites_tried(fail_to_fetch(tmp, "", BUDDYVM_MIRROR=f"file:{tmp}/mirror")) == [
        ("mirror", "bookworm"), ("mirror-security", "bookworm-security")]


def test_a_kernel_that_debian_has_not_signed_is_refused(tmp):
    message = fail_to_fetch(tmp, unsigned_suite(tmp / "mirror", "bookworm", "Debian"))
    assert "no linux-image-cloud-amd64" in message and "is not signed" in message
