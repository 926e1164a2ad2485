"""Slurm with two nodes, which are both the nested machine and have a pool each."""

import contextlib
import os
import subprocess

import pytest

from driver import PATIENCE_S, wait_for
from support import BUDDYVM, CheckedPool, save_with_agent, sh
from testbed import services

NODES = "one", "two"
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthType=auth/none
CredType=cred/none
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=100
BatchStartTimeout=300
KillWait=300
MinJobAge=9999
MailProg=/bin/true
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/%n.pid
NodeName=one NodeHostname=localhost Port=7001 CPUs=2
NodeName=two NodeHostname=localhost Port=7002 CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""


class Cluster:
    def __init__(self, home, pools):
        self.home, self.pools = home, pools

    def submit(self, nr_jobs, script):
        """Each job runs the script in a clone, with its number as $0. Returns the array's ID."""
        batch = f"""#!/bin/sh
            exec {BUDDYVM} launch {self.home}/$SLURMD_NODENAME --from {self.home}/6.1.snap \\
                --name job$SLURM_ARRAY_TASK_ID -- sh -c '{script}' $SLURM_ARRAY_TASK_ID"""
        return subprocess.run(["sbatch", "--parsable", f"--array=1-{nr_jobs}", "--output=%a.out"],
                              input=batch, text=True, stdout=subprocess.PIPE,
                              check=True).stdout.strip()

    def results(self, array):
        """Waits for the jobs. Returns the node, state and status of each, by its number."""
        # Each squeue takes much of a second from the jobs, on the machine's one emulated CPU.
        wait_for(lambda: not sh("squeue --noheader"), "the jobs have ended", pause_s=3)
        jobs = [dict(field.partition("=")[::2] for field in line.split())
                for line in sh(f"scontrol --oneliner show job {array}").decode().splitlines()]
        return {int(job["ArrayTaskId"]): (job["NodeList"], job["JobState"], job["ExitCode"])
                for job in jobs}


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    services.install("slurm")
    home = tmp_path_factory.mktemp("home")
    save_with_agent(home, "6.1")
    # Slurm finds no address while there is only 127.0.0.1.
    sh("ip address add 127.0.0.2/8 dev lo && hostname localhost")
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
    (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    with contextlib.ExitStack() as stack:
        pools = {node: CheckedPool(home / node, []) for node in NODES}
        stack.enter_context(pools["two"])
        stack.callback(pools["one"].close)
        for words in ["slurmctld"], *(["slurmd", "-N", node] for node in NODES):
            daemon = subprocess.Popen([*words, "-D"])
            stack.callback(daemon.wait, PATIENCE_S)
            stack.callback(daemon.kill)
        wait_for(lambda: sh("sinfo --noheader --Node --format=%t || true") == b"idle\n" * 2,
                 "both nodes are up", pause_s=1)
        yield Cluster(home, pools)


@pytest.fixture
def cluster(shared_cluster, tmp, monkeypatch):
    monkeypatch.chdir(tmp)
    return shared_cluster


def wait_until_ready(tmp, nr_jobs):
    wait_for(lambda: len(list(tmp.glob("*.ready"))) == nr_jobs, "the jobs run", pause_s=0.5)


def test_an_array_is_spread_over_fresh_clones_and_statuses_come_back(cluster, tmp):
    array = cluster.submit(6, "mkdir /once && cat /proc/sys/kernel/random/uuid; exit $(($0 % 3))")
    results = cluster.results(array)
    assert {number: result[1:] for number, result in results.items()} == {
        number: ("FAILED" if number % 3 else "COMPLETED", f"{number % 3}:0")
        for number in range(1, 7)}
    assert {result[0] for result in results.values()} == set(NODES)
    outputs = {(tmp / f"{number}.out").read_text() for number in results}
    assert [len(output) for output in outputs] == [37] * 6
    for pool in cluster.pools.values():
        pool.assert_all_free()


def test_scancel_lets_the_command_end_and_frees_the_guest(cluster, tmp):
    array = cluster.submit(1, 'trap "ls /bin/sh >last; exit" TERM; : >$0.ready; sleep 9999 & wait')
    wait_until_ready(tmp, 1)
    assert [name for pool in cluster.pools.values() for name in pool.guests()] == ["job1"]
    sh(f"scancel {array}")
    assert cluster.results(array)[1][1] == "CANCELLED"
    assert (tmp / "last").read_text() == "/bin/sh\n"
    for pool in cluster.pools.values():
        assert not pool.guests()
        pool.assert_all_free()


def test_when_a_pool_is_killed_its_jobs_fail_and_the_others_finish(cluster, tmp):
    array = cluster.submit(4, ": >$0.ready; until [ -e go ]; do sleep 2; done; echo done")
    wait_until_ready(tmp, 4)
    cluster.pools["one"].process.kill()
    cluster.pools["one"].process.wait()
    (tmp / "go").touch()
    results = cluster.results(array)
    assert sorted(results.values()) == (
        [("one", "FAILED", "125:0")] * 2 + [("two", "COMPLETED", "0:0")] * 2)
    for number, (node, _, _) in results.items():
        assert (tmp / f"{number}.out").read_text().endswith(
            "done\n" if node == "two" else "buddyvm: the pool has gone, and the guest with it\n")
