load("//vmm:defs.bzl", "vmm_package")

vmm_package(
    name = "client",
    # Only clients use these. As shared libraries they would add 0.4 MiB to every pool's RSS.
    linkopts = [
        "-l:libedit.a",
        "-l:libncurses.a",
        "-l:libtinfo.a",
        "-l:libbsd.a",
    ],
    deps = ["//vmm/monitor"],
)
