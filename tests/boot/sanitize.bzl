"""A second build of a program, and of all that it links, under sanitizers."""

_FLAGS = ["//command_line_option:copt", "//command_line_option:linkopt"]

def _add_flags(settings, attr):
    flags = ["-fsanitize=" + attr.sanitizers, "-fno-sanitize-recover=all"]
    return {name: settings[name] + flags for name in settings}

def _symlink_program(ctx):
    output = ctx.actions.declare_file(ctx.label.name)
    ctx.actions.symlink(output = output, target_file = ctx.executable.program, is_executable = True)
    return DefaultInfo(executable = output)

sanitized = rule(
    implementation = _symlink_program,
    attrs = {
        "program": attr.label(
            cfg = transition(implementation = _add_flags, inputs = _FLAGS, outputs = _FLAGS),
            executable = True,
        ),
        "sanitizers": attr.string(),
        "_allowlist_function_transition": attr.label(
            default = "@bazel_tools//tools/allowlists/function_transition_allowlist",
        ),
    },
    executable = True,
)
