"""Builds libFuzzer programs. The C toolchain is gcc, which has no libFuzzer, so these call clang."""

_SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_COPTS = [
    "-std=gnu11",
    "-D_GNU_SOURCE",
    "-I.",
    "-O1",
    "-gline-tables-only",
    "-fdebug-compilation-dir=.",
    "-fno-omit-frame-pointer",
    "-Wall",
    "-Wextra",
    # Unlike gcc, clang says this of tables whose last fields are left zero.
    "-Wno-missing-field-initializers",
]
_LIBRARIES = ["-lfdt", "-lfuse3", "-ljansson", "-llz4", "-lnuma", "-lseccomp", "-lxxhash"]

def _coverage_options(source):
    # The checks run long loops, and tell the fuzzer nothing.
    if source.basename == "check.c":
        return []

    # Tracing comparisons finds magic values, and is too slow for loops over frames.
    if source.path.startswith("mm/"):
        return ["-fsanitize=fuzzer-no-link", "-fno-sanitize-coverage=trace-cmp"]
    return ["-fsanitize=fuzzer-no-link"]

def _clang(ctx, output, inputs, arguments):
    ctx.actions.run(
        executable = "clang",
        arguments = _SANITIZERS + arguments + ["-o", output.path],
        inputs = inputs,
        outputs = [output],
        mnemonic = "Clang",
        use_default_shell_env = True,
    )

def _with_extension(extension, files):
    return [file for file in files if file.extension == extension]

def _compile(ctx):
    """Returns the objects and headers of srcs and deps."""
    headers = _with_extension("h", ctx.files.srcs + ctx.files.deps)
    objects = _with_extension("o", ctx.files.deps)
    strictness = ["-Werror"] if "-Werror" in ctx.fragments.cpp.copts else []
    for source in _with_extension("c", ctx.files.srcs):
        output = ctx.actions.declare_file("_objs/%s/%s.o" % (ctx.label.name, source.path))
        options = _COPTS + strictness + _coverage_options(source)
        _clang(ctx, output, [source] + headers, options + ["-c", source.path])
        objects.append(output)
    return objects, headers

def _library(ctx):
    objects, headers = _compile(ctx)
    return [DefaultInfo(files = depset(objects + headers))]

def _binary(ctx):
    objects, _ = _compile(ctx)
    program = ctx.actions.declare_file(ctx.label.name)
    _clang(ctx, program, objects, ["-fsanitize=fuzzer"] + [o.path for o in objects] + _LIBRARIES)
    return [DefaultInfo(executable = program)]

_ATTRS = {"srcs": attr.label_list(allow_files = [".c", ".h"]), "deps": attr.label_list()}

fuzz_library = rule(_library, attrs = _ATTRS, fragments = ["cpp"])
_fuzz_binary = rule(_binary, attrs = _ATTRS, fragments = ["cpp"], executable = True)

def fuzz_test(name, runs, library = ":fixture"):
    """A test that replays regressions/NAME and the seeds, and then tries mutations of them.

    Args:
      name: the target's name, its source's without .c, and its name in seeds.py.
      runs: the number of inputs that the test tries.
      library: the fuzz_library to link with.
    """
    _fuzz_binary(name = name + "_fuzzer", srcs = [name + ".c"], deps = [library], testonly = True)
    native.sh_test(
        name = name,
        # A few seconds, but minutes on the nested machine.
        size = "large",
        srcs = ["run.sh"],
        args = [name, str(runs)],
        data = native.glob(["regressions/%s/*" % name]) + [
            name + "_fuzzer",
            "seeds.py",
            "topology.dts",
            "//:buddyvm",
            "//tools:driver",
            "//tools:testbed",
        ],
        # The nested machine's kernel is cached outside the sandbox.
        tags = ["no-sandbox", "needs-userfaultfd"],
    )
