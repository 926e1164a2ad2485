"""Tests of the memory manager, which need userfaultfd and no KVM."""

def mm_test(name):
    native.cc_binary(
        name = name + "_program",
        testonly = True,
        srcs = [name + ".c"],
        deps = [":fixture"],
    )
    native.sh_test(
        name = name,
        size = "medium",
        srcs = ["run.sh"],
        args = ["$(location %s_program)" % name],
        data = [
            name + "_program",
            "//:buddyvm",
            "//tools:driver",
            "//tools:testbed",
        ],
        # The nested machine's kernel is cached outside the sandbox.
        tags = ["no-sandbox"],
    )
