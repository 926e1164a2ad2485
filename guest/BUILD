package(default_visibility = ["//visibility:public"])

# Sanitizers that a build turns on for the VMM have no runtime inside a guest.
NO_SANITIZERS = ["-fno-sanitize=all"]

cc_binary(
    name = "exerciser",
    srcs = glob([
        "exerciser/*.S",
        "exerciser/*.c",
        "exerciser/*.h",
    ]),
    additional_linker_inputs = ["exerciser/link.ld"],
    copts = NO_SANITIZERS + [
        "-U_FORTIFY_SOURCE",
        "-ffreestanding",
        "-fno-pic",
        "-fno-stack-protector",
        "-mgeneral-regs-only",
    ],
    linkopts = NO_SANITIZERS + [
        "-fuse-ld=bfd",
        "-nostdlib",
        "-static",
        "-Wl,--build-id=none,-z,noexecstack,-z,norelro",
        "-Wl,-T,$(location exerciser/link.ld)",
        "-lfdt",
    ],
)

cc_library(
    name = "agent_protocol",
    hdrs = ["agent/protocol.h"],
)

cc_library(
    name = "agent_channel",
    srcs = ["agent/channel.c"],
    hdrs = ["agent/channel.h"],
    deps = [":agent_protocol"],
)

cc_library(
    name = "agent_kernel_event",
    srcs = ["agent/kernel_event.c"],
    hdrs = ["agent/kernel_event.h"],
    deps = [":agent_protocol"],
)

cc_library(
    name = "agent_kernel_log",
    testonly = True,
    srcs = [
        "agent/kernel_log.c",
        "//base:util.h",
    ],
    hdrs = ["agent/kernel_log.h"],
    deps = [
        ":agent_channel",
        ":agent_kernel_event",
    ],
)

# For tests that compile the host's side themselves, under a sanitizer.
filegroup(
    name = "agent_shared_sources",
    srcs = [
        "agent/channel.c",
        "agent/channel.h",
        "agent/protocol.h",
    ],
)

# //vmm/job carries it inside the program, and builds it as a tool: without the flags of .bazelrc.
cc_binary(
    name = "init",
    srcs = glob(["agent/*"]) + [
        "//base:util.h",
        "//devices:virtio/fs_protocol.h",
    ],
    copts = NO_SANITIZERS + [
        "-std=gnu11",
        "-D_GNU_SOURCE",
    ],
    linkopts = NO_SANITIZERS + [
        "-s",
        "-static",
    ],
)

# Static programs that tools/kernel packs into an initramfs.
[cc_binary(
    name = name,
    srcs = srcs,
    copts = NO_SANITIZERS + flags,
    linkopts = NO_SANITIZERS + flags + [
        "-s",
        "-static",
    ],
) for name, srcs, flags in [
    (
        "memhold_amd64",
        ["linux/memhold.c"],
        [],
    ),
    (
        "memhold_i386",
        ["linux/memhold.c"],
        ["-m32"],
    ),
    (
        "relay_amd64",
        ["nested/relay.c"],
        [],
    ),
]]

filegroup(
    name = "initramfs_sources",
    srcs = glob([
        "linux/*",
        "module/*",
        "nested/*",
    ]),
)
