[cc_test(
    name = name + "_test",
    size = "small",
    srcs = [name + "_test.c"],
    linkopts = ["-lcmocka"],
    linkstatic = True,
    deps = [library],
) for name, library in {
    "cmdline": "//vmm",
    "cpuid": "//vmm",
    "sandbox": "//base",
    "uart": "//devices",
}.items()]
