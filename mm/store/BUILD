load("//mm:defs.bzl", "mm_layer")

mm_layer(
    name = "store",
    # As shared libraries they would add to the RSS of pools that do not use them.
    linkopts = [
        "-l:liblz4.a",
        "-l:libxxhash.a",
    ],
    private = [
        "handles.h",
        "index.h",
        "size_class.h",
    ],
    deps = ["//mm/core"],
)
