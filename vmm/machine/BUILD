load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "machine",
    deps = [
        "//base",
        "//devices",
        "//mm",
    ],
)
