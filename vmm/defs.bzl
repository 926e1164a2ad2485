"""A package of the monitor. tests/unit/mm/layers_test.py has their order."""

def vmm_package(name, deps, srcs = [], linkopts = [], fuzzed = ["**/*.c"]):
    """The folder's sources as a library.

    Args:
      name: the target's name.
      deps: the packages below it that it uses.
      srcs: generated sources.
      linkopts: as in cc_library.
      fuzzed: patterns of the sources that the fuzzers compile for themselves.
    """
    visibility = ["//:__pkg__", "//tests:__subpackages__", "//vmm:__subpackages__"]
    native.cc_library(
        name = name,
        srcs = native.glob(["**/*.c"]) + srcs,
        hdrs = native.glob(["**/*.h"]),
        linkopts = linkopts,
        linkstatic = True,
        visibility = visibility,
        deps = deps,
    )
    for group, patterns in {"files": ["**/*.c"], "fuzzed": fuzzed}.items():
        native.filegroup(
            name = group,
            srcs = native.glob(patterns + ["**/*.h"]),
            visibility = visibility,
        )
