"""tools/demo, which finds a machine that can run Linux by itself."""

import re
import subprocess

import pytest


def test_the_tour_runs_to_its_end(checkout, tmp):
    output = subprocess.check_output([checkout / "tools/demo"], cwd=tmp, stdin=subprocess.DEVNULL,
                                     text=True)
    assert re.search(r"guest# memhold verify kept\nok .*bad=0\n", output)
    assert re.search(r"Saved by compression: +[1-9][\d.]+ MiB", output)
    assert "(buddyvm) check\nok\n" in output
    assert output.endswith("The guest's checksum was still good.\n")


def test_an_unknown_option_gets_the_usage(checkout):
    result = subprocess.run([checkout / "tools/demo", "--help"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (2, "usage: tools/demo [--shell]\n")


@pytest.mark.parametrize("switch, place", [("", "here"), ("1", "nested")])
def test_the_hosts_kvm_can_be_ignored(checkout, switch, place):
    for name, text in (("doctor", "echo Linux guests ok"), ("tools/nested", "echo nested")):
        (checkout / name).unlink(missing_ok=True)
        (checkout / name).write_text(f"#!/bin/sh\n{text}\n")
        (checkout / name).chmod(0o755)
    assert subprocess.check_output(["tools/where", "./doctor", "linux", "--", "echo", "here"],
                                   cwd=checkout, env={"BUDDYVM_NO_KVM": switch},
                                   text=True) == f"{place}\n"
