/* Writing a guest to a file: as a snapshot, or as a core for debuggers. */
#include <sys/stat.h>

#include "vmm/monitor/command.h"

#define FILE_PROTOCOL "file:"

static int write_guest(struct call *call, const char *path,
		       int (*write)(struct vm *, const char *, struct progress *, struct error *))
{
	struct stat status = { 0 };
	int ret = *path ? write(call->vm, path, call->session->progress, &call->error)
			: fail(&call->error, EINVAL, "the path is empty");

	if (ret)
		return ret;
	stat(path, &status);
	call->result = json_pack("{s:s, s:I}", "file", path, "size", (json_int_t)status.st_size);
	return 0;
}

static int run_save(struct call *call)
{
	return write_guest(call, get_text(call->args, "file"), vm_save);
}

static int run_dump(struct call *call)
{
	return write_guest(call, get_text(call->args, "file"), vm_dump);
}

static int run_dump_as_qemu(struct call *call)
{
	const char *protocol = get_text(call->args, "protocol");

	if (json_is_true(json_object_get(call->args, "paging")) ||
	    json_is_true(json_object_get(call->args, "detach")))
		return fail(&call->error, ENOTSUP, "'paging' and 'detach' can only be false");
	if (strncmp(protocol, FILE_PROTOCOL, strlen(FILE_PROTOCOL)) != 0)
		return fail(&call->error, EINVAL, "'protocol' must be " FILE_PROTOCOL "PATH");

	int ret = write_guest(call, protocol + strlen(FILE_PROTOCOL), vm_dump);

	json_object_clear(call->result);
	return ret;
}

static void print_written(FILE *out, json_t *result)
{
	fprintf(out, "wrote %s, %s\n", get_text(result, "file"),
		SIZE_TEXT(align_up(get_number(result, "size"), KIB)));
}

#define FILE_PARAM "file", "FILE", .type = PARAM_PATH

const struct command snapshot_commands[] = {
	{
		.words = "save",
		.qmp = "save",
		.help = "write a snapshot of a guest, from which --from starts clones",
		.params = { { GUEST_PARAM }, { FILE_PARAM } },
		.run = run_save,
		.print = print_written,
	},
	{
		.words = "dump",
		.qmp = "dump",
		.help = "write a guest's memory and registers as an ELF core",
		.params = { { GUEST_PARAM }, { FILE_PARAM } },
		.run = run_dump,
		.print = print_written,
	},
	{
		.qmp = "dump-guest-memory",
		.params = { { GUEST_PARAM },
			    { "protocol", .type = PARAM_WORD },
			    { "paging", .type = PARAM_BOOL, .optional = true },
			    { "detach", .type = PARAM_BOOL, .optional = true },
			    { "format", .type = PARAM_WORD, .optional = true, .choices = "elf" } },
		.run = run_dump_as_qemu,
	},
	{ 0 },
};
