cc_library(
    name = "base",
    srcs = glob(["*.c"]),
    hdrs = glob(["*.h"]),
    linkopts = [
        "-pthread",
        "-lseccomp",
    ],
    visibility = [
        "//devices:__subpackages__",
        "//mm:__subpackages__",
        "//tests:__subpackages__",
        "//vmm:__subpackages__",
    ],
)

# For tests that compile the library themselves, under a sanitizer.
filegroup(
    name = "sources",
    srcs = glob([
        "*.c",
        "*.h",
    ]),
    visibility = ["//tests:__subpackages__"],
)

# The agent is a static program, and links nothing of this library.
exports_files(
    ["util.h"],
    visibility = ["//guest:__pkg__"],
)
