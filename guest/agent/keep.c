/*
 * --keep-mounts. The supervisor compares its command's mounts at the start and at the end, and
 * applies only the difference to the root's kept list. So several such commands can run at once.
 */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#include "guest/agent/agent.h"
#include "guest/agent/mount_table.h"

/* What has become of a mount that the command has at its end. */
struct outcome {
	const struct mount_info *original; /* if the command started with it */
	int tree;                          /* if it is new: a detached copy */
};

struct keeper {
	int proc, agent_namespace, command_namespace;
	struct kept_list kept; /* as the command got it */
	struct mount_table start, end;
	struct mount_table agents[2];         /* before and after the end was copied */
	struct outcome *outcomes;             /* for each of end's mounts */
	const struct mount_info **new_mounts; /* in the order of unmounting */
	size_t nr_new;
};

bool keep_is_wanted(const struct job *job)
{
	return job->options.keeps_mounts && !job->start.is_last;
}

static bool enter_namespace(int namespace)
{
	return !setns(namespace, CLONE_NEWNS) || failed("cannot change the mount namespace");
}

bool keep_enter(struct job *job, int errors)
{
	struct keeper *self = job->keeper = zalloc(sizeof(*self));

	self->proc = open("/proc", O_PATH | O_CLOEXEC);
	self->agent_namespace = openat(self->proc, "self/ns/mnt", O_RDONLY | O_CLOEXEC);
	errno = 0;
	if (mount_id_at("/") < 0)
		return failed("--keep-mounts needs Linux 5.8 or later");
	if (!mounts_enter(job, &self->kept, errors))
		return false;
	self->command_namespace = openat(self->proc, "self/ns/mnt", O_RDONLY | O_CLOEXEC);
	return mount_table_read(&self->start, self->proc);
}

void keep_leave(const struct job *job)
{
	if (job->keeper && !enter_namespace(job->keeper->agent_namespace))
		abort();
}

static struct outcome *outcome_of(const struct keeper *self, const struct mount_info *info)
{
	return &self->outcomes[info - self->end.mounts];
}

static bool was_kept(const struct keeper *self, const struct mount_info *original)
{
	for (size_t i = 0; i < self->kept.count; i++)
		if (self->kept.mounts[i].id == original->id)
			return true;
	return false;
}

static bool remains(const struct keeper *self, int original_id)
{
	for (size_t i = 0; i < self->end.count; i++)
		if (self->outcomes[i].original && self->outcomes[i].original->id == original_id)
			return true;
	return false;
}

/*
 * Ids cannot tell, since Linux reuses them. A kept mount whose parent has changed counts as new, so
 * that it follows its parent in the list.
 */
static const struct mount_info *find_original(const struct keeper *self,
					      const struct mount_info *info,
					      const struct mount_info *parents_original)
{
	for_each_mount(old, &self->start)
		if (mount_is_like(old, info) && !strcmp(old->options, info->options) &&
		    !remains(self, old->id) &&
		    (!was_kept(self, old) ||
		     (parents_original && parents_original->id == old->parent_id)))
			return old;
	return NULL;
}

static bool has_propagated(const struct keeper *self, const struct mount_info *info)
{
	for (size_t i = 0; i < ARRAY_SIZE(self->agents); i++)
		for_each_mount(agents, &self->agents[i])
			if (mount_is_like(agents, info))
				return true;
	return false;
}

/*
 * Unmounts all that is mounted on parent, in a private copy of the command's namespace, and so
 * reaches the mounts that others cover. Those that cover come first, since their paths are shorter.
 */
static bool take_children(struct keeper *self, const struct mount_info *parent)
{
	const unsigned flags =
		OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT;

	for_each_mount(child, &self->end) {
		struct outcome *outcome = outcome_of(self, child);

		if (child->parent_id != parent->id)
			continue;
		outcome->original = find_original(self, child, outcome_of(self, parent)->original);
		if (!take_children(self, child))
			return false;
		if (!outcome->original && !has_propagated(self, child)) {
			errno = 0;
			if (mount_id_at(child->at) != child->id ||
			    (outcome->tree = open_tree(AT_FDCWD, child->at, flags)) < 0)
				return failed("cannot reach the mount on %.200s to keep it",
					      child->at);
			self->new_mounts[self->nr_new++] = child;
		}
		umount2(child->at, MNT_DETACH | UMOUNT_NOFOLLOW);
	}
	return true;
}

/* Linux leaves these out of a namespace's copy. */
static bool has_no_mount_namespace(const struct keeper *self)
{
	struct mount_table table;

	if (!mount_table_read(&table, self->proc))
		return false;
	errno = 0;
	for_each_mount(each, &table)
		if (!strncmp(each->root, "mnt:[", strlen("mnt:[")))
			return failed("cannot keep the mount namespace on %.200s", each->at);
	return true;
}

/* The root sorts first. */
static bool take_mounts(struct keeper *self)
{
	if (!mount_table_read(&self->agents[0], self->proc) ||
	    !enter_namespace(self->command_namespace) || !has_no_mount_namespace(self))
		return false;
	if (unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_PRIVATE | MS_REC, NULL))
		return failed("cannot copy the mounts to keep them");

	int copy = openat(self->proc, "self/ns/mnt", O_RDONLY | O_CLOEXEC);
	bool ok = enter_namespace(self->agent_namespace) &&
		  mount_table_read(&self->agents[1], self->proc) && enter_namespace(copy) &&
		  mount_table_read(&self->end, self->proc);

	close(copy);
	if (!ok)
		return false;
	errno = 0;
	if (!self->end.count || !mount_is_like(self->end.mounts, self->start.mounts))
		return failed("cannot keep a mount on /");
	self->outcomes = zalloc(self->end.count * sizeof(*self->outcomes));
	self->new_mounts = zalloc(self->end.count * sizeof(void *));
	self->outcomes[0].original = self->start.mounts;
	return take_children(self, self->end.mounts);
}

/* Whether a mount that the command started with is its root or a share, or a part of one. */
static bool is_hosts(const struct keeper *self, const struct mount_info *old)
{
	return !was_kept(self, old) && !has_propagated(self, old) &&
	       (old == self->start.mounts || !strcmp(old->type, "virtiofs"));
}

/* For a bind mount of the root or a share: finds the path that the command had for its source. */
static bool describe(const struct keeper *self, const struct mount_info *info,
		     struct kept_mount *entry)
{
	const struct mount_info *origin = NULL;
	size_t size = 0;

	*entry = (struct kept_mount){ 0 };
	for_each_mount(old, &self->start) {
		if (!is_hosts(self, old))
			continue;
		entry->covers_share |= !strcmp(old->at, info->at);
		if (!strcmp(old->device, info->device) && path_below(info->root, old->root) &&
		    (!origin || strlen(old->root) > strlen(origin->root)))
			origin = old;
	}
	errno = 0;
	if (origin && strstr(info->root, "//deleted"))
		return failed("cannot keep the mount on %.200s, whose source is deleted", info->at);
	if (origin) {
		entry->flags = mount_flags(info);
		size = snprintf(entry->source, PATH_MAX, "%s%s", origin->at[1] ? origin->at : "",
				path_below(info->root, origin->root));
	}
	errno = ENAMETOOLONG;
	return (size < PATH_MAX && snprintf(entry->at, PATH_MAX, "%s", info->at) < PATH_MAX) ||
	       failed("cannot keep the mount on %.200s", info->at);
}

static bool update_list(const struct keeper *self, struct kept_list *list)
{
	struct kept_mount entry;
	bool ok = true;

	for (size_t i = self->nr_new; ok && i--;)
		ok = describe(self, self->new_mounts[i], &entry) &&
		     kept_list_add(list, &entry, outcome_of(self, self->new_mounts[i])->tree);
	for (size_t i = 0; i < self->kept.count; i++)
		if (!remains(self, self->kept.mounts[i].id))
			kept_list_remove(list, self->kept.mounts[i].number);
	return ok && kept_list_write(list);
}

bool keep_finish(const struct job *job)
{
	struct keeper *self = job->keeper;
	struct kept_list list = { .directory = -1 };

	if (!self)
		return true;

	bool ok = take_mounts(self);

	keep_leave(job);
	close(self->command_namespace);
	ok = ok && kept_list_open(&list, job, true) && update_list(self, &list);
	kept_list_close(&list);
	kept_list_release_unlisted(job);
	for (size_t i = 0; i < self->nr_new; i++)
		close(outcome_of(self, self->new_mounts[i])->tree);
	return ok;
}
