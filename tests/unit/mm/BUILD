load("//tests/boot:defs.bzl", "SLOW")
load("//tests/boot:sanitize.bzl", "sanitized")
load(":defs.bzl", "mm_test")

cc_library(
    name = "rig",
    testonly = True,
    srcs = ["rig.c"],
    hdrs = ["rig.h"],
    visibility = ["//tests:__subpackages__"],
    deps = ["//mm"],
)

cc_library(
    name = "host_calls",
    testonly = True,
    srcs = ["host_calls.c"],
    hdrs = ["host_calls.h"],
    linkopts = ["-Wl,--wrap=" + call for call in [
        "XXH3_64bits_withSeed",
        "ioctl",
        "madvise",
        "mincore",
        "mmap",
        "pread",
        "pwrite",
    ]] + ["-l:libxxhash.a"],
    deps = ["//base"],
    alwayslink = True,
)

cc_binary(
    name = "model",
    testonly = True,
    srcs = ["model_test.c"],
    deps = [
        ":host_calls",
        ":rig",
    ],
)

[sanitized(
    name = "model_" + name,
    testonly = True,
    program = ":model",
    sanitizers = sanitizers,
) for name, sanitizers in {
    "asan": "address,undefined",
    "tsan": "thread",
}.items()]

[mm_test(
    name = "%s_%s_test" % (program, backing),
    args = [backing],
    program = program,
) for program in [
    "model",
    "model_asan",
    "model_tsan",
] for backing in [
    "move",
    "copy",
]]

cc_library(
    name = "kit",
    testonly = True,
    srcs = ["kit.c"],
    hdrs = ["kit.h"],
    linkopts = ["-lcmocka"],
    deps = [
        ":host_calls",
        ":rig",
    ],
)

PACKAGES = [
    "backing",
    "core",
    "store",
    "compress",
    "snapshot",
    "migrate",
    "balloon",
    "reclaim",
    "rules",
    "liveness",
    "fault",
    "inspect",
]

WRAPPED = {
    "balloon": [
        "pthread_cond_wait",
        "worker_start",
    ],
    "fault": ["pthread_mutex_lock"],
    "reclaim": [
        "pthread_mutex_lock",
        "waiter_sleep",
    ],
    "rules": [
        "cond_wait_until",
        "now_ms",
        "pthread_mutex_lock",
    ],
}

[cc_binary(
    name = package,
    testonly = True,
    srcs = [package + "_test.c"],
    linkopts = ["-Wl,--wrap=" + call for call in WRAPPED.get(package, [])],
    deps = [":kit"] + (["//mm/inspect:report"] if package == "inspect" else []),
) for package in PACKAGES]

[mm_test(
    name = "%s_%s_test" % (package, backing),
    args = [backing],
    program = package,
) for package in PACKAGES for backing in [
    "move",
    "copy",
]]

[mm_test(
    name = "%s_long_%s_test" % (program, backing),
    args = [backing],
    env = env,
    program = program,
    tags = SLOW,
) for program, env in {
    "liveness": {
        "LIVENESS_CASES": "200",
        "LIVENESS_SEED": "100",
    },
    "model": {
        "MODEL_SECONDS": "600",
        "MODEL_SEED": "7",
    },
}.items() for backing in [
    "move",
    "copy",
]]

sh_test(
    name = "layers_test",
    size = "small",
    srcs = ["layers_test.py"],
    data = [
        "//base:sources",
        "//devices:sources",
        "//mm:sources",
        "//vmm:all_files",
    ],
)
