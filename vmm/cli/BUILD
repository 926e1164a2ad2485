load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "cli",
    deps = ["//vmm/oci"],
)
