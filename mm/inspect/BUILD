load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "inspect",
    exclude = ["report*"],
    deps = [
        "//mm/reclaim",
        "//mm/store",
    ],
)

cc_library(
    name = "report",
    srcs = glob(["report*.c"]),
    hdrs = ["report.h"],
    linkopts = ["-ljansson"],
    visibility = [
        "//tests:__subpackages__",
        "//vmm:__subpackages__",
    ],
    deps = ["//mm/alloc"],
)
