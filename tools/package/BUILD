package(default_visibility = ["//tests:__subpackages__"])

# What lay-out and make-deb read.
filegroup(
    name = "parts",
    srcs = glob(
        ["*"],
        exclude = ["BUILD"],
    ) + [
        "//:buddyvm",
        "//:manual",
        "//guest:exerciser",
        "//mm/alloc",
        "//mm/alloc:buddy.h",
        "//vmm:version.h",
    ],
)

genrule(
    name = "deb",
    srcs = [
        ":parts",
        "//:buddyvm",
        "//guest:exerciser",
    ],
    outs = ["buddyvm.deb"],
    cmd = "tools/package/make-deb $@ $(location //:buddyvm) $(location //guest:exerciser) " +
          "$(BINDIR)/mm/alloc/liballoc.a",
)

exports_files([
    "buddyvm.1",
    "kernel.config",
])
