load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "oci",
    deps = ["//vmm/job"],
)
