load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "balloon",
    private = [
        "estimate.h",
        "state.h",
    ],
    deps = [
        "//mm/core",
        "//mm/store",
    ],
)
