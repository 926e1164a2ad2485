load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "migrate",
    deps = ["//mm/store"],
)
