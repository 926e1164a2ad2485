"""An installed Debian, with systemd and its own initrd, run as the README says."""

import re
import shlex
import subprocess

from driver import MIB, PATIENCE_S, proc_bytes, wait_for
from driver.guests import Linux
from support import BUDDYVM, OVERHEAD, ROOT, kernel, on_terminal

SWITCH = b"\x01c"  # between the guest and the monitor


def readme_arguments():
    text = (ROOT / "README.md").read_text().replace("\\\n", "")
    return shlex.split(re.search(r"^buddyvm (run .*root\.img.*)", text, re.M)[1])


def log_in(console):
    console.expect("debian login: ")
    console.send("root")
    console.expect("root@debian:~# ")
    # The quotes keep the echo of this line from matching.
    console.send("set +o emacs; stty -echo; PS1=; echo qu''iet")
    console.expect(r"quiet\r*\n")
    return Linux("debian", console)


def test_it_boots_is_ballooned_and_powers_off_by_the_button(tmp, monkeypatch):
    for name in ("vmlinuz", "initrd.img", "root.img"):
        subprocess.run(["cp", kernel("debian") / name, tmp], check=True)
    monkeypatch.chdir(tmp)
    with on_terminal(BUDDYVM, *readme_arguments()) as (process, console):
        def rss():
            return proc_bytes(process.pid, "status", "VmRSS")

        guest = log_in(console)
        assert guest.sh("systemctl is-system-running --wait") == "running"
        # logind acts on the button once it has opened it.
        guest.sh("until ls -l /proc/$(pidof systemd-logind)/fd | grep -q /dev/input/event; "
                 "do sleep 1; done")

        # Page cache, which the guest never reports as free: only the balloon gets it back.
        guest.sh("truncate -s 256M hole && dd if=hole of=/dev/null bs=1M status=none")
        assert rss() > 384 * MIB
        console.write(SWITCH)
        console.expect(r"\(buddyvm\) ")
        console.send("balloon vm0 256M")
        wait_for(lambda: rss() <= 256 * MIB + OVERHEAD, "the host has the memory")

        console.send("system_powerdown")
        console.write(SWITCH)
        console.expect("reboot: Power down")
        assert process.wait(PATIENCE_S) == 0
    assert "needs_recovery" not in subprocess.check_output(["dumpe2fs", "-h", "root.img"],
                                                           text=True)
