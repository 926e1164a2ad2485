"""Today's program with a snapshot that the first release saved, whose agent has version 1."""

import pytest

from files import BUSYBOX, CLIENT, PROBE, Guest, rename_over, run, write
from support import CheckedPool, agent_options, assert_refused, buddyvm
from testbed import releases

pytest_plugins = ["files"]


@pytest.fixture(scope="module", params=["6.1", "6.12"])
def snapshot(request, top, tmp_path_factory):
    """Its guest has run a command, which wrote to the root."""
    directory = tmp_path_factory.mktemp("original")
    old = releases.prepare("agent-v1") / "buddyvm"
    with CheckedPool(directory / "sock", [], binary=old) as pool:
        run(old, "launch", pool.socket, *agent_options(request.param), "--agent")
        run(old, "exec", pool.socket, "--", BUSYBOX, "sh", "-c", "echo saved >/etc/mark", cwd="/")
        pool.monitor(f"save {directory}/snap")
    return directory / "snap"


@pytest.fixture
def guest(pool, snapshot):
    with Guest(pool, snapshot) as guest:
        yield guest


def test_it_runs_a_command_and_ends(snapshot, here):
    result = buddyvm("run", "--from", snapshot, "--", "sh", "-c",
                     "cat /etc/mark - >out; echo said; exit 7", stdin=b"typed", cwd=here)
    assert (result.returncode, result.stdout, result.stderr) == (7, "said\n", "")
    assert (here / "out").read_text() == "saved\ntyped"


def test_each_command_sees_the_hosts_changes(guest, here):
    files = [here / place / name for place in ("root", "share") for name in ("written", "renamed")]
    for file in files:
        write(file, b"")
    for text in b"one", b"longer", b"two":
        for file in files:
            (write if file.name == "written" else rename_over)(file, text)
        assert guest.run(BUSYBOX, "cat", *files, cwd=here / "share") == text.decode() * len(files)


def test_commands_run_beside_a_daemon_while_the_host_changes_files(guest, here):
    """That agent refreshes only the files that no program holds."""
    files = [here / place / name for place in ("root", "share") for name in ("written", "renamed")]
    for file in *files, here / "share/lock", here / "root/held":
        write(file, b"old")
    guest.probe(*(f"read:{file}" for file in files), f"open:{here}/root/held", "lock:lock",
                "listen:/tmp/socket", "daemon", cwd=here / "share")
    for text in "longer", "two":
        for file in files:
            (write if file.name == "written" else rename_over)(file, text.encode())
        write(here / "root" / text, b"!")
        assert guest.sh(f"cat {' '.join(map(str, files))} ../root/{text}; echo {text} >out; "
                        f"{PROBE} call:/tmp/socket try:lock", cwd=here / "share") == (
            f"{text * len(files)}!answered\nflock=taken fcntl=taken\n")
        assert (here / "share/out").read_text() == f"{text}\n"


def test_it_can_be_saved_again_after_a_command(guest, here, tmp):
    guest.sh("echo again >>/etc/mark", cwd=here)
    guest.pool.monitor(f"save {guest.name} {tmp}/again.snap")
    assert run(CLIENT, "launch", guest.pool.socket, "--from", tmp / "again.snap", "--", BUSYBOX,
               "cat", "/etc/mark", cwd=here) == "saved\nagain\n"


@pytest.mark.parametrize("option", ["--keep-mounts", "--kernel-errors=fail"])
def test_a_new_option_is_refused(guest, here, option):
    assert_refused(buddyvm("exec", guest.pool.socket, guest.name, option, "--", "touch", "ran",
                           cwd=here), 125, option.partition("=")[0], "newer agent")
    assert guest.sh("ls", cwd=here) == ""
