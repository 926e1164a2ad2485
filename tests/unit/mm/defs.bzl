"""Tests of the memory manager, which need userfaultfd and no KVM."""

def mm_test(name, program, args = [], env = {}, tags = []):
    """Runs a program here, or on the nested machine if this one lacks UFFDIO_MOVE."""
    native.sh_test(
        name = name,
        size = "large",
        timeout = "eternal" if "slow" in tags else "long",
        srcs = ["run.sh"],
        args = ["$(location %s)" % program] + args,
        data = [
            program,
            "//:buddyvm",
            "//tools:driver",
            "//tools:testbed",
        ],
        env = env,
        # The nested machine's kernel is cached outside the sandbox.
        tags = ["no-sandbox", "needs-userfaultfd+move"] + tags,
    )
