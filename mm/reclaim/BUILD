load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "reclaim",
    private = ["state.h"],
    deps = [
        "//mm/balloon",
        "//mm/migrate",
        "//mm/store",
    ],
)
