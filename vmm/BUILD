cc_library(
    name = "vmm",
    srcs = glob([
        "*.c",
        "boot/*.c",
        "snapshot/*.c",
    ]),
    hdrs = glob([
        "*.h",
        "boot/*.h",
        "snapshot/*.h",
    ]),
    linkopts = ["-lfdt"],
    visibility = ["//tests:__subpackages__"],
    deps = [
        "//devices",
        "//mm",
        "//base",
    ],
)

cc_library(
    name = "options",
    srcs = glob(["options/*.c"]),
    hdrs = glob(["options/*.h"]),
    visibility = ["//tests:__subpackages__"],
    deps = [
        ":vmm",
        "//job:config",
    ],
)

cc_library(
    name = "monitor",
    srcs = glob(["monitor/*.c"]),
    hdrs = glob(["monitor/*.h"]),
    visibility = ["//tests:__subpackages__"],
    deps = [
        ":options",
        "//mm/inspect:report",
    ],
)

cc_library(
    name = "cli",
    srcs = glob([
        "cli/**/*.c",
        "cli/**/*.h",
    ]),
    linkstatic = True,
    # Only clients use these. As shared libraries they would add 0.4 MiB to every pool's RSS.
    linkopts = [
        "-l:libedit.a",
        "-l:libncurses.a",
        "-l:libtinfo.a",
        "-l:libbsd.a",
    ],
    visibility = [
        "//:__pkg__",
        "//tests:__subpackages__",
    ],
    deps = [
        ":monitor",
        "//job",
        "//oci",
    ],
)

# For tests that compile the library themselves, under a sanitizer.
filegroup(
    name = "sources",
    srcs = glob(
        [
            "**/*.c",
            "**/*.h",
        ],
        exclude = ["cli/**"],
    ),
    visibility = ["//tests:__subpackages__"],
)

filegroup(
    name = "cli_sources",
    srcs = glob(["cli/**"]),
    visibility = ["//tests:__subpackages__"],
)

exports_files(["version.h"])
