load(":defs.bzl", "SLOW", "boot_test")
load(":sanitize.bzl", "sanitized")

[boot_test(
    name = name + "_test",
    src = "test_%s.py" % name,
    data = data,
) for name, data in {
    "balloon": [],
    "boot": [],
    "cli": [
        ":lesser_host",
        "//:manual",
        "//tools/package:buddyvm.1",
    ],
    "devices": [],
    "fault_around": [],
    "hostile": [],
    "migration": [],
    "monitor": [],
    "reclaim": [],
    "snapshots": [],
    "store": [],
    "topology": ["qemu-virt-two-nodes.dtb"],
}.items()]

boot_test(
    name = "allocator_test",
    src = "test_allocator.py",
    needs = "userfaultfd",
)

PACKAGE = [
    "//tools:install",
    "//tools/package:deb",
    "//tools/package:parts",
]

boot_test(
    name = "install_test",
    src = "test_install.py",
    data = PACKAGE,
    needs = "userfaultfd",
    parts = {"install_guest_test": {
        "cases": ["test_it_boots_and_balloons_a_guest"],
        "needs": "kvm",
    }},
)

boot_test(
    name = "demo_test",
    src = "test_demo.py",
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
    src = "test_%s.py" % name,
    needs = "linux",
) for name in [
    "linux",
    "linux_busy",
    "linux_faults",
    "linux_reclaim",
    "linux_turns",
]]

boot_test(
    name = "linux_store_test",
    src = "test_linux_store.py",
    needs = "linux",
    tags = SLOW,
)

boot_test(
    name = "commands_test",
    src = "test_commands.py",
    data = [":file_system"],
    needs = "linux",
)

boot_test(
    name = "run_test",
    src = "test_run.py",
    data = PACKAGE,
    needs = "nested",
    parts = {"run_python_test": {
        "cases": ["test_pythons_own_tests_pass_on_a_share_as_on_the_host"],
        "tags": SLOW,
    }},
)

[boot_test(
    name = name + "_test",
    src = "test_%s.py" % name,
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
    src = "test_debian.py",
    data = ["//:manual"],
    needs = "linux",
)

boot_test(
    name = "tools_test",
    src = "test_tools.py",
    data = [
        "//:build_settings",
        "//tools:setup",
        "//tools:test",
    ],
    needs = "nothing",
)

[boot_test(
    name = name + "_test",
    src = "test_%s.py" % name,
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
    src = "test_clones.py",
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
    src = "test_oci.py",
    data = ["containers.py"],
    needs = "nothing",
)

boot_test(
    name = "containers_test",
    src = "test_containers.py",
    data = ["containers.py"],
    machine = ["--containers"],
    needs = "nested",
)

boot_test(
    name = "slurm_test",
    src = "test_slurm.py",
    needs = "nested",
)

boot_test(
    name = "old_host_test",
    src = "test_old_host.py",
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
        src = "test_soak.py",
        data = [":buddyvm_" + name],
        env = {"BUDDYVM": "tests/boot/buddyvm_" + name},
    ),
    boot_test(
        name = "soak_long_%s_test" % name,
        src = "test_soak.py",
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
