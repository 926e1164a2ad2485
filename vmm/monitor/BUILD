load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "monitor",
    deps = [
        "//mm/inspect:report",
        "//vmm",
        "//vmm/options",
    ],
)
