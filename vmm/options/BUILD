load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "options",
    deps = [
        "//guest:agent_protocol",
        "//vmm/snapshot",
    ],
)
