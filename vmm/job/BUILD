load("//vmm:defs.bzl", "vmm_package")

# As a tool it is built without the sanitizers of this build, which cannot link statically.
genrule(
    name = "agent_image",
    outs = ["agent_image.c"],
    cmd = "(echo 'const unsigned char agent_image[] = {'; od -An -v -tu1 $(location //guest:init) |" +
          " sed 's/[0-9] /&,/g; s/$$/,/';" +
          " echo '}; const unsigned long agent_image_bytes = sizeof(agent_image);') >$@",
    tools = ["//guest:init"],
)

vmm_package(
    name = "job",
    srcs = ["agent_image.c"],
    fuzzed = [
        "agent.c",
        "kernel_report.c",
        "output.c",
        "share/attributes.c",
        "share/files.c",
        "share/names.c",
        "share/nodes.c",
        "share/revalidate.c",
        "share/server.c",
        "tree.c",
    ],
    # Only clients use these. As shared libraries they would add to every pool's RSS.
    linkopts = [
        "-l:libfuse3.a",
        "-l:liblz4.a",
        "-l:liblzma.a",
        "-l:libxxhash.a",
        "-l:libz.a",
        "-l:libzstd.a",
    ],
    deps = [
        "//guest:agent_channel",
        "//guest:agent_kernel_event",
        "//vmm/client",
    ],
)
