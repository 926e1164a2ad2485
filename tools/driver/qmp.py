"""A QMP client, which also works with QEMU."""

import json
import socket
from pathlib import Path
from typing import Any, Sequence

from . import PATIENCE_S, Failure


def connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(PATIENCE_S)
    try:
        connection.connect(str(path))
    except OSError:
        connection.close()
        raise
    return connection


class Qmp:
    def __init__(self, path: Path, negotiate: bool = True) -> None:
        self.socket = connect(path)
        self.unread = b""
        self.events: list[Any] = []
        self.greeting = self.receive()
        if negotiate:
            self.call("qmp_capabilities")

    def close(self) -> None:
        self.socket.close()

    def receive(self) -> Any:
        while b"\n" not in self.unread:
            data = self.socket.recv(1 << 20)
            if not data:
                raise Failure("the monitor closed the connection")
            self.unread += data
        line, _, self.unread = self.unread.partition(b"\n")
        return json.loads(line)

    def reply(self) -> Any:
        while "event" in (message := self.receive()):
            self.events.append(message)
        return message

    def send(self, request: Any, descriptors: Sequence[int] = ()) -> None:
        data = json.dumps(request).encode()
        sent = socket.send_fds(self.socket, [data], descriptors) if descriptors else 0
        self.socket.sendall(data[sent:])

    def exchange(self, request: Any) -> Any:
        self.send(request)
        return self.reply()

    def call(self, command: str, /, **arguments: Any) -> Any:
        reply = self.exchange({"execute": command, "arguments": arguments})
        if "error" in reply:
            raise Failure(reply["error"]["desc"])
        return reply["return"]

    def event(self, name: str) -> Any:
        """Waits for the next event of this name, and forgets those before it."""
        while True:
            event = self.events.pop(0) if self.events else self.receive()
            if event.get("event") == name:
                return event
