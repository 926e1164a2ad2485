[cc_test(
    name = name + "_test",
    size = "small",
    srcs = [name + "_test.c"],
    linkopts = ["-lcmocka"],
    linkstatic = True,
    deps = [library],
) for name, library in {
    "base": "//base",
    "cmdline": "//vmm",
    "cpuid": "//vmm",
    "sandbox": "//base",
    "uart": "//devices",
}.items()]
