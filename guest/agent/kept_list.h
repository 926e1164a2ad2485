/*
 * The mounts that commands with --keep-mounts have left to the later commands of their root.
 *
 *	/changes/NAME/mounts		locked to read or change what is in it
 *	/changes/NAME/mounts/list	a struct kept_list's last_number and mounts
 *	/changes/NAME/mounts/NUMBER	where the agent has one of them mounted
 *
 * They are kept by path, since a later command has other shares, and a clone another overlay.
 */
#ifndef GUEST_AGENT_KEPT_LIST_H
#define GUEST_AGENT_KEPT_LIST_H

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct job;

struct kept_mount {
	uint64_t number; /* never used again */
	char at[PATH_MAX];
	bool covers_share; /* it was mounted on top of a share at the same path */
	/* A bind mount of the root or a share is not held, but made again for each command: */
	char source[PATH_MAX];
	unsigned long flags;
	int id; /* after kept_list_mount(): the mount's, in this namespace; -1 if it was dropped */
};

struct kept_list {
	int directory; /* -1 if nothing has ever been kept */
	uint64_t last_number;
	struct kept_mount *mounts; /* in the order of mounting */
	size_t count;
};

/* Locks and reads the list, in the agent's namespace. Close it even if that fails. */
bool kept_list_open(struct kept_list *list, const struct job *job, bool to_change);
/* Unlocks the list. Its mounts can still be read. */
void kept_list_close(struct kept_list *list);
/*
 * In a command's root, after its shares. If one cannot be mounted, a command that keeps mounts goes
 * on without it, and says so on errors. Any other fails.
 */
bool kept_list_mount(struct kept_list *list, const struct job *job, int errors);
/* tree is a detached mount to hold, unless the entry has a source. */
bool kept_list_add(struct kept_list *list, const struct kept_mount *entry, int tree);
void kept_list_remove(struct kept_list *list, uint64_t number);
/* Changes count only once they are written. Written or not, release what they have left over. */
bool kept_list_write(struct kept_list *list);
void kept_list_release_unlisted(const struct job *job);

#endif
