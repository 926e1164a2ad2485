"""Bundles, and the OCI runtime as an engine would call it."""

import json
import os
import shutil
import subprocess

from driver import PATIENCE_S
from driver.guests import Console
from support import BUDDYVM, kernel


def make_root(directory):
    """A root that has only BusyBox."""
    (directory / "bin").mkdir(parents=True)
    shutil.copy(kernel("6.1") / "packages/bin/busybox", directory / "bin")
    for name in "sh cat sleep true tty".split():
        (directory / "bin" / name).symlink_to("busybox")
    return directory


def make_config(root, script="true", /, **changes):
    """A change's name is a path, like process__user."""
    config = {
        "ociVersion": "1.0.2",
        "root": {"path": str(root)},
        "process": {"args": ["sh", "-c", script], "cwd": "/", "env": ["PATH=/bin"]},
        "mounts": [{"destination": "/proc", "type": "proc"},
                   {"destination": "/dev", "type": "tmpfs", "options": ["nosuid", "mode=755"]}],
    }
    for path, value in changes.items():
        *parents, name = path.split("__")
        place = config
        for parent in parents:
            place = place.setdefault(parent, {})
        place[name] = place[name] + value if name == "mounts" else value
    return config


class Runtime:
    def __init__(self, directory, *options):
        self.directory = directory
        self.words = [BUDDYVM, "oci", "--root", directory / "state", *options]

    def bundle(self, config):
        (self.directory / "config.json").write_text(json.dumps(config))
        return ["--bundle", self.directory]

    def __call__(self, *words, **keywords):
        return subprocess.run([*self.words, *words], capture_output=True, text=True,
                              timeout=PATIENCE_S, **{"input": "", **keywords})

    def do(self, *words, **keywords):
        result = self(*words, **keywords)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    def state(self, name):
        return json.loads(self.do("state", name))

    def spawn(self, verb, name, config):
        """Returns the runtime's process, and its output, which the container shares."""
        words = [*self.words, verb, *self.bundle(config), "--pid-file", self.directory / "pid"]
        process = subprocess.Popen([*words, name], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                                   stderr=subprocess.STDOUT)
        return process, Console(os.dup(process.stdout.fileno()), -1)

    def create(self, name, config):
        """Returns the ID of the process that stands for it, and its output."""
        process, output = self.spawn("create", name, config)
        assert process.wait(PATIENCE_S) == 0, process.stdout.read()
        return int((self.directory / "pid").read_text()), output
