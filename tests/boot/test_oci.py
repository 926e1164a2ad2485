"""What the OCI runtime refuses before it has a guest, and how it says so."""

import json
import os

import pytest

import images
from containers import Runtime, make_config
from support import EXERCISER, assert_refused, buddyvm


@pytest.fixture
def runtime(tmp):
    (tmp / "oci.conf").write_text(f"\ufeff# none listens\r\n\n  socket\t{tmp}/no pool \r\n"
                                  f"kernel {EXERCISER}")
    return Runtime(tmp, "--config", tmp / "oci.conf")


def rule(**fields):
    return {"defaultAction": "SCMP_ACT_ALLOW",
            "syscalls": [{"names": ["mkdir"], "action": "SCMP_ACT_KILL", **fields}]}


def bind(source, *options):
    return [{"destination": "/x", "source": source, "options": ["rbind", *options]}]


@pytest.mark.parametrize("path, value, message", [
    ("ociVersion", "2.0.0", "only 1.x is supported"),
    ("root", None, "root.path is missing"),
    ("root__path", "absent", "absent: No such file"),
    ("root__readonly", "yes", "root.readonly must be true or false"),
    ("process__args", [], "process.args is missing"),
    ("process__args", ["a", 1], "process.args must be an array of strings"),
    ("process__cwd", "here", "process.cwd must be an absolute path"),
    ("process__env", ["HOME"], "'HOME' is not NAME=VALUE"),
    ("process__user", {"uid": -1}, "process.user.uid must be an integer from 0"),
    ("process__user", {"uid": 2**32}, "process.user.uid must be an integer from 0"),
    ("process__user", {"additionalGids": ["wheel"]}, "additionalGids[] must be an integer"),
    ("process__rlimits", [{"type": "RLIMIT_FUN"}], "'RLIMIT_FUN' is unknown"),
    ("process__rlimits", [{"type": "RLIMIT_AS"}] * 2, "has RLIMIT_AS twice"),
    ("process__rlimits", [{"type": "RLIMIT_AS", "soft": -1}], "soft must be an integer that is"),
    ("process__terminal", True, "give --console-socket"),
    ("process__apparmorProfile", "strict", "AppArmor profile strict is not supported"),
    ("process__selinuxLabel", "user_t", "process.selinuxLabel is not supported"),
    ("mounts", [7], "mounts[] must be an object"),
    ("mounts", [{"destination": "/x", "type": "nfs"}], "/x: the type 'nfs' is not supported"),
    ("mounts", bind("/tmp", "nosymfollow"), "the option nosymfollow is not supported"),
    ("mounts", bind("/dev/null"), "/dev/null is not a directory or a regular file"),
    ("mounts", bind("/tmp") * 33, "at most 32 bind mounts"),
    ("hooks", {"startContainer": [{"path": "/x"}]}, "hooks.startContainer is not supported"),
    ("linux__namespaces", [{"type": "user"}], "a user namespace is not supported"),
    ("linux__namespaces", [{"type": "pid", "path": "/x"}], "joining a pid namespace"),
    ("linux__namespaces", [{"type": "uts"}] * 2, "has 'uts' twice"),
    ("linux__namespaces", [{"type": "network", "path": "/absent"}], "namespace /absent: No such"),
    ("linux__namespaces", [{"type": "network", "path": "/proc/0/ns/net"}], "another container's"),
    ("linux__devices", [{"path": "/dev/sda"}], "linux.devices is not supported"),
    ("linux__resources__cpu", {"cpus": "0"}, "linux.resources.cpu.cpus is not supported"),
    ("linux__resources__blockIO", {"throttleReadBpsDevice": [{}]}, "BpsDevice is not supported"),
    ("linux__resources__unheardOf", {"max": 1}, "unheardOf is not supported"),
    ("linux__resources__memory", {"limit": 4096}, "a guest has from 2 MiB"),
    ("linux__seccomp", {"defaultAction": "SCMP_ACT_NOTIFY"}, "'SCMP_ACT_NOTIFY' is not supported"),
    ("linux__seccomp", rule(names=["teleport"]), "does not know the call teleport"),
    ("linux__seccomp", rule(args=[{"index": 6, "op": "SCMP_CMP_EQ"}]), "has no argument 6"),
    ("linux__seccomp", rule(args=[{"value": 2**63 + 1, "op": "SCMP_CMP_EQ"}]), "2^53"),
])
def test_a_container_is_refused_with_the_cause_and_leaves_no_record(runtime, tmp, path, value,
                                                                    message):
    bundle = runtime.bundle(make_config(tmp, **{path: value}))
    assert_refused(runtime("create", *bundle, "one"), 1, message)
    assert not (tmp / "state/one").exists()


def test_what_restricts_nothing_is_let_through(runtime, tmp):
    """It gets as far as the pool, which is the first thing that is missing here."""
    (tmp / "vmlinuz").write_bytes(images.bzimage(linux=True, release="6.9.9 (me@host) #1"))
    config = make_config(
        tmp, future={"x": 1}, process__env=None, linux__devices=[], linux__mountLabel="",
        process__apparmorProfile="containers-default-0.50.1",
        linux__resources={"cpu": {"shares": 1024, "quota": -1, "cpus": ""}, "blockIO": {},
                          "memory": {"limit": -1, "kernel": -1, "disableOOMKiller": False},
                          "devices": [{"allow": False}]})
    result = runtime("--kernel", tmp / "vmlinuz", "run", *runtime.bundle(config), "one")
    assert_refused(result, 125, f"no pool is listening at {tmp}/no pool")


@pytest.mark.parametrize("text, message", [
    ("", "line 1"), ("[]", "it must be an object"), ('{"a": 1, "a": 2}', "duplicate")])
def test_config_json_must_be_json(runtime, tmp, text, message):
    (tmp / "config.json").write_text(text)
    assert_refused(runtime("create", "one", cwd=tmp), 1, f"{tmp}/config.json: ", message)


@pytest.mark.parametrize("text, message", [
    ("", "there is no kernel for containers"),
    ("\nkernal /x", "oci.conf:2: 'kernal' is not a setting; did you mean 'kernel'?"),
    ("k\0e\0", "is not text in UTF-8"),
    ("root /x", "'root' is not a setting"),
    ("kernel", "kernel needs a value"),
    ("kernel vmlinuz", "kernel must be an absolute path"),
    ("kernel /x\nmemory lots", "'lots'"),
    ("from /absent", "/absent: No such file"),
])
def test_a_bad_configuration_file(runtime, tmp, text, message):
    (tmp / "oci.conf").write_text(text)
    assert_refused(runtime("create", *runtime.bundle(make_config(tmp)), "one"), 1, message)


@pytest.mark.parametrize("words, status, message", [
    ([], 2, "a verb is missing"),
    (["pauze", "a"], 2, "did you mean 'pause'?"),
    (["checkpoint", "a"], 2, "'checkpoint' is not a supported verb"),
    (["state"], 2, "usage: buddyvm oci state"),
    (["state", "a", "b"], 2, "usage: buddyvm oci state"),
    (["state", "--force", "a"], 2, "--force must follow one of these verbs: delete"),
    (["create", "--preserve-fds", "1", "a"], 2, "'preserve-fds' is not a supported option"),
    (["run", "a", "--bundle"], 125, "--bundle needs a value"),
    (["--log-format=xml", "state", "a"], 2, "neither text nor json"),
    (["state", "../a"], 1, "is not an ID"),
    (["delete", "--force", ".."], 1, "is not an ID"),
    (["--systemd-cgroup", "--rootless=true", "kill", "--all", "a", "9"], 1, "does not exist"),
    (["exec", "a", "ls", "--help"], 125, "does not exist"),
])
def test_a_bad_command_line(runtime, words, status, message):
    assert_refused(runtime(*words), status, message)


def test_errors_go_to_the_engine_s_log_as_json(runtime, tmp):
    result = runtime("--log", tmp / "log", "--log-format", "json", "state", 'a"\\\n')
    entry = json.loads((tmp / "log").read_text())
    assert entry["level"] == "error" and f"buddyvm: {entry['msg']}\n" == result.stderr


def test_delete_removes_only_what_is_the_runtime_s(runtime, tmp):
    runtime.do("delete", "--force", "absent")
    (tmp / "state/work").mkdir(parents=True)
    (tmp / "state/work/file").touch()
    assert_refused(runtime("delete", "work"), 1, "Directory not empty")
    assert os.listdir(tmp / "state/work") == ["file"]


def test_under_its_other_name_it_is_the_runtime(tmp):
    version = buddyvm("--version").stdout.split()[1]
    result = buddyvm("--version", wrapper=["bash", "-c", 'exec -a /x/buddyvm-oci "$0" "$@"'])
    assert result.stdout == f"buddyvm-oci version {version}\nspec: 1.0.2\n"
