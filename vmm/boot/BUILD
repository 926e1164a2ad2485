load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "boot",
    linkopts = ["-lfdt"],
    deps = ["//vmm/machine"],
)
