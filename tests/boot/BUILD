load(":defs.bzl", "boot_test")
load(":sanitize.bzl", "sanitized")

[boot_test(
    name = name + "_test",
    srcs = ["test_%s.py" % name],
    data = data,
) for name, data in {
    "allocator": [],
    "balloon": [],
    "boot": [],
    "cli": [
        ":lesser_host",
        "//:manual",
        "//tools/package:buddyvm.1",
    ],
    "demo": [
        "//tools:demo",
        "//tools:tour.py",
    ],
    "devices": [],
    "fault_around": [],
    "hostile": [],
    "install": [
        "//tools:install",
        "//tools/package:deb",
        "//tools/package:parts",
    ],
    "migration": [],
    "monitor": [],
    "reclaim": [],
    "snapshots": [],
    "store": [],
    "topology": ["qemu-virt-two-nodes.dtb"],
}.items()]

[boot_test(
    name = name + "_test",
    srcs = ["test_%s.py" % name],
    needs = "linux",
) for name in [
    "linux",
    "linux_busy",
    "linux_faults",
    "linux_reclaim",
    "linux_store",
    "linux_turns",
]]

boot_test(
    name = "commands_test",
    srcs = ["test_commands.py"],
    data = [":file_system"],
    needs = "linux",
)

boot_test(
    name = "run_test",
    srcs = ["test_run.py"],
    data = [
        "//tools:install",
        "//tools/package:deb",
        "//tools/package:parts",
    ],
    needs = "nested",
)

[boot_test(
    name = name + "_test",
    srcs = ["test_%s.py" % name],
    data = [
        "mock_pool.py",
        ":lesser_host",
    ],
    needs = "nothing",
) for name in [
    "client",
    "shares",
]]

boot_test(
    name = "debian_test",
    srcs = ["test_debian.py"],
    data = ["//:manual"],
    needs = "linux",
)

boot_test(
    name = "tools_test",
    srcs = ["test_tools.py"],
    data = [
        "//:build_settings",
        "//tools:setup",
    ],
    needs = "nothing",
)

[boot_test(
    name = name + "_test",
    srcs = ["test_%s.py" % name],
    machine = [
        "--nodes=2",
        "--disk=256M",
    ],
    needs = "nested",
) for name in [
    "hosts",
    "linux_devices",
]]

boot_test(
    name = "clones_test",
    srcs = ["test_clones.py"],
    data = ["exerciser-v1.snap.xz"],
    machine = ["--disk=32M"],
    needs = "nested",
)

boot_test(
    name = "oci_test",
    srcs = ["test_oci.py"],
    data = ["containers.py"],
    needs = "nothing",
)

boot_test(
    name = "containers_test",
    srcs = ["test_containers.py"],
    data = ["containers.py"],
    machine = ["--containers"],
    needs = "nested",
)

boot_test(
    name = "slurm_test",
    srcs = ["test_slurm.py"],
    needs = "nested",
)

boot_test(
    name = "old_host_test",
    srcs = ["test_old_host.py"],
    machine = [
        "--kernel=6.1",
        "--nodes=2",
        "--disk=256M",
    ],
    needs = "nested",
)

[(
    sanitized(
        name = "buddyvm_" + name,
        testonly = True,
        program = "//:buddyvm",
        sanitizers = sanitizers,
    ),
    boot_test(
        name = "soak_%s_test" % name,
        srcs = ["test_soak.py"],
        data = [":buddyvm_" + name],
        env = {"BUDDYVM": "tests/boot/buddyvm_" + name},
    ),
) for name, sanitizers in {
    "asan": "address,undefined",
    "tsan": "thread",
}.items()]

cc_binary(
    name = "lesser_host",
    testonly = True,
    srcs = ["lesser_host.c"],
    linkopts = ["-lseccomp"],
)

cc_binary(
    name = "file_system",
    testonly = True,
    srcs = ["file_system.c"],
)
