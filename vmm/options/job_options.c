/* The JOB options, which describe a command's surroundings. */
#include <strings.h>

#include "vmm/options/options.h"

#define MAX_TIMEOUT_SECONDS 1e9

static int set_path(const char **path, const char *value, struct error *error)
{
	*path = value;
	return *value ? 0 : fail(error, EINVAL, "the path is empty");
}

static int set_root(struct options *options, const char *value, struct error *error)
{
	return set_path(&options->job.root, value, error);
}

static int set_cwd(struct options *options, const char *value, struct error *error)
{
	return set_path(&options->job.directory, value, error);
}

/* Cuts ",ro" off the end. */
static bool take_read_only(char *text)
{
	char *comma = text ? strrchr(text, ',') : NULL;

	if (!comma || strcasecmp(comma, ",ro") != 0)
		return false;
	*comma = '\0';
	return true;
}

/* Both paths may have commas in them. */
static int add_share(struct options *options, const char *value, struct error *error)
{
	if (options->job.nr_shares == JOB_MAX_NAMED_SHARES)
		return fail(error, EINVAL, "a command has at most %d shares", JOB_MAX_NAMED_SHARES);

	struct share_config *share = &options->job.shares[options->job.nr_shares++];
	const char *at = strcasestr(value, ",at=");

	share->path = must(strndup(value, at ? (size_t)(at - value) : strlen(value)));
	share->at = at ? must(strdup(at + strlen(",at="))) : NULL;
	share->read_only = take_read_only(share->path);
	share->read_only |= take_read_only(share->at);
	if (at && *share->at != '/')
		return fail(error, EINVAL, "at= takes an absolute path, not '%.60s'", share->at);
	return *share->path ? 0 : fail(error, EINVAL, "the path is empty");
}

static int add_variable(struct options *options, const char *value, struct error *error)
{
	struct job_config *job = &options->job;

	if (!strcspn(value, "="))
		return fail(error, EINVAL, "the name is missing; write NAME or NAME=VALUE");
	job->variables = must(reallocarray(job->variables, job->nr_variables + 1, sizeof(value)));
	job->variables[job->nr_variables++] = value;
	return 0;
}

static int set_timeout(struct options *options, const char *value, struct error *error)
{
	char *end;
	double seconds = strtod(value, &end);

	end += strspn(end, " ");
	if (end == value || (*end && strcasecmp(end, "s") != 0) || !strpbrk(value, "0123456789") ||
	    !(seconds >= 0 && seconds <= MAX_TIMEOUT_SECONDS))
		return fail(error, EINVAL, "'%.40s' is not a number of seconds, like 90 or 0.5",
			    value);
	options->job.timeout_ms = seconds > 0 ? MAX((uint64_t)(seconds * 1000), 1) : 0;
	return 0;
}

static int set_keep_mounts(struct options *options, const char *value, struct error *error)
{
	(void)value;
	(void)error;
	options->job.keeps_mounts = true;
	options->job.new_agent_option = "--keep-mounts";
	return 0;
}

static int set_kernel_errors(struct options *options, const char *value, struct error *error)
{
	static const char *const names[] = { [KERNEL_ERRORS_REPORT] = "report",
					     [KERNEL_ERRORS_FAIL] = "fail",
					     [KERNEL_ERRORS_IGNORE] = "ignore" };

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		if (!strcasecmp(value, names[i])) {
			options->job.kernel_errors = i;
			options->job.names_kernel_errors = true;
			return 0;
		}
	}
	return fail(error, EINVAL, "'%.40s' is not report, fail or ignore", value);
}

const struct option_spec job_options[] = {
	{ "root", "DIR", "its root; writes stay in the guest (/, and the working directory)",
	  .parse = set_root },
	{ "share", "DIR[,at=PATH][,ro]", "repeated; writes there reach the host",
	  .parse = add_share },
	{ "env", "NAME[=VALUE]", "repeated; without a value, the caller's", .parse = add_variable },
	{ "cwd", "DIR", "where it starts (the caller's directory; with --root, /)",
	  .parse = set_cwd },
	{ "timeout", "SECONDS", "end it after so long, with status 124", .parse = set_timeout },
	{ "keep-mounts", NULL, "later commands and clones see what it has mounted",
	  .parse = set_keep_mounts },
	{ "kernel-errors", "report|fail|ignore", "what follows a kernel warning or oops (report)",
	  .parse = set_kernel_errors },
	{ 0 },
};

int job_options_check(struct options *options, struct error *error)
{
	const struct job_config *job = &options->job;

	if (job->command && !job->nr_words)
		return fail(error, EINVAL, "the command is missing after --");
	if (!job->command && options->job_option)
		return fail(error, EINVAL, "--%s belongs to a command; put one after --",
			    options->job_option);
	/* Agent version 1 ignores them anyway. Only the last --kernel-errors counts. */
	if (job->names_kernel_errors && job->kernel_errors != KERNEL_ERRORS_IGNORE)
		options->job.new_agent_option = "--kernel-errors";
	options->vm.has_agent |= job->command != NULL;
	if (options->modules && !options->vm.has_agent)
		return fail(error, EINVAL,
			    "--modules is for a guest with --agent, or a command after --");
	return 0;
}
