load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "snapshot",
    deps = ["//vmm/boot"],
)
