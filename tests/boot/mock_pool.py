"""Plays the pool and the guest's agent for a real client, so that neither needs KVM."""

import contextlib
import errno
import json
import os
import socket
import struct
import subprocess

from driver import PATIENCE_S, wait_for
from support import BUDDYVM

# guest/agent/protocol.h
(READY, STARTED, STDOUT, STDERR, CONSUMED, SIGNALLED, EXITED, FAILED, SHARE, VARIABLE, ARGUMENT,
 START, STDIN, SIGNAL, WINDOW, CLOSED, STEP, OPTIONS, ORIGIN, RESOLVER, CLONE, WRITTEN, PING,
 TIMEOUT, PONG, KERNEL_EVENT, KERNEL_LINE, KERNEL_OMITTED) = range(28)
FIRST_SERVER = 256
# devices/virtio/fs_protocol.h
NOTICE_IDLE, CHANGES_BYTES = 2, 4096


class Visit:
    """One run of `buddyvm VERB SOCKET WORDS...`. `request` is None if it ended before it asked."""

    def __init__(self, directory, verb, *words, wrapper=(), binary=BUDDYVM, reply=None, **keywords):
        path = directory / "mock.sock"
        path.unlink(missing_ok=True)
        self.listener = socket.create_server(str(path), family=socket.AF_UNIX)
        path.chmod(0o666)
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        self.process = subprocess.Popen([*wrapper, binary, verb, path, *words],
                                        **{"cwd": directory, **pipes, **keywords})
        self.accept(reply or {})

    def accept(self, reply):
        self.request, self.monitor = None, None
        self.listener.settimeout(0.02)
        while not self.monitor and self.process.poll() is None:
            try:
                self.monitor = self.listener.accept()[0]
            except TimeoutError:
                pass
        if not self.monitor:
            return
        self.monitor.settimeout(PATIENCE_S)
        self.tell({"QMP": {}})
        self.monitor.recv(4096)
        self.tell({"return": {}})
        text, fds, _, _ = socket.recv_fds(self.monitor, 1 << 16, 64)
        self.request = json.loads(text)["arguments"]
        self.servers = []
        for kind, fd in zip(self.request.get("descriptors", []), fds, strict=True):
            if kind == "initrd":
                self.initrd = os.pread(fd, 1 << 26, 0)
                os.close(fd)
                continue
            end = socket.socket(fileno=fd)
            end.settimeout(PATIENCE_S)
            if kind == "share":
                self.servers.append(FileServer(end, FIRST_SERVER + len(self.servers)))
            else:
                setattr(self, kind, end)
        self.tell({"return": {"name": "vm0", "id": 1, **reply,
                              "shares": [server.id for server in self.servers]}})

    def tell(self, message):
        self.monitor.sendall(json.dumps(message).encode() + b"\n")

    def send(self, kind, data=b""):
        data = struct.pack("<I", data) if isinstance(data, int) else data
        self.agent.sendall(struct.pack("<II", kind, len(data)) + data)

    def receive(self):
        def exactly(size):
            data = b""
            while len(data) < size:
                data += (more := self.agent.recv(size - len(data)))
                assert more, "the client hung up"
            return data

        kind, size = struct.unpack("<II", exactly(8))
        return kind, exactly(size)

    def start(self, version=1):
        """Takes the job. Sets `shares` (by mount point), `variables`, `arguments`, `directory`, and
        `others` (by kind)."""
        self.send(READY, version)
        self.shares, self.variables, self.arguments, self.others = {}, [], [], {}
        while (message := self.receive())[0] != START:
            kind, data = message
            if kind == SHARE:
                server = self.servers[struct.unpack_from("<I", data, 16)[0] - FIRST_SERVER]
                self.shares[data[24:].decode()] = server
            elif kind in (VARIABLE, ARGUMENT):
                (self.variables if kind == VARIABLE else self.arguments).append(data)
            else:
                assert version > 1
                self.others[kind] = data
        self.directory = message[1][72:].decode()
        self.send(STARTED)
        return self

    def end_guest(self, output=b"", **data):
        self.console.sendall(output)
        self.tell({"event": "SHUTDOWN", "data": {"name": "vm0", "id": 1, **data}})
        self.agent.close()
        self.console.close()

    def finish(self):
        """Waits for the client. Returns what it has left, as subprocess.run() does."""
        if self.monitor:
            # A client that is killed may leave a reply unread.
            with contextlib.suppress(ConnectionResetError):
                while self.monitor.recv(4096):
                    pass
            self.monitor.close()
        output, errors = self.process.communicate(timeout=PATIENCE_S)
        return subprocess.CompletedProcess([], self.process.returncode, output, errors.decode())


class FileServer:
    """Sends FUSE requests as a guest would, or would not. A failure raises OSError."""

    def __init__(self, end, number):
        self.socket, self.id, self.is_idle = end, number, False

    def call(self, opcode, node, layout="", *values, names=(), data=b"", uid=0):
        body = struct.pack("<" + layout, *values) + b"".join(
            os.fsencode(name) + b"\0" for name in names) + data
        self.socket.send(struct.pack("<IIQQII8x", 40 + len(body), opcode, 1, node, uid, uid) + body)
        while not first_number((reply := self.socket.recv(1 << 18))[8:]):
            self.is_idle = struct.unpack_from("<i", reply, 4)[0] == NOTICE_IDLE
        if code := -struct.unpack_from("<i", reply, 4)[0]:
            raise OSError(code, errno.errorcode[code])
        return reply[16:]

    def node(self, *names):
        node = 1
        for name in [str(self.id), *names]:
            if not (node := first_number(self.call(1, node, names=[name]))):
                raise OSError(errno.ENOENT, "ENOENT")
        return node

    def open(self, node, flags=os.O_RDONLY):
        return first_number(self.call(14, node, "II", flags, 0))

    def keeps_cache(self, node):
        return bool(self.call(14, node, "II", os.O_RDONLY, 0)[8] & 2)

    def close(self, handle):
        self.call(18, 0, "Q16x", handle)

    def ask(self, what):
        return self.call(22, self.node(), "II", CHANGES_BYTES, 0, names=[f"trusted.buddyvm.{what}"])

    def changes(self):
        """As when a command starts. Returns the kind of each change, by its path."""
        records = part = self.ask("changes")
        while len(part) == CHANGES_BYTES:
            records += (part := self.ask("changes"))
        return {record[1:]: record[0] for record in records.decode().split("\0")[:-1]}

    def settle(self):
        """A file counts as changed until a further change would give it another ctime."""
        wait_for(lambda: not self.changes(), "no file has changed just now")

    def read(self, node):
        return self.call(15, node, "QQI20x", self.open(node), 0, 4096)

    def create(self, parent, name, data=b"", flags=0, uid=0):
        reply = self.call(35, parent, "4I", os.O_RDWR | flags, 0o644, 0, 0, names=[name], uid=uid)
        self.call(16, 0, "QQI20x", first_number(reply[128:]), 0, len(data), data=data)
        return first_number(reply)

    def owner(self, node):
        return struct.unpack_from("<II", self.call(3, node, "16x"), 84)

    def change_mode(self, node):
        self.call(4, node, "I64xI16x", 1, 0o777)


def first_number(reply):
    return struct.unpack_from("<Q", reply)[0]
