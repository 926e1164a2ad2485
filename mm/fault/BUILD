load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "fault",
    private = ["fill.h"],
    deps = ["//mm/reclaim"],
)
