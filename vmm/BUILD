load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "vmm",
    deps = ["//vmm/snapshot"],
)

# For the fuzzers, which compile it themselves.
filegroup(
    name = "sources",
    srcs = [
        ":fuzzed",
        "//vmm/boot:fuzzed",
        "//vmm/job:fuzzed",
        "//vmm/machine:fuzzed",
        "//vmm/monitor:fuzzed",
        "//vmm/options:fuzzed",
        "//vmm/snapshot:fuzzed",
    ],
    visibility = ["//tests:__subpackages__"],
)

# For the test of the layers.
filegroup(
    name = "all_files",
    srcs = [
        ":files",
        "//vmm/boot:files",
        "//vmm/cli:files",
        "//vmm/client:files",
        "//vmm/job:files",
        "//vmm/machine:files",
        "//vmm/monitor:files",
        "//vmm/oci:files",
        "//vmm/options:files",
        "//vmm/snapshot:files",
    ],
    visibility = ["//tests:__subpackages__"],
)

exports_files(["version.h"])
