#include "vmm/job/job.h"

#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "vmm/job/resolver.h"
#include "vmm/job/steps.h"

#define STANDARD_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

static bool is_within(const char *path, const char *directory)
{
	size_t length = strcmp(directory, "/") ? strlen(directory) : 0;

	return !strncmp(path, directory, length) && (!path[length] || path[length] == '/');
}

char *normal_path(const char *base, const char *path)
{
	char *normal = zalloc(strlen(base) + strlen(path) + 3), *end = normal;

	if (*path != '/' && strcmp(base, "/") != 0)
		end = stpcpy(normal, base);
	for (size_t length; *(path += strspn(path, "/")); path += length) {
		length = strcspn(path, "/");
		if (length == 2 && !strncmp(path, "..", 2))
			end = end > normal ? memrchr(normal, '/', end - normal) : end;
		else if (length != 1 || *path != '.')
			end = mempcpy(stpcpy(end, "/"), path, length);
	}
	*(end > normal ? end : stpcpy(end, "/")) = '\0';
	return normal;
}

/* Without at=, a share appears in the guest at its real path on the host. */
static int add_share(struct job *job, const char *option, struct share_config config,
		     struct error *error)
{
	const char *path = config.path, *at = config.at;
	bool may_be_file = job->config->kind && job->nr_shares;
	char *real = realpath(path, NULL);
	struct stat status;

	if (!real)
		return fail_errno(error, "%s: cannot share %s", option, path);

	struct job_share *added = &job->shares[job->nr_shares++];

	added->share = (struct share){ .path = real,
				       .read_only = config.read_only,
				       .is_flat = config.is_flat };
	added->at = normal_path("/", at ? at : real);
	if (stat(real, &status) ||
	    !(S_ISDIR(status.st_mode) || (may_be_file && S_ISREG(status.st_mode))))
		return fail(error, ENOTDIR, "%s: %s is not a directory%s", option, path,
			    may_be_file ? " or a regular file" : "");
	added->file = (struct file_id){ status.st_dev, status.st_ino };
	if (added > job->shares && !strcmp(added->at, "/"))
		return fail(error, EINVAL,
			    "%s: a share cannot be the root; use --root, or add at=PATH", option);
	for (const struct job_share *other = job->shares + 1; other < added; other++)
		if (!strcmp(other->at, added->at))
			return fail(error, EINVAL, "%s: two shares are at %s", option, added->at);
	return 0;
}

/*
 * Shares the working directory, unless a share covers it already. All of / is too much to share
 * unasked.
 */
static int add_working_directory(struct job *job, const char *path, struct error *error)
{
	for (const struct job_share *other = job->shares + 1; other < job->shares + job->nr_shares;
	     other++)
		if (!strcmp(other->at, path) ||
		    (is_within(path, other->at) && !strcmp(other->at, other->share.path)))
			return 0;
	return strcmp(path, "/") ? add_share(job, "the working directory",
					     (struct share_config){ .path = (char *)path }, error)
				 : 0;
}

static void add_submount(struct share *outer, const char *inner)
{
	char *path = must(strdup(inner));

	for (; strlen(path) > strlen(outer->path); *strrchr(path, '/') = '\0') {
		outer->submounts = must(reallocarray(outer->submounts, outer->nr_submounts + 1,
						     sizeof(struct submount)));
		outer->submounts[outer->nr_submounts++] =
			(struct submount){ file_identify(path), !strcmp(path, inner) };
	}
	free(path);
}

/* The guest could unmount a read-only share, and write to it through one that is around it. */
static void add_submounts(struct job *job)
{
	const struct job_share *end = job->shares + job->nr_shares;

	for (struct job_share *outer = job->shares + !job->config->root_is_writable; outer < end;
	     outer++)
		for (const struct job_share *inner = job->shares + 1; inner < end; inner++)
			if (inner->share.read_only &&
			    is_within(inner->share.path, outer->share.path))
				add_submount(&outer->share, inner->share.path);
}

static int compare_mount_points(const void *a, const void *b)
{
	return strcmp(((const struct job_share *)a)->at, ((const struct job_share *)b)->at);
}

int job_init(struct job *job, const struct job_config *config, struct error *error)
{
	char *here = config->root ? must(strdup("/")) : getcwd(NULL, 0);

	*job = (struct job){ .config = config };
	if (!here)
		return fail_errno(error, "cannot find the working directory");

	const struct share_config root = { (char *)(config->root ? config->root : "/"), "/",
					   .read_only = !config->root_is_writable };
	int ret = config->kind == COMMAND_EXEC
			  ? 0
			  : add_share(job, config->kind ? "the root" : "--root", root, error);

	job->shares[0].share.is_root = !config->kind;
	for (const struct share_config *share = config->shares;
	     !ret && share < config->shares + config->nr_shares; share++)
		ret = add_share(job, config->kind ? "a bind mount" : "--share", *share, error);
	if (!ret)
		ret = add_working_directory(job, here, error);
	job->directory = normal_path(here, config->directory ? config->directory : ".");
	free(here);
	if (ret)
		return ret;
	add_submounts(job);
	qsort(job->shares, job->nr_shares, sizeof(job->shares[0]), compare_mount_points);
	return 0;
}

void job_clear(struct job *job)
{
	for (unsigned i = 0; i < job->nr_shares; i++) {
		helper_leave(&job->shares[i].server, 0);
		free(job->shares[i].share.path);
		free(job->shares[i].share.submounts);
		free(job->shares[i].at);
	}
	free(job->directory);
	*job = (struct job){ 0 };
}

/* FNV-1a. */
static uint64_t hash(uint64_t sum, const void *data, size_t size)
{
	for (size_t i = 0; i < size; i++)
		sum = (sum ^ ((const uint8_t *)data)[i]) * 0x100000001b3;
	return sum;
}

/* Returns a name for the share that stays the same when a guest moves to another host. */
static uint64_t name_of(const struct share *share)
{
	uid_t user = geteuid();

	return hash(hash(0xcbf29ce484222325, &user, sizeof(user)), share->path,
		    strlen(share->path));
}

static uint64_t key_of(const struct job_share *each)
{
	const struct share *share = &each->share;
	const uint64_t traits[] = { each->file.device, each->file.inode, share->read_only,
				    share->is_root, share->is_flat };

	return hash(hash(name_of(share), traits, sizeof(traits)), share->submounts,
		    share->nr_submounts * sizeof(share->submounts[0]));
}

static void send_origin(const struct job_share *each, struct channel *channel)
{
	const uint64_t traits[] = { file_identify("/proc/self/ns/mnt").inode, getegid() };
	struct origin_message message = { share_inode(each->file, file_identify("/").device),
					  geteuid(), hash(0, traits, sizeof(traits)) };
	gid_t groups[256];
	int nr_groups = getgroups(ARRAY_SIZE(groups), groups);

	message.view = hash(message.view, groups, MAX(nr_groups, 0) * sizeof(groups[0]));
	channel_send_parts(channel, MESSAGE_ORIGIN, &message, sizeof(message), each->share.path);
}

/*
 * Sends a variable, unless one from `later` on has the same name. NAME alone has the caller's
 * value.
 */
static void send_variable(const struct job_config *config, const char *variable, unsigned later,
			  struct channel *channel)
{
	size_t length = strcspn(variable, "=");

	for (; later < config->nr_variables; later++)
		if (strcspn(config->variables[later], "=") == length &&
		    !strncmp(config->variables[later], variable, length))
			return;
	for (char **own = environ; !variable[length] && *own; own++)
		if (!strncmp(*own, variable, length) && (*own)[length] == '=')
			variable = *own;
	if (variable[length])
		channel_send_parts(channel, MESSAGE_VARIABLE, "", 0, variable);
}

static void send_environment(const struct job_config *config, struct channel *channel)
{
	bool on_host = !config->root;
	const char *const defaults[] = {
		on_host && getenv("PATH") ? "PATH" : "PATH=" STANDARD_PATH,
		on_host && getenv("HOME") ? "HOME" : "HOME=/root",
		"TERM",
		on_host ? "LANG" : NULL,
		on_host ? "LC_ALL" : NULL,
	};

	for (size_t i = 0; i < ARRAY_SIZE(defaults); i++)
		if (defaults[i] && !config->kind)
			send_variable(config, defaults[i], 0, channel);
	for (unsigned i = 0; i < config->nr_variables; i++)
		send_variable(config, config->variables[i], i + 1, channel);
}

int job_check_agent(const struct job *job, unsigned agent_version, struct error *error)
{
	const char *option = job->config->new_agent_option;

	if (agent_version == 1 && option)
		return fail(error, ENOTSUP,
			    "%s needs a newer agent than this guest has; boot it and save it again",
			    option);
	return 0;
}

static void send_options(const struct job_config *config, struct channel *channel)
{
	struct rlimit files = { 0 };

	getrlimit(RLIMIT_NOFILE, &files);

	const struct options_message message = { { files.rlim_cur, files.rlim_max },
						 config->keeps_mounts,
						 config->kernel_errors };

	channel_send(channel, MESSAGE_OPTIONS, &message, sizeof(message));
}

void job_send_start(struct start_message start, const char *directory, struct channel *channel)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	start.seconds = now.tv_sec;
	start.nanoseconds = now.tv_nsec;
	if (getrandom(start.seed, sizeof(start.seed), 0) < 0)
		abort();
	channel_send_parts(channel, MESSAGE_START, &start, sizeof(start), directory);
}

void job_send(const struct job *job, struct start_message start, unsigned agent_version,
	      struct channel *channel)
{
	for (const struct job_share *each = job->shares; each < job->shares + job->nr_shares;
	     each++) {
		const struct share_message message = { key_of(each), name_of(&each->share),
						       each->share.id, each->share.read_only };

		helper_resume(&each->server);
		channel_send_parts(channel, MESSAGE_SHARE, &message, sizeof(message), each->at);
		if (agent_version > 1 && !job->config->kind)
			send_origin(each, channel);
	}
	if (agent_version > 1)
		send_options(job->config, channel);
	if (agent_version > 1 && !job->config->kind)
		resolver_send_settings(channel);
	send_environment(job->config, channel);
	for (unsigned i = 0; i < job->config->nr_words; i++)
		channel_send_parts(channel, MESSAGE_ARGUMENT, "", 0, job->config->command[i]);
	start.kind = job->config->kind;
	if (start.kind) {
		steps_send(job->config->network, channel);
		steps_send(job->config->setup, channel);
	}
	start.umask = umask(0);
	umask(start.umask);
	if (start.kind)
		start.umask = job->config->umask;
	job_send_start(start, job->directory, channel);
}
