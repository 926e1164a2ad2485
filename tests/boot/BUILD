load(":defs.bzl", "SLOW", "boot_test")
load(":sanitize.bzl", "sanitized")

# Short files share a target, since each target may have to start an emulated machine.
[boot_test(
    name = name + "_test",
    srcs = ["test_%s.py" % file for file in files],
) for name, files in {
    "boot": [
        "boot",
        "devices",
    ],
    "hostile": ["hostile"],
    "memory": [
        "balloon",
        "fault_around",
        "migration",
        "store",
    ],
    "reclaim": ["reclaim"],
    "snapshots": ["snapshots"],
}.items()]

boot_test(
    name = "cli_test",
    srcs = [
        "test_cli.py",
        "test_monitor.py",
        "test_topology.py",
    ],
    data = [
        "qemu-virt-two-nodes.dtb",
        ":lesser_host",
        "//:manual",
        "//tools/package:buddyvm.1",
    ],
)

boot_test(
    name = "allocator_test",
    srcs = ["test_allocator.py"],
    needs = "userfaultfd",
)

PACKAGE = [
    "//tools:install",
    "//tools/package:deb",
    "//tools/package:parts",
]

boot_test(
    name = "install_test",
    srcs = ["test_install.py"],
    data = PACKAGE,
    needs = "userfaultfd",
    parts = {"install_guest_test": {
        "cases": ["test_it_boots_and_balloons_a_guest"],
        "needs": "kvm",
    }},
)

boot_test(
    name = "demo_test",
    srcs = ["test_demo.py"],
    data = [
        "//tools:demo",
        "//tools:tour.py",
    ],
    needs = "nothing",
    # The demo goes to the nested machine by itself.
    parts = {"demo_tour_test": {
        "cases": ["test_the_tour_runs_to_its_end"],
        "tags": ["needs-linux+move"],
    }},
)

[boot_test(
    name = name + "_test",
    srcs = ["test_%s.py" % name],
    needs = "linux",
) for name in [
    "linux",
    "linux_busy",
    "linux_faults",
    "linux_reclaim",
]]

boot_test(
    name = "linux_turns_test",
    srcs = ["test_linux_turns.py"],
    needs = "linux",
    parts = {"linux_turns_balloon_test": {
        "cases": ["test_three_guests_take_turns[by-balloon-alone]"],
        "tags": SLOW,
    }},
)

boot_test(
    name = "linux_store_test",
    srcs = ["test_linux_store.py"],
    needs = "linux",
    tags = SLOW,
)

boot_test(
    name = "commands_test",
    srcs = ["test_commands.py"],
    data = [":file_system"],
    needs = "linux",
)

# The nested machine loads ext4 only if it has a disk.
WITH_EXT4 = ["--disk=8M"]

FILES = [
    "files.py",
    ":file_probe",
    "//:manual",
]

boot_test(
    name = "files_test",
    srcs = ["test_files.py"],
    data = FILES,
    machine = WITH_EXT4,
    needs = "nested",
)

[boot_test(
    name = "files_long_%s_test" % kernel.replace(".", "_"),
    srcs = ["test_files.py"],
    data = FILES,
    env = {
        "FILES_KERNEL": kernel,
        "FILES_ROUNDS": "100",
        "FILES_SEED": kernel,
    },
    machine = WITH_EXT4,
    needs = "nested",
    tags = SLOW,
) for kernel in [
    "6.1",
    "6.12",
]]

boot_test(
    name = "old_agent_test",
    srcs = ["test_old_agent.py"],
    data = FILES,
    machine = WITH_EXT4,
    needs = "nested",
    tags = SLOW,
)

boot_test(
    name = "guest_system_test",
    srcs = ["test_guest_system.py"],
    needs = "nested",
)

boot_test(
    name = "kernel_errors_test",
    srcs = ["test_kernel_errors.py"],
    needs = "linux",
    parts = {"kernel_errors_more_test": {
        "cases": ["TestMore"],
        "tags": SLOW,
    }},
)

boot_test(
    name = "kernel_errors_6_12_test",
    srcs = ["test_kernel_errors.py"],
    env = {"GUEST_KERNEL": "6.12"},
    needs = "linux",
    tags = SLOW,
)

boot_test(
    name = "run_test",
    srcs = ["test_run.py"],
    data = PACKAGE,
    needs = "nested",
    parts = {"run_python_test": {
        "cases": ["test_pythons_own_tests_pass_on_a_share_as_on_the_host"],
        "tags": SLOW,
    }},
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
    "client_errors",
    "shares",
]]

boot_test(
    name = "depmod_test",
    srcs = ["test_depmod.py"],
    data = [
        "mock_pool.py",
        "module_trees.py",
    ],
    needs = "nothing",
)

boot_test(
    name = "modules_test",
    srcs = ["test_modules.py"],
    data = ["module_trees.py"],
    needs = "nested",
    parts = {"modules_slow_test": {
        "cases": [
            "test_bpftrace_sees_a_tracepoint",
            "test_modules_that_the_host_gets_later_are_hidden_in_a_clone_too",
            "test_a_build_tree_in_the_working_directory_is_seen_as_it_is_rebuilt",
            "test_an_installed_kernel_keeps_its_directory_and_another_root_s_is_hidden",
            "test_linux_6_12_with_compressed_modules",
        ],
        "tags": SLOW,
    }},
)

boot_test(
    name = "kernels_test",
    srcs = ["test_kernels.py"],
    data = [
        "mock_pool.py",
        "test_client.py",
        "//tools/package:kernel.config",
    ],
    needs = "nothing",
)

boot_test(
    name = "tiny_kernel_test",
    srcs = ["test_tiny_kernel.py"],
    data = ["//tools/package:kernel.config"],
    needs = "linux",
    tags = SLOW,
)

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
        "//tools:test",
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
    parts = {"clones_hundred_test": {
        "cases": ["test_a_hundred_clones_are_alive_in_1_gib_and_each_runs_a_command"],
        "tags": SLOW,
    }},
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
    boot_test(
        name = "soak_long_%s_test" % name,
        srcs = ["test_soak.py"],
        data = [":buddyvm_" + name],
        env = {
            "BUDDYVM": "tests/boot/buddyvm_" + name,
            "SOAK_SECONDS": "600",
            "SOAK_SEED": "7",
        },
        tags = SLOW,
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

cc_binary(
    name = "file_probe",
    testonly = True,
    srcs = ["file_probe.c"],
    linkopts = ["-l:libz.a"],
)
