cc_library(
    name = "devices",
    srcs = glob(["**/*.c"]),
    hdrs = glob(["**/*.h"]),
    visibility = [
        "//tests:__subpackages__",
        "//vmm:__subpackages__",
    ],
    deps = [
        "//base",
        "//guest:agent_protocol",
        "//mm",
    ],
)

# For tests that compile the library themselves, under a sanitizer.
filegroup(
    name = "sources",
    srcs = glob([
        "**/*.c",
        "**/*.h",
    ]),
    visibility = ["//tests:__subpackages__"],
)

exports_files(
    ["virtio/fs_protocol.h"],
    visibility = ["//guest:__pkg__"],
)
