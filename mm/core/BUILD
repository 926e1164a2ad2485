load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "core",
    deps = ["//mm/backing"],
)
