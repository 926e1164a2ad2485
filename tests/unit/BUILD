[cc_test(
    name = name + "_test",
    size = "small",
    srcs = [name + "_test.c"],
    linkopts = ["-lcmocka"],
    linkstatic = True,
    deps = [library],
) for name, library in {
    "base": "//base",
    "cmdline": "//vmm/boot",
    "cpuid": "//vmm/machine",
    "kernel_log": "//guest:agent_kernel_log",
    "sandbox": "//base",
    "uart": "//devices",
}.items()]

cc_test(
    name = "confine_test",
    size = "small",
    srcs = ["confine_test.c"],
    linkopts = ["-lcmocka"],
    linkstatic = True,
    # It makes namespaces of its own.
    tags = ["no-sandbox"],
    deps = ["//vmm/job"],
)
