"""The README's --compress example at a sixth of its size, with guests that are at work."""

import hashlib
import subprocess
from pathlib import Path

from driver import PATIENCE_S
from support import BUDDYVM, agent_options, buddyvm, sh

PROGRAM = """#include <stdio.h>
int main(void) { printf("%d\\n", ANSWER); }
"""
# The compiler's own program is the file to copy: it has code, tables and padding.
WORK = """
mount -t tmpfs -o size=100% none /mnt; cd /mnt
(cp {compiler} 0; cp 0 1; cp 1 2) & copying=$!
gcc -O2 -DANSWER={answer} {source} -o program
wait $copying
./program; md5sum <2; cmp 0 1; grep oom_kill /proc/vmstat
"""


def test_two_guests_compile_and_copy_at_once_in_less_than_they_use(serve, tmp):
    pool = serve("--pool", "340M", "--compress")
    compiler = Path(sh("gcc -print-prog-name=cc1").decode().strip())
    (tmp / "main.c").write_text(PROGRAM)
    answers = {"web": 1, "db": 2}
    for name in answers:
        result = buddyvm("launch", pool.socket, "--name", name, "--memory", "256M",
                         *agent_options("6.1"), "--agent")
        assert (result.returncode, result.stderr) == (0, "")
    commands = {name: subprocess.Popen(
        [BUDDYVM, "exec", pool.socket, name, "--", "sh", "-ec",
         WORK.format(compiler=compiler, answer=answer, source=tmp / "main.c")],
        cwd=tmp, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
        for name, answer in answers.items()}
    checksum = hashlib.md5(compiler.read_bytes()).hexdigest()
    for name, command in commands.items():
        output = command.communicate(timeout=2 * PATIENCE_S)[0]
        assert (command.returncode, output) == (
            0, f"{answers[name]}\n{checksum}  -\noom_kill 0\n")
    vmstat = pool.vmstat()
    print(vmstat, pool.guests())
    assert vmstat["zswpout"] and vmstat["zswpin"] and not vmstat["oom_pause"]
    for name in answers:
        pool.monitor(f"kill {name}")
    pool.assert_all_free()
