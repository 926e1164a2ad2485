"""Tests that run the built program, natively or on the nested machine."""

# The tags of a test that is too slow for CI. `//...` leaves it out, and `tools/test --all` adds it.
SLOW = ["manual", "slow"]

def _pytest(name, src, selection, needs = "kvm", machine = [], data = [], env = {}, tags = []):
    # The tests cover both backings.
    if needs not in ("nothing", "nested"):
        needs += "+move"
    native.sh_test(
        name = name,
        size = "large",
        timeout = "eternal" if "slow" in tags else "long",
        srcs = ["pytest.sh"],
        args = [needs] + machine + ["--"] + selection,
        data = data + [
            src,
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

def boot_test(name, src, parts = {}, **settings):
    """Runs pytest on one file.

    Args:
      name: the target's name.
      src: the file.
      parts: further targets, by name. Each takes the test functions in its `cases` away from this
        target, and may override settings.
      **settings: any of
        needs: nothing, userfaultfd, kvm (the default), linux or nested, as tools/where takes them.
        machine: options for tools/nested, should it be used.
        data: further files that the tests read.
        env: further environment variables.
        tags: further tags, such as SLOW.
    """
    path = "%s/%s" % (native.package_name(), src)
    rest = [path]
    for part, changes in parts.items():
        part_settings = dict(settings, **changes)
        cases = ["%s::%s" % (path, case) for case in part_settings.pop("cases")]
        _pytest(part, src, cases, **part_settings)
        rest += ["--deselect=" + case for case in cases]
    _pytest(name, src, rest, **settings)
