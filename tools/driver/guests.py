"""Talking to guests over their serial ports."""

import os
import re
import select
import time
from pathlib import Path

from . import PATIENCE_S, Failure

Answer = dict[str, int | str]


class Console:
    """A serial port or a terminal. `unread` is output that no `expect` has consumed yet."""

    def __init__(self, read_fd: int, write_fd: int, unread: bytes = b"") -> None:
        self.read_fd, self.write_fd, self.unread = read_fd, write_fd, unread

    def write(self, data: bytes) -> None:
        while data:
            select.select([], [self.write_fd], [], PATIENCE_S)
            data = data[os.write(self.write_fd, data):]

    def send(self, line: str) -> None:
        self.write(line.encode() + b"\n")

    def has_output(self, wait_s: float = 0) -> bool:
        return bool(self.unread or select.select([self.read_fd], [], [], wait_s)[0])

    def expect(self, pattern: str) -> re.Match[str]:
        """Consumes the output up to the end of the pattern's first match."""
        deadline = time.monotonic() + PATIENCE_S
        while not (match := re.search(pattern, self.unread.decode("latin-1"), re.S | re.M)):
            ready, _, _ = select.select([self.read_fd], [], [], max(deadline - time.monotonic(), 0))
            try:
                data = os.read(self.read_fd, 1 << 16) if ready else b""
            except OSError:  # how a terminal says that its other end has closed
                data = b""
            if not data:
                raise Failure(f"no {pattern!r} came; the output ends {self.unread[-3000:]!r}")
            self.unread += data
        self.unread = self.unread[match.end():]
        return match


class Exerciser:
    """guest/exerciser, whose commands docs/guests.md lists."""

    def __init__(self, name: str, console: Console, boots: bool = True) -> None:
        self.name, self.console = name, console
        if boots:
            self.base = int(console.expect(r"ready base=(\d+)[^\n]*\n")[1])

    def answer(self) -> Answer:
        match = self.console.expect(r"^(ok|error) ([^\r\n]*)\r?\n")
        if match[1] == "error":
            raise Failure(f"{self.name}: {match[2]}")
        pairs = re.findall(r"(\S+?)=(\S+)", match[2])
        return {key: int(value) if value.isdecimal() else value for key, value in pairs}

    def do(self, *commands: str) -> Answer:
        """Runs each command, and returns the last one's answer."""
        self.console.send("; ".join(commands))
        return [self.answer() for _ in commands][-1]

    def start_churn(self, area: str) -> None:
        self.console.send(f"churn {area}")
        self.console.expect(r"churning\r?\n")

    def stop_churn(self) -> Answer:
        self.console.send("")
        return self.answer()


def linux_options(directory: Path, more_cmdline: str = "") -> list[str]:
    """The options that boot what tools/kernel put in a directory."""
    cmdline = f"{(directory / 'cmdline').read_text().strip()} {more_cmdline}".strip()
    return ["--kernel", str(directory / "vmlinuz"), "--initrd", str(directory / "initrd"),
            "--append", cmdline]


class Linux:
    """The shell of guest/linux."""

    def __init__(self, name: str, console: Console) -> None:
        self.name, self.console = name, console
        self.release = ""

    def wait_for_shell(self) -> None:
        self.release = self.console.expect(r"guest ready: Linux (\S+)\s.*?guest# ")[1]
        # The quotes keep the echo of this line from matching.
        self.console.send("stty -echo; PS1=; echo qu''iet")
        self.console.expect(r"quiet\r*\n")

    def start(self, command: str) -> None:
        self.console.send(f'{command}; echo "@@$?"')

    def finish(self) -> str:
        match = self.console.expect(r"(.*?)@@(\d+)\r*\n")
        output = match[1].replace("\r", "").strip()
        if match[2] != "0":
            raise Failure(f"{self.name}: status {match[2]}: {output[-3000:]}")
        return output

    def sh(self, command: str) -> str:
        self.start(command)
        return self.finish()
