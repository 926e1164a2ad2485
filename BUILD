cc_binary(
    name = "buddyvm",
    visibility = ["//visibility:public"],
    deps = ["//vmm/cli"],
)

filegroup(
    name = "manual",
    srcs = [
        "LICENSE",
        "README.md",
    ] + glob(["docs/*"]),
    visibility = ["//visibility:public"],
)

filegroup(
    name = "build_settings",
    srcs = [
        ".bazeliskrc",
        ".bazelrc",
        ".ci/run",
    ],
    visibility = ["//tests:__subpackages__"],
)
