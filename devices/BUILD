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

cc_library(
    name = "fs_protocol",
    hdrs = ["virtio/fs_protocol.h"],
    visibility = ["//job:__pkg__"],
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
