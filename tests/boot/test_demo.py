"""tools/demo, which finds a machine that can run Linux by itself."""

import re
import subprocess


def test_the_tour_runs_to_its_end(checkout, tmp):
    output = subprocess.check_output([checkout / "tools/demo"], cwd=tmp, stdin=subprocess.DEVNULL,
                                     text=True)
    assert re.search(r"guest# memhold verify kept\nok .*bad=0\n", output)
    assert "(buddyvm) check\nok\n" in output
    assert output.endswith("The guest's checksum was still good.\n")


def test_an_unknown_option_gets_the_usage(checkout):
    result = subprocess.run([checkout / "tools/demo", "--help"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (2, "usage: tools/demo [--shell]\n")
