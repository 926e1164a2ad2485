package(default_visibility = [
    "//tests:__subpackages__",
    "//vmm:__subpackages__",
])

cc_library(
    name = "oci",
    srcs = glob(["*.c"]),
    hdrs = glob(["*.h"]),
    linkopts = ["-ljansson"],
    linkstatic = True,
    deps = [
        "//base",
        "//job",
    ],
)
