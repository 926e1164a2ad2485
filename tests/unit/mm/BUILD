load(":defs.bzl", "mm_test")

cc_library(
    name = "fixture",
    testonly = True,
    srcs = [
        "fixture.c",
        "host_calls.c",
    ],
    hdrs = [
        "fixture.h",
        "host_calls.h",
    ],
    linkopts = ["-lcmocka"] + ["-Wl,--wrap=" + call for call in [
        "ioctl",
        "madvise",
        "mmap",
    ]],
    deps = ["//mm"],
    alwayslink = True,
)

[mm_test(name + "_test") for name in [
    "access",
    "balloon",
    "leak",
]]
