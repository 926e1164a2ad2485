cc_library(
    name = "alloc",
    srcs = glob(
        [
            "*.c",
            "*.h",
        ],
        exclude = ["buddy.h"],
    ),
    hdrs = ["buddy.h"],
    linkopts = ["-pthread"],
    visibility = [
        "//mm:__subpackages__",
        "//tools/package:__pkg__",
        "//tests:__subpackages__",
    ],
)

# For tests that compile the library themselves, under a sanitizer.
filegroup(
    name = "sources",
    srcs = glob([
        "*.c",
        "*.h",
    ]),
    visibility = [
        "//mm:__pkg__",
        "//tests:__subpackages__",
    ],
)

exports_files(["buddy.h"])
