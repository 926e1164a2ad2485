# For the data of tests that call tools/kernel or tools/nested. It names everything that goes
# into an initramfs, so that Bazel runs them again when one changes.
filegroup(
    name = "testbed",
    srcs = [
        "kernel",
        "nested",
        "old-release",
        "unpack",
        "//guest:initramfs_sources",
    ] + glob(["testbed/*.py"]),
    visibility = ["//tests:__subpackages__"],
)

filegroup(
    name = "driver",
    srcs = ["where"] + glob(["driver/*.py"]),
    visibility = ["//tests:__subpackages__"],
)

exports_files([
    "demo",
    "install",
    "setup",
    "test",
    "tour.py",
])
