load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "store",
    deps = ["//mm/core"],
)
