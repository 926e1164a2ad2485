cc_library(
    name = "fixture",
    testonly = True,
    srcs = ["fixture.c"],
    hdrs = ["fixture.h"],
    linkopts = ["-lcmocka"],
    deps = ["//mm/alloc"],
)

[cc_test(
    name = name + "_test",
    size = "small",
    srcs = [name + "_test.c"],
    linkstatic = True,
    deps = [":fixture"],
) for name in [
    "block",
    "cache",
    "debug",
    "fastpath",
    "freelist",
    "isolate",
    "layout",
    "pageblock",
    "property",
    "ranges",
    "request",
    "slowpath",
    "tunables",
    "watermark",
]]

cc_test(
    name = "reference_test",
    size = "small",
    srcs = ["reference_test.c"],
    data = glob(["reference/*.json"]),
    linkopts = ["-ljansson"],
    linkstatic = True,
    deps = [":fixture"],
)

cc_test(
    name = "report_test",
    size = "small",
    srcs = ["report_test.c"],
    linkstatic = True,
    deps = [
        ":fixture",
        "//mm/inspect:report",
    ],
)

# It corrupts the allocator's insides, and so needs the private headers.
cc_test(
    name = "check_test",
    size = "small",
    srcs = [
        "check_test.c",
        "fixture.c",
        "fixture.h",
        "//mm/alloc:sources",
    ],
    linkopts = [
        "-lcmocka",
        "-pthread",
    ],
)

cc_binary(
    name = "stress_tsan",
    testonly = True,
    srcs = [
        "fixture.c",
        "fixture.h",
        "stress_test.c",
        "//mm/alloc:sources",
    ],
    copts = ["-fsanitize=thread"],
    linkopts = [
        "-fsanitize=thread",
        "-lcmocka",
        "-pthread",
    ],
)

sh_test(
    name = "stress_test",
    size = "small",
    srcs = ["run_tsan.sh"],
    args = ["$(location :stress_tsan)"],
    data = [":stress_tsan"],
)
