"""A layer of the memory manager."""

def mm_layer(name, deps, private = [], exclude = [], linkopts = []):
    """The package's sources as a library, which only the memory manager and tests may use.

    Args:
      name: the target's name.
      deps: the layers below that it uses.
      private: headers that no other package may include.
      exclude: patterns of files that belong to another target.
      linkopts: as in cc_library.
    """
    native.cc_library(
        name = name,
        srcs = native.glob(["*.c"], exclude = exclude) + private,
        hdrs = native.glob(["*.h"], exclude = exclude + private),
        linkopts = linkopts,
        visibility = ["//mm:__subpackages__", "//tests:__subpackages__"],
        deps = deps,
    )

    # For tests that compile the library themselves, under a sanitizer.
    native.filegroup(
        name = "sources",
        srcs = native.glob(["*.c", "*.h"]),
        visibility = ["//mm:__pkg__"],
    )
