"""A `buddyvm serve` process."""

import copy
import subprocess
from pathlib import Path
from typing import Any, Sequence

from . import PATIENCE_S, Failure, proc_bytes, wait_for
from .guests import Console, Exerciser, Linux, linux_options
from .qmp import Qmp


class Pool:
    def __init__(self, binary: Path, socket: Path, options: Sequence[str],
                 wrapper: Sequence[str] = ()) -> None:
        self.binary, self.socket = binary, socket
        self.log_path = socket.with_suffix(".log")
        self.connections: list[Qmp] = []
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(
                [*wrapper, str(binary), "serve", "--monitor", str(socket), *options],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_for(lambda: socket.exists() or self.process.poll() is not None, "the pool listens",
                 pause_s=0.002)
        if self.process.poll() is not None:
            raise Failure(self.log())
        self.qmp = self.connect()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def close(self) -> int:
        """Ends the process, if it still runs, and returns its exit status."""
        for connection in self.connections:
            connection.close()
        self.process.terminate()
        try:
            return self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()

    def connect(self, negotiate: bool = True) -> Qmp:
        self.connections.append(Qmp(self.socket, negotiate))
        return self.connections[-1]

    def another_client(self) -> "Pool":
        """The same pool through a connection of its own, for another thread."""
        client = copy.copy(self)
        client.connections = []
        client.qmp = Qmp(self.socket)
        return client

    def tasks(self) -> list[Path]:
        return list(Path(f"/proc/{self.process.pid}/task").iterdir())

    def log(self) -> str:
        return self.log_path.read_text()

    def monitor(self, line: str, qmp: Qmp | None = None) -> str:
        """Runs a command as a person would type it, and returns what it prints."""
        text = (qmp or self.qmp).call("human-monitor-command", **{"command-line": line})
        output, failed, message = str(text).replace("\r", "").partition("Error: ")
        if failed:
            raise Failure(message.strip())
        return output

    def launch(self, *options: str) -> str:
        return str(self.qmp.call("launch", options=options, directory=str(Path.cwd()))["name"])

    def console(self, name: str) -> Console:
        connection = self.connect()
        connection.call("console", name=name)
        fd = connection.socket.fileno()
        return Console(fd, fd, connection.unread)

    def exerciser(self, image: Path, *options: str) -> Exerciser:
        name = self.launch("--kernel", str(image), *options)
        return Exerciser(name, self.console(name))

    def exerciser_from(self, snapshot: Path, *options: str) -> Exerciser:
        name = self.launch("--from", str(snapshot), *options)
        return Exerciser(name, self.console(name), boots=False)

    def linux_from(self, snapshot: Path, *options: str) -> Linux:
        name = self.launch("--from", str(snapshot), *options)
        return Linux(name, self.console(name))

    def linux(self, directory: Path, *options: str, cmdline: str = "") -> Linux:
        """Returns at once, so that several can boot together."""
        name = self.launch(*linux_options(directory, cmdline), *options)
        return Linux(name, self.console(name))

    def guests(self) -> dict[str, Any]:
        return {guest["name"]: guest for guest in self.qmp.call("query-guests")}

    def vmstat(self) -> Any:
        return self.qmp.call("query-vmstat")

    def meminfo(self) -> Any:
        return self.qmp.call("query-meminfo")

    def rss(self) -> int:
        return proc_bytes(self.process.pid, "status", "VmRSS")

    def huge_rss(self) -> int:
        return proc_bytes(self.process.pid, "smaps_rollup", "AnonHugePages")
