"""The host's end of guest/nested/relay.c: a command's streams and status over one socket."""

import contextlib
import fcntl
import os
import queue
import select
import signal
import socket
import struct
import termios
import threading
import tty
from collections.abc import Iterator

# The kinds of message. The first three are also the descriptors that they belong to.
STDIN, STDOUT, STDERR, WINDOW, EXIT = range(5)
HEADER = struct.Struct("<HH")  # kind, bytes of data
MAX_DATA_BYTES = 16384


class Relay:
    """The standard streams may be non-blocking, so a select precedes each read and write."""

    def __init__(self, port: socket.socket, terminal: bool) -> None:
        self._port = port
        self._terminal = terminal
        self._send_lock = threading.Lock()
        self._resizes: queue.SimpleQueue[int] = queue.SimpleQueue()

    def _send(self, kind: int, data: bytes) -> None:
        with self._send_lock, contextlib.suppress(OSError):  # the machine may have ended
            self._port.sendall(HEADER.pack(kind, len(data)) + data)

    def _send_input(self) -> None:
        with contextlib.suppress(OSError):  # unreadable input is empty input
            while select.select([STDIN], [], []) and (data := os.read(STDIN, MAX_DATA_BYTES)):
                self._send(STDIN, data)
        self._send(STDIN, b"")

    def _send_window(self) -> None:
        self._send(WINDOW, fcntl.ioctl(STDIN, termios.TIOCGWINSZ, bytes(8)))

    def _send_resizes(self) -> None:
        while self._resizes.get():
            self._send_window()

    @contextlib.contextmanager
    def _raw_terminal(self) -> Iterator[None]:
        saved = termios.tcgetattr(STDIN)
        self._send_window()
        signal.signal(signal.SIGWINCH, lambda number, _: self._resizes.put(number))
        threading.Thread(target=self._send_resizes, daemon=True).start()
        try:
            tty.setraw(STDIN, termios.TCSADRAIN)
            yield
        finally:
            termios.tcsetattr(STDIN, termios.TCSADRAIN, saved)

    def _receive(self) -> int | None:
        with self._port.makefile("rb") as stream, contextlib.suppress(ConnectionResetError):
            while len(header := stream.read(HEADER.size)) == HEADER.size:
                kind, size = HEADER.unpack(header)
                data = stream.read(size)
                if kind == EXIT and data:
                    return data[0]
                while data and select.select([], [kind], []):
                    data = data[os.write(kind, data):]
        return None

    def run(self) -> int | None:
        """Returns the command's exit status, or None if the machine stopped first."""
        with self._raw_terminal() if self._terminal else contextlib.nullcontext():
            threading.Thread(target=self._send_input, daemon=True).start()
            return self._receive()
