"""Tests that run the built program, natively or on the nested machine."""

# The tags of a test that is too slow for CI. `//...` leaves it out, and `tools/test --all` adds it.
SLOW = ["manual", "slow"]

def _pytest(name, srcs, selection, needs = "kvm", machine = [], data = [], env = {}, tags = []):
    # The tests cover both backings.
    if needs not in ("nothing", "nested"):
        needs += "+move"
    native.sh_test(
        name = name,
        size = "large",
        timeout = "eternal" if "slow" in tags else "long",
        srcs = ["pytest.sh"],
        args = [needs] + machine + ["--"] + selection,
        data = srcs + data + [
            "conftest.py",
            "images.py",
            "support.py",
            "//:buddyvm",
            "//guest:exerciser",
            "//tools:driver",
            "//tools:testbed",
        ],
        env = env,
        # They make namespaces of their own. tools/test --quick chooses by the other tag.
        tags = ["no-sandbox", "needs-" + needs] + tags,
    )

def boot_test(name, srcs, parts = {}, **settings):
    """Runs pytest on srcs.

    Args:
      name: the target's name.
      srcs: the test files.
      parts: further targets, by name. Each takes its `cases` of the first file away from this
        target, and may override settings. A case's name must not be the start of another's.
      **settings: any of
        needs: nothing, userfaultfd, kvm (the default), linux or nested, as tools/where takes them.
        machine: options for tools/nested, should it be used.
        data: further files that the tests read.
        env: further environment variables.
        tags: further tags, such as SLOW.
    """
    paths = ["%s/%s" % (native.package_name(), src) for src in srcs]
    taken = []
    for part, changes in parts.items():
        part_settings = dict(settings, **changes)
        cases = ["%s::%s" % (paths[0], case) for case in part_settings.pop("cases")]
        _pytest(part, srcs, cases, **part_settings)
        taken += cases
    _pytest(name, srcs, paths + ["--deselect=" + case for case in taken], **settings)
