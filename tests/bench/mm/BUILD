cc_binary(
    name = "mm",
    testonly = True,
    srcs = glob([
        "*.c",
        "*.h",
    ]),
    deps = ["//tests/unit/mm:rig"],
)
