load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "backing",
    linkopts = ["-lnuma"],
    private = [
        "internal.h",
        "uffd.h",
    ],
    deps = [
        "//base",
        "//mm/alloc",
    ],
)
