# From the bottom up. Each uses only those before it.
LAYERS = [
    "//mm/alloc",
    "//mm/backing",
    "//mm/core",
    "//mm/store",
    "//mm/migrate",
    "//mm/balloon",
    "//mm/reclaim",
    "//mm/fault",
    "//mm/inspect",
]

cc_library(
    name = "mm",
    srcs = ["mm.c"],
    hdrs = ["mm.h"],
    visibility = [
        "//devices:__subpackages__",
        "//tests:__subpackages__",
        "//vmm:__subpackages__",
    ],
    deps = LAYERS,
)

# For tests that compile the library themselves, under a sanitizer.
filegroup(
    name = "sources",
    srcs = [
        "mm.c",
        "mm.h",
    ] + [layer + ":sources" for layer in LAYERS],
    visibility = ["//tests:__subpackages__"],
)
