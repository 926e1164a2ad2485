"""The QMP socket, and clients that misbehave."""

import contextlib
import json
import signal
import socket
import stat
import subprocess
import xml.etree.ElementTree as ElementTree

import pytest

from driver import KIB, MIB, PATIENCE_S, Failure, wait_for
from driver.guests import Console, Exerciser
from driver.qemu import microvm_command
from driver.qmp import Qmp, connect
from support import BUDDYVM, EXERCISER, assert_refused, buddyvm, refused
from testbed import services

VARYING = "desc", "seconds", "microseconds", "major", "minor", "micro", "package", "capabilities"


def shape(value):
    """What a client can rely on: everything but wording, times and versions."""
    if isinstance(value, dict):
        return {key: type(item).__name__ if key in VARYING else shape(item)
                for key, item in value.items() if key != "name"}
    return value


def converse(command, path):
    """The same conversation with either program, as a client written for QEMU would hold it."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            guest = Exerciser("guest", Console(process.stdout.fileno(), process.stdin.fileno()))
            guest.do("balloon on")
            wait_for(path.exists, "it listens")
            qmp = Qmp(path, negotiate=False)
            heard = [qmp.greeting]

            def ask(name, event=None, **more):
                heard.append(qmp.exchange({"execute": name, **more}))
                if event:
                    heard.append({"data": {}, **qmp.event(event)})

            ask("query-status")
            ask("qmp_capabilities")
            ask("qmp_capabilities")
            ask("query-version", id=[1, {"a": None}])
            ask("no-such-command", id="x")
            ask("query-status", arguments={"surplus": 1})
            ask("balloon")
            ask("balloon", arguments={"value": "much"})
            ask("balloon", arguments={"value": 0})
            heard += [qmp.exchange([]), qmp.exchange({"id": 7})]
            ask("stop", "STOP")
            ask("query-status")
            ask("human-monitor-command", arguments={"command-line": "info status"})
            ask("cont", "RESUME")
            ask("query-status")
            ask("query-balloon")
            ask("balloon", arguments={"value": 127 * MIB}, event="BALLOON_CHANGE")
            ask("query-balloon")
            ask("system_powerdown", "POWERDOWN")
            names = {entry["name"] for entry in qmp.call("query-commands")}
            ask("quit", "SHUTDOWN")
            assert process.wait(PATIENCE_S) == 0
            qmp.close()
            return [shape(message) for message in heard], names
        finally:
            process.kill()


def test_replies_and_events_match_a_real_qemus(serve, tmp):
    assert serve().qmp.call("query-version")["qemu"] == {"major": 7, "minor": 2, "micro": 0}
    ours, names = converse([BUDDYVM, "run", "--kernel", EXERCISER, "--memory", "128M", "--monitor",
                            tmp / "ours"], tmp / "ours")
    theirs, _ = converse(microvm_command(EXERCISER, 128)
                         + ["-qmp", f"unix:{tmp}/theirs,server=on,wait=off"], tmp / "theirs")
    # We answer as 7.2 does. Later versions have dropped one field.
    if b" version 7." not in subprocess.check_output(["qemu-system-x86_64", "-version"]):
        for message in ours:
            if isinstance(message.get("return"), dict):
                message["return"].pop("singlestep", None)
    assert ours == theirs
    assert names >= {"query-version", "query-commands", "query-status", "query-balloon", "balloon",
                     "stop", "cont", "system_powerdown", "quit", "human-monitor-command"}


def test_the_guest_must_be_named_when_there_are_several(serve):
    pool = serve()
    pool.start("--name", "web")
    pool.start("--name", "db")
    with refused("several guests"):
        pool.qmp.call("stop")
    with refused("did you mean web"):
        pool.monitor("stop wbe")
    other = pool.connect()
    pool.qmp.call("stop", name="db")
    assert other.event("STOP")["data"] == {"name": "db"}


def test_launch_checks_the_options_of_any_client(serve):
    with refused("--serial stdio is for run"):
        serve().start("--serial", "stdio")


def test_json_prints_the_return_value_alone(serve):
    pool = serve("--nodes", "2")
    pool.start("--memory", "64M")
    [guest] = json.loads(pool.cli("--json", "info", "guests").stdout)
    assert guest == {"name": "vm0", "state": "running", "memory": 64 * MIB,
                     "resident": guest["resident"], "huge": guest["resident"], "ballooned": 0,
                     "swapped": 0, "resident_by_node": [guest["resident"], 0]}
    assert_refused(pool.cli("--json", "kill", "nobody"), 1, "nobody")


def test_every_report_prints_the_same_through_the_client_and_the_pool(serve):
    pool = serve("--nodes", "2")
    for report in ("buddyinfo", "pagetypeinfo", "zoneinfo", "vmstat", "numastat", "extfrag",
                   "zonelists", "mem", "guests", "version"):
        assert pool.cli("info", report).stdout == pool.monitor(f"info {report}") != ""
        assert json.loads(pool.cli("--json", "info", report).stdout) is not None


def test_translate_xp_and_info_frame_agree_and_back_nothing(serve):
    pool = serve()
    guest = pool.start()
    guest.do("fill 0 4K 1")
    place = pool.qmp.call("translate", address=guest.base + 5)
    frame = pool.qmp.call("query-frame", pfn=place["pfn"])
    assert (frame["owner"], frame["address"]) == ("guest vm0", guest.base)
    assert "52 53 44 20 50 54 52 20" in pool.monitor("xp 0xe0000 16")
    assert pool.qmp.call("xp", address=100 * MIB, count=8)["data"] == "00" * 8
    assert "state=untouched" in pool.monitor(f"translate {100 * MIB}")
    with refused("no RAM"):
        pool.monitor(f"xp vm0 {256 * MIB - 1} 2")


def test_the_map_shows_owners_as_text_and_svg(serve):
    pool = serve("--pool", "64M", "--zones", "normal")
    pool.start("--name", "a.b-c", "--memory", "16M", "--populate")
    pool.hold("alloc 10")
    text = pool.monitor("map cells=32")
    cells = text.splitlines()[1].strip()
    assert (cells.count("A"), cells.count("#"), cells.count(".")) == (8, 2, 22)
    assert "A a.b-c 16 MiB" in text
    drawing = ElementTree.fromstring(pool.cli("map", "svg").stdout)
    assert "a.b-c 16 MiB" in [element.text for element in drawing]


def test_metrics_pass_promtool(serve):
    pool = serve("--nodes", "2")
    pool.start("--memory", "64M")
    text = pool.cli("info", "metrics").stdout
    assert f'buddyvm_guest_memory_bytes{{guest="vm0"}} {64 * MIB}\n' in text
    promtool = services.prepare("prometheus") / "files/usr/bin/promtool"
    result = subprocess.run([promtool, "check", "metrics"], input=text.encode(),
                            capture_output=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")


def test_requests_may_be_split_joined_or_pretty_printed(serve):
    qmp = serve().connect()
    for byte in json.dumps({"execute": "check", "id": '}"\\'}, indent=2).encode():
        qmp.socket.send(bytes([byte]))
    qmp.socket.send(b'{"execute":"drain","id":2}{"execute":"drain","id":3}')
    assert [qmp.reply()["id"] for _ in range(3)] == ['}"\\', 2, 3]


def test_qemus_single_quotes_and_its_byte_for_a_fresh_start(serve):
    qmp = serve().connect()
    qmp.socket.sendall(b'{"execute": ["cut sho\xff' + br"""{'execute':'check','id':'\'"'}""")
    assert "error" in qmp.reply()
    assert qmp.reply() == {"return": {}, "id": "'\""}


@pytest.mark.parametrize("text, message", [
    (b"info guests", "speaks QMP"), (b'{"execute": }', "parse error"), (b'{"a', "not closed"),
    (b"[" * 100000, "nested too deeply"), (b'{"a":"' + b"x" * 100000, "too long"),
    (b'{"execute":"\xfe"}', "parse error"),
], ids=["typed", "syntax", "open-string", "deep", "long", "not-utf8"])
def test_bad_input_gets_one_error_and_the_client_can_go_on(serve, text, message):
    qmp = serve().connect()
    qmp.socket.sendall(text + b"\n")
    assert message in qmp.reply()["error"]["desc"]
    assert qmp.call("check") == {}


def test_requests_and_lines_are_taken_up_to_their_limits_and_no_further(serve):
    pool = serve()
    pool.start()

    def with_id(text):
        pool.qmp.socket.sendall(b'{"execute":"check","id":%b}\n' % text)
        return pool.qmp.reply()

    room = 64 * KIB - len('{"execute":"check","id":""}')
    assert "return" in with_id(b'"%b"' % (b"x" * room))
    assert "too long" in with_id(b'"%b"' % (b"x" * (room + 1)))["error"]["desc"]
    assert "return" in with_id(b"[" * 31 + b"]" * 31)
    assert "too deeply" in with_id(b"[" * 32 + b"]" * 32)["error"]["desc"]
    for taken, beyond, message in [
        ("check".ljust(4095), "check".ljust(4096), "limit is 4095 bytes"),
        ("alloc 0" + " kernel" * 62, "alloc 0" + " kernel" * 63, "more than 64 words"),
        ("xp vm0 0 65536", "xp vm0 0 65537", "to 65536"),
        ("map cells=16384", "map cells=16385", "to 16384"),
    ]:
        assert pool.monitor(taken)
        with refused(message):
            pool.monitor(beyond)
    with refused("to 1048576"):
        pool.qmp.call("alloc", order=0, count=1048577)


def test_silent_slow_and_vanishing_clients_harm_nobody(serve):
    pool = serve()
    pool.start()
    with contextlib.ExitStack() as stack:
        for _ in range(600):
            stack.enter_context(connect(pool.socket))
        deaf, halfway, vanishing = pool.connect(), pool.connect(), pool.connect()
        deaf.socket.sendall(b'{"execute":"query-zoneinfo"}' * 500)
        halfway.socket.sendall(b'{"execute":')
        vanishing.send({"execute": "query-map"})
        vanishing.close()
        assert pool.cli("check").stdout == "ok\n"

        # It is dropped when it has missed a megabyte of events.
        for _ in range(12000):
            pool.qmp.call("system_powerdown")
        with pytest.raises((Failure, OSError)):
            while True:
                deaf.receive()


def test_clients_past_the_limit_are_told_so(serve):
    pool = serve()
    for _ in range(511):
        pool.connect()
    assert_refused(pool.cli("check"), 1, "too many clients")


@pytest.mark.parametrize("end", [b"", b"\r\n"], ids=["bare", "newline"])
def test_a_long_command_reports_progress_leaves_others_served_and_can_be_interrupted(serve, end):
    pool = serve()
    guest = pool.start()
    guest.do("balloon on", "touch 0 all")
    waiting = pool.connect()
    waiting.call("watch-progress")
    waiting.send({"execute": "balloon-wait", "arguments": {"value": 64 * MIB}})
    assert waiting.event("PROGRESS")["data"]["total"] > 0
    assert pool.monitor("check") == "ok\n"
    waiting.socket.send(end + b"\x03")
    assert "interrupted" in waiting.reply()["error"]["desc"]
    assert waiting.call("check") == {}


def test_a_signal_waits_for_no_client(serve):
    pool = serve()
    pool.start().do("balloon on", "touch 0 all")
    silent, deaf, waiting = pool.connect(negotiate=False), pool.connect(), pool.connect()
    deaf.socket.sendall(b'{"execute":"query-map"}' * 500)
    waiting.call("watch-progress")
    waiting.send({"execute": "balloon-wait", "arguments": {"value": 64 * MIB}})
    waiting.event("PROGRESS")
    pool.process.terminate()
    assert pool.process.wait(PATIENCE_S) == 0
    assert silent.socket.recv(1) == b"" and not pool.socket.exists()


def test_an_interrupted_migration_loses_nothing(serve):
    pool = serve("--nodes", "2")
    guest = pool.start()
    guest.do("balloon on", "fill 0 200M 1", "inflate 0 200M 2")
    wait_for(lambda: pool.info(guest)["resident"] < 124 * MIB, "its balloon is flushed")
    pool.monitor("stop")
    for request in ({"execute": "migrate-pages", "arguments": {"from": 0, "to": 1}},
                    {"execute": "offline", "arguments": {"node": 0}}):
        pool.qmp.socket.sendall(json.dumps(request).encode() + b"\x03")
        assert "interrupted" in pool.qmp.reply()["error"]["desc"]
    assert all(pool.info(guest)["resident_by_node"]) and pool.vmstat()["nr_free_isolated"] == 0
    pool.monitor("cont")
    guest.do("verify 0 200M 1")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_signals_end_the_process_cleanly(serve, tmp, number):
    pool = serve("--swap", f"{tmp}/swap,size=1M", wrapper=["env", "--default-signal"])
    pool.start().start_churn("0 16M")
    assert stat.S_IMODE(pool.socket.stat().st_mode) == 0o600
    pool.process.send_signal(number)
    assert pool.qmp.event("SHUTDOWN")["data"]["reason"] == "host-signal"
    assert pool.process.wait(PATIENCE_S) == 0
    assert [path.name for path in tmp.iterdir()] == [pool.log_path.name]


def test_a_stale_socket_is_replaced_and_a_live_one_or_a_file_is_not(serve, tmp):
    pool = serve()
    assert_refused(buddyvm("serve", "--monitor", pool.socket), 1, "in use")
    assert pool.cli("check").stdout == "ok\n"
    (tmp / "notes").write_text("mine")
    assert_refused(buddyvm("serve", "--monitor", tmp / "notes"), 1, "not a socket")
    assert (tmp / "notes").read_text() == "mine"

    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(tmp / "stale"))
    assert_refused(buddyvm("monitor", tmp / "stale", "check"), 1, "no pool is listening")
    with subprocess.Popen([BUDDYVM, "serve", "--monitor", tmp / "stale"]) as process:
        wait_for(lambda: buddyvm("monitor", tmp / "stale", "quit").returncode == 0, "it answers")
    assert process.returncode == 0


def test_a_socket_path_may_be_longer_than_an_address(tmp):
    path = tmp / ("d" * 150) / "monitor.sock"
    path.parent.mkdir()
    with subprocess.Popen([BUDDYVM, "serve", "--monitor", path]) as process:
        wait_for(path.exists, "it listens")
        assert buddyvm("monitor", path, "quit").returncode == 0
    assert process.returncode == 0
