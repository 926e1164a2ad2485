# run.sh says how to run a fuzzer for longer, and what to do with what it finds.
load(":defs.bzl", "fuzz_library", "fuzz_test")

fuzz_library(
    name = "product",
    testonly = True,
    srcs = [
        "//base:sources",
        "//devices:sources",
        "//guest:agent_shared_sources",
        "//mm:sources",
        "//vmm:sources",
    ],
)

fuzz_library(
    name = "fixture",
    testonly = True,
    srcs = [
        "fixture.c",
        "fixture.h",
    ],
    deps = [":product"],
)

fuzz_library(
    name = "driver",
    testonly = True,
    srcs = [
        "clients.c",
        "clients.h",
        "driver.c",
        "driver.h",
    ],
    deps = [":fixture"],
)

[fuzz_test(
    name = name,
    runs = runs,
) for name, runs in {
    "agent": 6000,
    "kernel": 12000,
    "monitor": 700,
    "options": 8000,
    "share": 4000,
    "snapshot": 1500,
    "topology": 22000,
    "uart": 12000,
}.items()]

[fuzz_test(
    name = name,
    library = ":driver",
    runs = runs,
) for name, runs in {
    "balloon": 600,
    "blk": 3000,
    "fs": 3000,
    "net": 4000,
    "pci": 4000,
    "rng": 4000,
    "virtqueue": 1500,
    "vsock": 3000,
}.items()]
