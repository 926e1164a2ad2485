package(default_visibility = [
    "//oci:__subpackages__",
    "//tests:__subpackages__",
    "//vmm:__subpackages__",
])

cc_library(
    name = "config",
    hdrs = ["config.h"],
    deps = ["//guest:agent_protocol"],
)

# As a tool it is built without the sanitizers of this build, which cannot link statically.
genrule(
    name = "agent_image",
    outs = ["agent_image.c"],
    cmd = "(echo 'const unsigned char agent_image[] = {'; od -An -v -tu1 $(location //guest:init) |" +
          " sed 's/[0-9] /&,/g; s/$$/,/';" +
          " echo '}; const unsigned long agent_image_bytes = sizeof(agent_image);') >$@",
    tools = ["//guest:init"],
)

cc_library(
    name = "job",
    srcs = glob(["**/*.c"]) + ["agent_image.c"],
    hdrs = glob(["**/*.h"]),
    # Only clients use these. As shared libraries they would add to every pool's RSS.
    linkopts = [
        "-l:libfuse3.a",
        "-l:liblzma.a",
        "-l:libz.a",
        "-l:libzstd.a",
    ],
    linkstatic = True,
    deps = [
        "//base",
        "//devices:fs_protocol",
        "//guest:agent_channel",
    ],
)

# For tests that compile the library themselves, under a sanitizer.
filegroup(
    name = "sources",
    srcs = glob([
        "*.h",
        "share/*",
    ], exclude = ["share/share.c"]) + ["link.c"],
)
