"""The command line, scripts, and what people see on a terminal."""

import json
import os
import re
import signal
import socket
import subprocess
import time

import pytest

import images
from driver import KIB, MIB, PAGE, PATIENCE_S
from support import BUDDYVM, EXERCISER, ROOT, assert_refused, buddyvm, on_terminal, run_exerciser

RUN = ["run", "--kernel", "k"]
SERVE = ["serve", "--monitor", "s"]


@pytest.mark.parametrize("arguments, message", [
    ([], "subcommand is missing"),
    (["sevre"], "did you mean 'serve'"),
    (["--verison"], "did you mean '--version'"),
    (["run"], "--kernel FILE"),
    (["serve"], "--monitor SOCKET"),
    (["top"], "usage: buddyvm top SOCKET"),
    (["launch", "--kernel", "k"], "socket comes first"),
    (["launch", "s", "--kernel", "k", "--pool", "1G"], "belongs to the pool"),
    (["launch", "s", "--kernel", "k", "--serial", "stdio"], "use 'buddyvm console'"),
    (["monitor", "s", "--jsno", "check"], "did you mean --json"),
    (RUN + ["--memroy", "1G"], "did you mean --memory"),
    (RUN + ["--memory"], "needs a value"),
    (RUN + ["--memory", "1,5G"], "not a size"),
    (RUN + ["--memory", "-1"], "not a size"),
    (RUN + ["--memory", "1e3"], "not a size"),
    (RUN + ["--memory", "2T"], "to 1 TiB"),
    (RUN + ["--memory", "99999999999999999999999"], "too large"),
    (RUN + ["--memory", "1M"], "from 2 MiB"),
    (RUN + ["--cpus", "65"], "from 1 to 64"),
    (RUN + ["--shares", "1000001"], "from 1 to 1000000"),
    (RUN + ["--guest-node", "2M"] * 17, "at most 16 nodes"),
    (RUN + ["--name", "<b>\n"], "A-Za-z0-9_.-"),
    (RUN + ["--name", "n" * 33], "1 to 32"),
    (RUN + ["--policy", "bind"], "not a policy"),
    (RUN + ["--mems", "2-1"], "not a list"),
    (RUN + ["--min-memory", "1G"], "exceeds --memory"),
    (RUN + ["--guest-node", "1G", "--memory", "2G"], "add up to 1 GiB"),
    (RUN + ["--guest-node", "1G,cpus=0", "--guest-node", "1G,cpus=0"], "in two nodes"),
    (RUN + ["--net", "tap=t,mac=01:00:00:00:00:01"], "unicast"),
    (RUN + ["--disk", "d"] * 9, "at most 8"),
    (RUN + ["--disk", "d,serial=x"] * 2, "two disks have the serial number x"),
    (RUN + ["--disk", "d,serial=" + "x" * 21], "1 to 20"),
    (RUN + ["--on-panic", "reboot"], "exit or continue"),
    (RUN + ["--net", "tap=t"] * 9, "at most 8 network"),
    (RUN + ["--pin=yes"], "takes no value"),
    (SERVE + ["--nodes", "65"], "from 1 to 64"),
    (SERVE + ["--node", "1M"] * 65, "at most 64 nodes"),
    (SERVE + ["--node", "3T"] * 2, "between 4K and 4 TiB"),
    (SERVE + ["--node", "1G", "--pool", "1G"], "one or the other"),
    (SERVE + ["--node", "6K"], "multiple of 4K"),
    (SERVE + ["--node", "0"], "add up to"),
    (SERVE + ["--pool", "5T"], "limit of 4 TiB"),
    (SERVE + ["--distance", "0-1=20"], "no node 1"),
    (SERVE + ["--zones", "dma=1G,dma32=16M"], "not above"),
    (SERVE + ["--backing", "mmap"], "auto, move or copy"),
    (SERVE + ["--swap", "file"], "size is missing"),
    (SERVE + ["--swap", "file,size=5T"], "limit of 4 TiB"),
    (SERVE + ["--set", "trace=1"] * 65, "at most 64"),
    (SERVE + ["--set", "oom_acton=kill"], "did you mean oom_action"),
    (SERVE + ["--set", "oom_action=shrug"], "pause or kill"),
], ids=lambda value: " ".join(value)[-30:] if isinstance(value, list) else "")
def test_wrong_usage_gives_status_2_and_the_remedy(tmp, arguments, message):
    assert_refused(buddyvm(*arguments, cwd=tmp), 2, message)


@pytest.mark.parametrize("text, size", [
    ("512M", 512 * MIB), ("1.5g", 1536 * MIB), ("2GiB", 2048 * MIB), ("64MB", 64 * MIB),
    ("15360K", 15360 * KIB), ("100", 100 * MIB), ("64 mib", 64 * MIB),
])
def test_sizes(serve, text, size):
    assert serve(f"--pool={text}").meminfo()["MemTotal"] == size


def test_help_version_and_the_docs_name_every_option_and_command(serve):
    assert re.fullmatch(r"buddyvm \d+\.\d+\.\d+\n", buddyvm("--version").stdout)
    assert "--kernel" not in buddyvm("serve", "--help").stdout
    options = re.findall(r"^  (--[a-z-]+)", buddyvm("--help").stdout, re.M)
    assert len(options) > 30
    for page in ("docs/command-line.md", "tools/package/buddyvm.1"):
        text = (ROOT / page).read_text().replace("\\-", "-")
        assert [option for option in options if option not in text] == []
    text = (ROOT / "docs/monitor.md").read_text()
    assert [entry["name"] for entry in serve().qmp.call("query-commands")
            if f"`{entry['name']}`" not in text] == []


def test_a_commands_default_memory_reaches_the_pool(tmp):
    (tmp / "bzImage").write_bytes(images.bzimage(linux=True, init_size=1500 * MIB))
    assert_refused(buddyvm("run", "--kernel", tmp, "--", "true"), 125, "the guest has 1 GiB")


def test_a_pool_that_may_not_read_the_kernel_gives_the_remedy(serve, tmp):
    pool = serve(wrapper=["unshare", "-r", "setpriv", "--bounding-set=-all", "--inh-caps=-all"])
    (tmp / "bzImage").write_bytes(images.bzimage())
    (tmp / "bzImage").chmod(0)
    assert_refused(buddyvm("launch", pool.socket, "--kernel", ".", cwd=tmp), 1,
                   f"chmod a+r {tmp}/./bzImage")


def without(*commands):
    """Runs the program as a user without privileges, on a /dev that the commands have changed."""
    return ["unshare", "-rm", "sh", "-c", " && ".join([*commands, 'exec "$@"']), "sh"]


def test_a_host_without_kvm_is_told_how_to_mend_it(serve):
    no_kvm = without("mount -t tmpfs none /dev")
    assert_refused(run_exerciser("exit", wrapper=no_kvm), 1, "/dev/kvm", "modprobe")
    doctor = buddyvm("doctor", wrapper=no_kvm)
    assert doctor.returncode == 1 and re.search(r"KVM +MISSING", doctor.stdout)
    assert re.search(r"Linux guests +limited +they need KVM", doctor.stdout)
    assert serve(wrapper=no_kvm).hold("alloc 3 kernel,zero")


@pytest.mark.parametrize("fault, remedy", [("permission", "chgrp kvm /dev/userfaultfd"),
                                           ("old-kernel", "Linux 6.1 or later")])
def test_a_host_without_a_usable_userfaultfd_is_told_how_to_mend_it(fault, remedy):
    wrapper = [ROOT / "tests/boot/lesser_host", fault]
    assert_refused(run_exerciser("exit", wrapper=wrapper), 1, remedy)
    assert remedy in buddyvm("doctor", wrapper=wrapper).stdout


def test_doctor_tries_to_create_a_virtual_machine():
    doctor = buddyvm("doctor", wrapper=[ROOT / "tests/boot/lesser_host", "busy-kvm"])
    assert doctor.returncode == 1 and re.search(r"KVM +MISSING .*other hypervisors", doctor.stdout)


SCRIPT = "# a comment\n\nALLOC 2 Kernel,DMA  # why not\n\tInfo\tGuests\nCheck"


@pytest.mark.parametrize("script", [
    SCRIPT.encode(), SCRIPT.replace("\n", "\r\n").encode("utf-8-sig"),
    SCRIPT.replace("\n", "\r\n").encode("utf-16"), SCRIPT.replace("\n", "\r").encode(),
], ids=["plain", "bom-crlf", "utf-16", "cr"])
def test_scripts(serve, script):
    result = serve().cli(stdin=script)
    assert (result.returncode, result.stderr) == (0, "")
    assert re.fullmatch(r"pfn=0x\w+ node=0 zone=DMA\nNAME .*\nok\n", result.stdout)


def test_a_script_goes_on_after_a_failure_and_names_the_line(serve):
    result = serve().cli(stdin=b"check\r\ninfo budyinfo\r\n" + b"x" * 100000 + b"\ncheck\n")
    assert (result.returncode, result.stdout) == (1, "ok\nok\n")
    assert re.fullmatch(r".*line 2: .*did you mean 'info buddyinfo'\?\n.*line 3: .*too long.*\n",
                        result.stderr)


def test_the_console_edits_completes_and_remembers(serve):
    pool = serve()
    pool.start("--name", "webserver")
    with on_terminal(BUDDYVM, "monitor", pool.socket) as (process, terminal):
        for keys, answer in [("info stat\tw\t\r", "VM status: running"),
                             ("\x1b[A\r", "VM status: running"),
                             ("heck\x01c\r", "^ok"),
                             ("info zone\t\t", "zoneinfo +zonelists"),
                             ("\x15help al\t\r", "flags: dma"),
                             ("chekc\r", "did you mean 'check'")]:
            terminal.expect(r"\(buddyvm\) ")
            terminal.write(keys.encode())
            terminal.expect(answer)
        terminal.expect(r"\(buddyvm\) ")
        terminal.send("balloon webserver 64M")
        terminal.expect(r"0%  Ctrl-C interrupts")
        terminal.write(b"\x03")
        terminal.expect(r"Error: interrupted.*\(buddyvm\) ")
        terminal.write(b"\x04")
        assert process.wait(PATIENCE_S) == 0


def test_run_switches_between_guest_and_monitor_and_restores_the_terminal():
    script = f"trap : INT; stty -g; {BUDDYVM} run --kernel {EXERCISER}; echo status $?; stty -g"
    with on_terminal("sh", "-c", script) as (_, terminal):
        settings = terminal.expect(r"(\S+)\s+ready base")[1]
        terminal.write(b"\x01c")
        terminal.expect(r"\(buddyvm\) ")
        terminal.write(b"info guests\r")
        terminal.expect(r"vm0 +running.*\(buddyvm\) ")
        terminal.write(b"half a line\x03")
        terminal.expect(r"\(buddyvm\) ")
        terminal.write(b"\x01ctouch 0 4K\r")
        terminal.expect("ok touch")
        terminal.write(b"\x01x")
        assert terminal.expect(r"status 0\s+(\S+)\s")[1] == settings


def test_console_detaches_and_leaves_the_guest_running(serve):
    pool = serve()
    pool.start()
    with on_terminal(BUDDYVM, "console", pool.socket, "vm0") as (process, terminal):
        terminal.expect("ready base")
        terminal.write(b"\x01x")
        assert process.wait(PATIENCE_S) == 0
    assert list(pool.guests()) == ["vm0"]


def test_console_still_learns_of_a_crash_after_a_megabyte_of_events(serve):
    pool = serve()
    pool.start()
    with on_terminal(BUDDYVM, "console", pool.socket) as (process, terminal):
        terminal.expect("ready base")
        for _ in range(12000):
            pool.qmp.call("system_powerdown")
        terminal.send("crash")
        assert process.wait(PATIENCE_S) == 3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("place", ["", "& wait $!"], ids=["foreground", "background"])
def test_a_signal_ends_console_and_leaves_the_terminal_as_it_was(serve, place, number):
    pool = serve()
    pool.start()
    console = f"sh -c 'echo pid $$; exec env --default-signal {BUDDYVM} console {pool.socket}'"
    script = f"trap : INT; stty -g; {console} {place}; echo status $?; stty -g"
    with on_terminal("sh", "-mc", script) as (_, terminal):
        settings, pid = terminal.expect(r"(\S+)\s+pid (\d+).*ready base").groups()
        os.kill(int(pid), number)
        assert terminal.expect(r"status (\d+)\s").group(1) == str(128 + number)
        terminal.expect(settings)


@pytest.mark.parametrize("rows, columns", [(30, 100), (24, 80), (3, 10)])
def test_top_is_live_at_any_size(serve, rows, columns):
    pool = serve("--nodes", "2")
    with on_terminal(BUDDYVM, "top", pool.socket, rows=rows, columns=columns) as (top, terminal):
        terminal.expect("Pool 1")
        if rows > 3:
            terminal.expect("DMA32.*MAP")
            pool.start("--name", "newcomer", "--populate")
            terminal.expect(r"newcomer.*256 MiB.*A")
        terminal.write(b"q")
        assert top.wait(PATIENCE_S) == 0
    assert_refused(buddyvm("top", pool.socket), 1, "needs a terminal")


def test_top_shows_each_counters_growth_per_second(serve, tmp):
    """The test stands between top and a pool, and makes the counters jump in the third sample."""
    pool = serve()
    rates = [("balloon_returned", MIB // PAGE), ("pswpout", MIB // PAGE), ("pswpin", MIB // PAGE),
             ("pgmigrate_success", MIB // PAGE), ("pgfault", 1)]
    jumps = [10 ** (3 + i) for i in range(len(rates))]

    def answer_until(last, jumped=False):
        """Passes requests on. Returns the time before the last one's reply."""
        while True:
            request = json.loads(client.recv(4096))
            reply = pool.qmp.exchange(request) if request["execute"].startswith("query") else {}
            if request["execute"] == "query-vmstat":
                for (counter, unit), jump in zip(rates, jumps):
                    reply["return"][counter] += (5000 + jump * jumped) * unit
            now = time.monotonic()
            client.sendall(json.dumps(reply).encode() + b"\n")
            if request["execute"] == last:
                return now

    with socket.socket(socket.AF_UNIX) as listener:
        listener.settimeout(PATIENCE_S)
        listener.bind(str(tmp / "between"))
        listener.listen()
        # A vt100 cannot insert or repeat characters, so a changed line is sent as plain text.
        with (on_terminal("env", "TERM=vt100", BUDDYVM, "top", tmp / "between") as (_, terminal),
              listener.accept()[0] as client):
            client.settimeout(PATIENCE_S)
            client.sendall(json.dumps(pool.qmp.greeting).encode() + b"\n")
            before_second = answer_until("query-map")
            answer_until("query-map")
            after_third = answer_until("query-map", jumped=True)
            shown = terminal.expect(r"([1-9]\d*)  swap out (\d+)  swap in (\d+)  migrate (\d+)"
                                    r"  faults/s (\d+)\D").groups()
    # However slow the host, top's samples were at least its pause of a second apart, and at most
    # what we measured around them. Its clock counts whole milliseconds, and it rounds the rates.
    for rate, jump in zip(map(int, shown), jumps):
        assert jump / (after_third - before_second + 0.001) - 1 <= rate <= jump / 0.999 + 1


def test_closed_standard_streams_never_become_a_disk(tmp):
    (tmp / "disk").write_bytes(bytes(MIB))
    subprocess.run(["sh", "-c", '"$@" <&- >&- 2>&-', "sh", BUDDYVM, "run", "--kernel", EXERCISER,
                    "--append", "exit", "--disk", tmp / "disk"], check=True, timeout=PATIENCE_S)
    assert (tmp / "disk").read_bytes() == bytes(MIB)
