"""The OCI runtime with real guests: called directly, by podman, and by containerd."""

import ctypes
import hashlib
import io
import json
import os
import signal
import subprocess
import tarfile
import urllib.request
from pathlib import Path

import pytest

from containers import Runtime, make_config, make_root
from driver import MIB, PATIENCE_S, wait_for
from support import (BUDDYVM, CheckedPool, assert_refused, kernel, on_terminal, save_with_agent,
                     sh)
from testbed import services

PR_SET_CHILD_SUBREAPER = 36
IMAGE = "localhost/test:1"
ENDS_ON_TERM = "trap 'echo ending; exit 7' TERM; echo ready; sleep 9999 & wait"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Installs the engines and the runtime on the nested machine, whose changes are its own."""
    services.install("engines")
    assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1) == 0
    home = tmp_path_factory.mktemp("home")
    sh("mkdir -p /etc/buddyvm /var/lib/containers && mount -t tmpfs tmpfs /var/lib/containers")
    Path("/etc/buddyvm/oci.conf").write_text(f"""
        socket {home}/pool
        from {save_with_agent(home, "6.1", "--net", "user")}
        kernel {kernel("6.1")}/vmlinuz
        append {(kernel("6.1") / "cmdline").read_text()}""")
    (home / "buddyvm-oci").symlink_to(BUDDYVM)
    make_root(home / "root")
    with CheckedPool(home / "pool", ["--pool", "1G"]) as home_pool:
        yield home, home_pool


@pytest.fixture
def pool(home):
    yield home[1]
    wait_for(lambda: not home[1].guests(), "no guest is left")
    home[1].assert_all_free()


@pytest.fixture
def root(home):
    return home[0] / "root"


@pytest.fixture
def runtime(pool, tmp):
    return Runtime(tmp, "--root", f"/run/..{tmp}/state")  # as through /var/run on some hosts


def status_of(pid):
    wait_for(lambda: os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT), "it ends")
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def test_a_container_s_life(runtime, pool, root, tmp):
    def hook(point):
        return [{"path": "/bin/sh", "args": ["sh", "-c", "cat >$POINT; echo noise"],
                 "env": [f"POINT={point}", "PATH=/bin"]}]

    points = {"createRuntime": "creating", "poststart": "running", "poststop": "stopped"}
    pid, output = runtime.create("one", make_config(
        root, "trap 'echo usr2' USR2; touch /dev/begun; trap 'exit 7' TERM; echo $$; "
        "while :; do sleep 9999 & wait; done", annotations={"a": "\"b"},
        mounts=[{"destination": "/dev/pts", "type": "devpts"}],
        hooks={point: hook(point) for point in points}))
    assert runtime.state("one") == {"ociVersion": "1.0.2", "id": "one", "status": "created",
                                    "pid": pid, "bundle": str(tmp), "annotations": {"a": "\"b"}}
    assert pool.guests()[f"one-{pid}"]["saved"] > 0  # so it is a clone
    assert_refused(runtime("create", "--bundle", tmp, "one"), 1, "already exists")
    assert_refused(runtime("exec", "one", "true"), 125, "container not running")
    runtime.do("start", "one")
    output.expect(r"\A1\n")
    assert_refused(runtime("start", "one"), 1, "one is running")
    assert_refused(runtime("delete", "one"), 1, "one is running")
    result = runtime("exec", "one", "sh", "-c", "ls /dev/begun; cat /proc/1/comm - >&2; exit 3",
                     input="in")
    assert (result.returncode, result.stdout, result.stderr) == (3, "/dev/begun\n", "sh\nin")
    assert "shared:" not in runtime.do("exec", "one", "cat", "/proc/1/mountinfo")

    runtime.do("pause", "one")
    assert runtime.state("one")["status"] == pool.guests()[f"one-{pid}"]["state"] == "paused"
    runtime.do("kill", "one", "sigusr2")
    runtime.do("resume", "one")
    output.expect(r"\Ausr2\n")
    runtime.do("kill", "one")
    assert status_of(pid) == 7 and not pool.guests()
    assert runtime.state("one")["status"] == "stopped"
    assert_refused(runtime("kill", "one"), 1, "container not running")
    runtime.do("delete", "one")
    assert_refused(runtime("state", "one"), 1, "does not exist")
    assert {point: json.loads((tmp / point).read_text())["status"] for point in points} == points


@pytest.mark.parametrize("script, timeout, message", [
    ("echo sorry; exit 3", None, "status 3: sorry"), ("exec sleep 9999", 1, "within 1 s")])
def test_a_hook_that_fails_fails_create(runtime, root, tmp, script, timeout, message):
    hook = {"path": "/bin/sh", "args": ["sh", "-c", script], "timeout": timeout}
    bundle = runtime.bundle(make_config(root, hooks={"prestart": [hook]}))
    assert_refused(runtime("create", *bundle, "one"), 1, "a prestart hook failed", message)
    assert not os.listdir(tmp / "state")


def test_a_cpu_quota_is_rounded_up_to_the_guest_s_cpus(runtime, root):
    config = make_config(root, "nproc", linux__resources={"cpu": {"quota": 150000}})
    assert runtime.do("run", *runtime.bundle(config), "one") == "2\n"


def test_the_first_process_cannot_start_outside_its_root(runtime, root):
    config = make_config(root, "ls", process__cwd="/proc/self/cwd")
    assert runtime.do("run", *runtime.bundle(config), "one").split() == sorted(os.listdir(root))


def test_the_guest_s_devices_and_kernel_file_systems_are_not_the_container_s(runtime, root):
    assert runtime.do("run", *runtime.bundle(make_config(
        root, "busybox find /sys/fs/bpf /sys/kernel/debug /sys/kernel/security /sys/kernel/tracing "
        "/dev/loop-control /dev/net /dev/hugepages -mindepth 1 2>/dev/null; "
        "busybox grep -cE 'bpf|debugfs|securityfs|tracefs|hugetlbfs' /proc/mounts; echo /dev/*-*",
        mounts=[{"destination": "/sys", "type": "sysfs"}])), "one") == "0\n/dev/*-*\n"


@pytest.mark.parametrize("no_new_privileges", [False, True])
def test_the_process_is_as_restricted_as_it_was_asked_to_be(runtime, root, tmp, no_new_privileges):
    (tmp / "volume").mkdir(0o777)
    (tmp / "volume").chmod(0o777)
    (tmp / "file").write_text("bound\n")
    (tmp / "file").chmod(0o666)
    script = """
        id; pwd; umask; hostname; echo "$HOME $WORD"; ulimit -n; cat /etc/file /proc/version
        grep -E 'CapEff|CapBnd|NoNewPrivs' /proc/1/status
        cat /proc/sys/kernel/msgmax /cgroup/pids.max /cgroup/cpu.max
        echo out >/data/out; echo >/etc/file; echo >/x; mkdir /data/directory; exit 9"""
    granted = ["CAP_DAC_OVERRIDE"]
    result = runtime("run", *runtime.bundle(make_config(
        root, script, hostname="box", root__readonly=True, process__cwd="/new/place",
        process__env=["PATH=/bin", "WORD=a b"], process__noNewPrivileges=no_new_privileges,
        process__user={"uid": 12, "gid": 34, "additionalGids": [56], "umask": 0o27},
        process__rlimits=[{"type": "RLIMIT_NOFILE", "soft": 77, "hard": 2**64 - 1}],
        process__capabilities={"bounding": granted + ["CAP_KILL"], "permitted": granted,
                               "inheritable": granted, "ambient": granted},
        mounts=[{"destination": "/data", "source": "volume", "options": ["rbind"]},
                {"destination": "/etc/file", "source": f"{tmp}/file", "options": ["bind", "ro"]},
                {"destination": "/cgroup", "type": "cgroup"}],
        linux__sysctl={"kernel.msgmax": "4321"}, linux__maskedPaths=["/proc/version", "/absent"],
        linux__resources={"pids": {"limit": 20}, "cpu": {"quota": 90000, "period": 100000}},
        linux__seccomp={"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [
            {"names": ["mkdir", "mkdirat"], "action": "SCMP_ACT_ERRNO", "errnoRet": 28}]})), "one")
    assert result.stdout.splitlines() == [
        "uid=12 gid=34 groups=56", "/new/place", "0027", "box", "/ a b", "77", "bound",
        "CapEff:\t0000000000000002", "CapBnd:\t0000000000000022",
        f"NoNewPrivs:\t{no_new_privileges:d}", "4321", "20", "90000 100000"], result.stderr
    assert [line.split(": ")[-1] for line in result.stderr.splitlines()] == [
        "Read-only file system", "Read-only file system", "No space left on device"]
    assert result.returncode == 9 and not os.listdir(tmp / "state")
    written = (tmp / "volume/out").stat()
    assert (written.st_uid, written.st_gid, written.st_mode & 0o777) == (12, 34, 0o640)
    assert (tmp / "file").read_text() == "bound\n" and not (root / "new").exists()


def test_the_guest_takes_over_a_network_that_is_made_after_create(runtime, root):
    sh("ip netns add box")
    config = make_config(
        root, "ip route; cd /sys/class/net/eth0; cat address mtu; echo hello | nc -l -p 80",
        mounts=[{"destination": "/sys", "type": "sysfs"}],
        process__capabilities={"bounding": ["CAP_NET_BIND_SERVICE"]},
        linux__namespaces=[{"type": "network", "path": "/run/netns/box"}])
    pid, output = runtime.create("one", config)
    assert_refused(runtime("run", *runtime.bundle(config), "two"), 125, "another container has")
    sh("""set -e
       ip link add outer mtu 1400 up type veth peer inner address 02:11:22:33:44:55 netns box
       ip address add fd00::1/64 dev outer nodad
       ip -n box link set inner mtu 1400 up
       ip -n box address add fd00::2/64 dev inner
       ip -n box address add 10.9.0.2/32 dev inner
       ip -n box route add 10.9.0.1 dev inner
       ip -n box route add default via 10.9.0.1""")
    before = sh("ip -n box -brief link show inner")
    runtime.do("start", "one")
    assert [output.expect("(.*?) *\n")[1] for _ in range(4)] == [
        "default via 10.9.0.1 dev eth0", "10.9.0.1 dev eth0 scope link", "02:11:22:33:44:55",
        "1400"]
    nc = [root / "bin/busybox", "nc", "fd00::2", "80"]
    wait_for(lambda: subprocess.run(nc, input=b"", capture_output=True).stdout == b"hello\n",
             "the container answers")
    assert status_of(pid) == 0
    runtime.do("delete", "one")
    assert sh("ip -n box -brief link show inner") == before
    assert b"bridge" not in sh("ip -n box link; ip netns delete box")


def test_a_runtime_that_is_killed_leaves_nothing(runtime, pool, root):
    held, _ = runtime.create("held", make_config(root))
    forced, output = runtime.create("forced", make_config(root, "echo ready; sleep 9999"))
    runtime.do("start", "forced")
    output.expect("ready")
    running, output = runtime.spawn("run", "running", make_config(root, ENDS_ON_TERM))
    output.expect("ready")
    assert len(pool.guests()) == 3
    running.kill()
    running.wait()
    os.kill(held, signal.SIGKILL)
    runtime.do("delete", "--force", "forced")
    assert status_of(held) == -signal.SIGKILL and status_of(forced) in (137, -signal.SIGKILL)
    assert [runtime.state(name)["status"] for name in ("held", "running")] == ["stopped"] * 2


def test_a_pool_that_dies_stops_its_containers(home, root, tmp):
    doomed = CheckedPool(tmp / "doomed", [])
    runtime = Runtime(tmp, "--socket", doomed.socket)
    containers = [runtime.create(name, make_config(root, ENDS_ON_TERM)) for name in "ab"]
    runtime.do("start", "a")
    doomed.process.kill()
    doomed.close()
    for name, (pid, output) in zip("ab", containers):
        output.expect("the pool has gone")
        assert status_of(pid) == 125 and runtime.state(name)["status"] == "stopped"


@pytest.fixture(scope="module")
def image(home):
    """An archive as `docker save` writes it."""
    def pack(files):
        with tarfile.open(home[0] / "image.tar", "w") as archive:
            for name, data in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
        return archive.name

    layer = sh(f"tar -c -C {home[0]}/root bin")
    config = {"architecture": "amd64", "os": "linux", "config": {"Env": ["PATH=/bin"]}, "rootfs": {
        "type": "layers", "diff_ids": ["sha256:" + hashlib.sha256(layer).hexdigest()]}}
    manifest = [{"Config": "config.json", "RepoTags": [IMAGE], "Layers": ["layer.tar"]}]
    return pack({"layer.tar": layer, "config.json": json.dumps(config).encode(),
                 "manifest.json": json.dumps(manifest).encode()})


def call(*words, stdin=""):
    result = subprocess.run(words, input=stdin, capture_output=True, text=True, timeout=PATIENCE_S)
    return result.returncode, result.stdout, result.stderr


@pytest.fixture(scope="module")
def podman(home, image):
    words = ["podman", "--runtime", home[0] / "buddyvm-oci", "--storage-driver", "vfs",
             "--cgroup-manager", "cgroupfs", "--events-backend", "none",
             "--network-backend", "netavark"]
    assert call(*words, "load", "-q", "-i", image)[0] == 0
    return words


def test_podman_runs_with_a_pipe_a_volume_and_a_memory_limit(podman, pool, tmp):
    (tmp / "in").write_text("from the host\n")
    status, output, errors = call(
        *podman, "run", "--rm", "-i", "--network=none", "--memory=160m", "-v", f"{tmp}:/v", IMAGE,
        "sh", "-c", "cat - /v/in; grep MemTotal /proc/meminfo >/v/out; echo bad >&2; exit 5",
        stdin="piped\n")
    assert (status, output, errors) == (5, "piped\nfrom the host\n", "bad\n")
    assert 96 * MIB < int((tmp / "out").read_text().split()[1]) * 1024 < 160 * MIB


def test_podman_runs_with_a_terminal(podman, pool):
    with on_terminal(*podman, "run", "--rm", "-it", "--network=none", IMAGE, "sh", "-c",
                     "echo on $(tty); read line; stty size; echo \"<$line>\"; exit 4") as (
                         process, terminal):
        terminal.expect("on /dev/pts/0\r\n")
        terminal.send("typed")
        terminal.expect("typed\r\n30 100\r\n<typed>\r\n")
        assert process.wait(PATIENCE_S) == 4


def test_podman_publishes_a_port_and_can_exec_pause_stop_and_remove(podman, pool):
    def fetch():
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return opener.open("http://127.0.0.1:8080/etc/hostname", timeout=10).read()
        except OSError:
            return None

    status, _, errors = call(*podman, "run", "-d", "--name=web", "--hostname=webby", "-p",
                             "127.0.0.1:8080:80", IMAGE, "sh", "-c", f"httpd -h /; {ENDS_ON_TERM}")
    assert (status, errors) == (0, "")
    assert wait_for(fetch, "the port answers").strip() == b"webby"
    assert call(*podman, "exec", "-i", "-e", "A=b", "-u", "7", "web", "sh", "-c",
                "echo $A $(id -u) $(cat); exit 3", stdin="c") == (3, "b 7 c\n", "")
    with on_terminal(*podman, "exec", "-it", "web", "tty") as (process, terminal):
        terminal.expect("/dev/pts/0\r\n")
        assert process.wait(PATIENCE_S) == 0
    # It would otherwise copy the host's file.
    status, output, errors = call(*podman, "cp", f"web:{__file__}", "-")
    assert status and not output and "no such file" in errors.lower()
    for verb, state in ("pause", "paused"), ("unpause", "running"):
        assert call(*podman, verb, "web")[0] == 0
        assert [guest["state"] for guest in pool.guests().values()] == [state]
    assert call(*podman, "stop", "--time=300", "web") == (0, "web\n", "")
    assert call(*podman, "wait", "web") == (0, "7\n", "")
    assert call(*podman, "logs", "web") == (0, "ready\nending\n", "")
    assert call(*podman, "rm", "web") == (0, "web\n", "")
    assert not os.listdir("/run/buddyvm-oci")


def test_podman_shows_why_a_container_is_refused(podman, pool):
    status, _, errors = call(*podman, "run", "--rm", "--network=none", "--cpuset-cpus=0", IMAGE,
                             "true")
    assert status and "linux.resources.cpu.cpus is not supported" in errors


def test_containerd_runs_a_container(home, image, pool, tmp):
    (tmp / "config.toml").write_text(f"""
        version = 2
        root = "{tmp}/root"
        state = "{tmp}/state"
        disabled_plugins = ["io.containerd.grpc.v1.cri"]
        grpc.address = "{tmp}/socket"
        """)
    ctr = ["ctr", "--address", tmp / "socket", "--connect-timeout", f"{PATIENCE_S}s"]
    run = [*ctr, "run", "--rm", "--snapshotter=native", "--runc-binary", home[0] / "buddyvm-oci"]
    daemon = subprocess.Popen(["containerd", "--log-level=warn", "--config", tmp / "config.toml"])
    try:
        wait_for((tmp / "socket").exists, "containerd listens")
        assert call(*ctr, "image", "import", "--snapshotter=native", image)[0] == 0
        assert call(*run, "--env", "A=b", IMAGE, "one", "sh", "-c",
                    "echo $A $$ $(uname -r | cut -c 1-4); echo bad >&2; exit 6") == (
                        6, "b 1 6.1.\n", "bad\n")
        status, _, errors = call(*run, "--apparmor-profile", "strict", IMAGE, "two", "true")
        assert status and "the AppArmor profile strict is not supported" in errors
    finally:
        daemon.terminate()
        daemon.wait(PATIENCE_S)
