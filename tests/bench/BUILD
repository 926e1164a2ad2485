cc_binary(
    name = "memcpy",
    srcs = ["memcpy.c"],
    deps = ["//base"],
)
