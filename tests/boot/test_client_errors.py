"""What a command's client makes of a kernel in trouble, with a mock pool and agent."""

import select
import struct
import subprocess

import pytest

from driver import PATIENCE_S
from mock_pool import (EXITED, KERNEL_EVENT, KERNEL_LINE, KERNEL_OMITTED, OPTIONS, PING, PONG,
                       READY, SIGNAL, STDERR, STDOUT, TIMEOUT, WRITTEN, Visit)
from support import assert_refused, buddyvm

# enum kernel_event
WARNING, OOM, OVERFLOW, LAST_LINES = 1, 7, 9, 10
WARNED = "buddyvm: the guest's kernel reports a warning:\n"
PANIC = b"[ 1.0] Kernel panic - not syncing: why\r\n"
HALT = b"[ 1.1] ---[ end Kernel panic - not syncing: why ]---\r\n"
LOCKUP = b"[ 9.0][    C0] watchdog: BUG: soft lockup - CPU#0 stuck for 26s! [sh:9]\r\n"
OOPS = b"[ 9.0] BUG: kernel NULL pointer dereference, address: 0\r\n"


def execute(tmp, *options, **keywords):
    return Visit(tmp, "exec", "vm0", *options, "--", "true", **keywords)


def next_line(stream):
    assert select.select([stream], [], [], PATIENCE_S)[0]
    return stream.readline().decode()


@pytest.mark.parametrize("value, number", [("report", 0), ("FAIL", 1), ("ignore", 2)])
def test_the_agent_is_told_what_to_do(tmp, value, number):
    visit = execute(tmp, "--kernel-errors", value).start(2)
    assert struct.unpack_from("<I", visit.others[OPTIONS], 20) == (number,)
    visit.send(EXITED, 3)
    assert visit.finish().returncode == 3


def test_a_bad_value_and_an_old_agent_are_refused(tmp):
    assert_refused(buddyvm("exec", "sock", "--kernel-errors=warn", "--", "true"), 125,
                   "--kernel-errors", "report, fail or ignore")
    for value in "report", "fail":
        visit = execute(tmp, f"--kernel-errors={value}")
        visit.send(READY, 1)
        assert_refused(visit.finish(), 125, "--kernel-errors needs a newer agent")
    visit = execute(tmp, "--kernel-errors=fail", "--kernel-errors=ignore").start(1)
    visit.send(EXITED, 0)
    assert visit.finish().returncode == 0


def test_a_report_has_lines_of_its_own_and_cannot_control_the_terminal(tmp):
    visit = execute(tmp, stderr=subprocess.STDOUT).start(2)
    for message in ((STDOUT, b"half"), (KERNEL_EVENT, WARNING), (KERNEL_LINE, b"a\x1b[2J\rb"),
                    (STDOUT, b"rest\n"), (KERNEL_OMITTED, 2), (EXITED, 0)):
        visit.send(*message)
    visit.monitor.close()
    assert visit.process.communicate(timeout=PATIENCE_S)[0].decode() == (
        f"half\n{WARNED}a?[2Jb\nrest\n"
        "buddyvm: the guest's kernel reports 2 more errors, not shown\n")
    assert visit.process.returncode == 0


@pytest.mark.parametrize("event, status, words", [
    (WARNING, 125, "1 error; the command's own status was 3"), (OOM, 125, "--memory"),
    (OVERFLOW, 125, "incomplete"), (LAST_LINES, 3, "last lines"), (0, 125, "not understood"),
    (99, 125, "not understood")])
def test_what_fails_a_command(tmp, event, status, words):
    visit = execute(tmp, "--kernel-errors=fail").start(2)
    visit.agent.sendall(struct.pack("<6I", KERNEL_EVENT, 4, event, EXITED, 4, 3))
    result = visit.finish()
    assert result.returncode == status and words in result.stderr


def test_a_report_passes_a_whole_window_of_output_that_nobody_reads(tmp):
    visit = execute(tmp, bufsize=0).start(2)
    for number in range(8):
        visit.send(STDOUT, bytes([number]) * (64 << 10))
    visit.send(KERNEL_EVENT, WARNING)
    assert next_line(visit.process.stderr) == WARNED
    output = b""
    while len(output) < 512 << 10:
        output += visit.process.stdout.read(1 << 20)
    assert output == b"".join(bytes([number]) * (64 << 10) for number in range(8))
    kind, data = visit.receive()
    assert kind == WRITTEN and 256 << 10 <= struct.unpack("<I", data)[0] <= 512 << 10
    visit.send(EXITED, 0)
    assert visit.finish().returncode == 0


@pytest.mark.parametrize("version, kind", [(1, SIGNAL), (2, TIMEOUT)])
def test_each_agent_gets_the_time_out_that_it_knows(tmp, version, kind):
    visit = execute(tmp, "--timeout=2").start(version)
    assert visit.receive()[0] == kind
    visit.send(EXITED, 137)
    assert_refused(visit.finish(), 124, "timed out")


@pytest.mark.parametrize("count", [1, 1500, 2000, 100000])
def test_a_panics_first_line_and_its_cause_outlast_a_long_trace(tmp, count):
    visit = execute(tmp).start()
    visit.end_guest(b"old\r\n" * 9000 + b"cause\r\n" + PANIC + b"trace\r\n" * count + HALT,
                    message="its kernel panicked")
    errors = visit.finish().stderr
    assert "old\ncause\n[ 1.0] Kernel panic - not syncing: why\ntrace\n" in errors
    assert errors.count("why\n") == 1 and "trace\n[ 1.1] ---[ end" in errors
    assert errors.count("trace\n") == count or "trace\n[...]\ntrace\n" in errors
    assert len(errors) < 30000


@pytest.mark.parametrize("version", [1, 2])
def test_a_panic_that_keeps_the_guest_ends_the_command(tmp, version):
    visit = execute(tmp).start(version)
    visit.send(STDERR, b"said before\n")
    visit.console.sendall(PANIC)
    visit.tell({"event": "GUEST_PANICKED", "data": {"name": "vm0", "id": 1, "action": "run"}})
    visit.console.sendall(HALT)
    result = visit.finish()
    assert result.returncode == 125 and result.stderr == (
        f"said before\n{(PANIC + HALT).decode()}buddyvm: the guest's kernel has panicked\n"
    ).replace("\r", "")


def test_the_console_is_believed_only_if_the_agent_has_fallen_silent(tmp):
    fail = "--kernel-errors=fail"
    alive, locked, halted, late, oopsed = (execute(tmp, fail).start(2) for _ in range(5))
    unanswered = execute(tmp, "--timeout=2").start(2)
    before = execute(tmp)
    for visit, output in ((alive, LOCKUP + PANIC + HALT), (locked, LOCKUP), (late, LOCKUP),
                          (halted, PANIC + HALT), (before, PANIC + HALT), (oopsed, OOPS)):
        visit.console.sendall(output)
    assert alive.receive()[0] == PING
    alive.send(PONG)
    assert unanswered.receive()[0] == TIMEOUT
    unanswered.console.sendall(b"last words\r\n")

    assert next_line(locked.process.stderr).endswith("reports a lock-up:\n")
    assert "soft lockup" in locked.process.stderr.readline().decode()
    locked.end_guest()
    assert locked.finish().returncode == 125
    next_line(late.process.stderr)
    late.send(EXITED, 0)
    assert late.finish().returncode == 125
    for result in halted.finish(), before.finish():
        assert result.returncode == 125 and "Kernel panic" in result.stderr
    result = oopsed.finish()
    assert result.returncode == 125 and "reports an oops:\n[ 9.0] BUG: kernel NULL" in result.stderr
    result = unanswered.finish()
    assert result.returncode == 124 and result.stderr.startswith("last words\n")
    alive.send(EXITED, 0)
    result = alive.finish()
    assert (result.returncode, result.stderr) == (0, "")
