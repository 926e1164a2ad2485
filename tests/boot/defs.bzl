"""Tests that run the built program, natively or on the nested machine."""

def boot_test(name, srcs, needs = "kvm", machine = [], data = [], env = {}):
    """Runs pytest on srcs.

    Args:
      name: the target's name.
      srcs: the test files.
      needs: nothing, kvm, linux or nested, as tools/where takes them.
      machine: options for tools/nested, should it be used.
      data: further files that the tests read.
      env: further environment variables.
    """
    native.sh_test(
        name = name,
        size = "large",
        srcs = ["pytest.sh"],
        args = [needs] + machine + ["--"] + ["$(location %s)" % src for src in srcs],
        data = srcs + data + [
            "conftest.py",
            "images.py",
            "support.py",
            "//:buddyvm",
            "//guest:exerciser",
            "//tools:driver",
            "//tools:testbed",
        ],
        env = env,
        # They make namespaces of their own.
        tags = ["no-sandbox"],
    )
