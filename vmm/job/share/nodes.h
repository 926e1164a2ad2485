/*
 * The file server's table of the files that a guest knows. A node has an O_PATH descriptor while
 * it is open or was used lately. Without one, the file is found again by the node's name.
 *
 * In a share, a node stands for an inode of the host. If its name has come to lead elsewhere, the
 * answer is ESTALE, and the guest looks it up anew.
 *
 * In a root, a node stands for a name, because the guest's overlay never recovers from a name that
 * gets another node. Only revalidate.c, with the agent's help, ends a node that the guest knows.
 */
#ifndef VMM_JOB_SHARE_NODES_H
#define VMM_JOB_SHARE_NODES_H

#include <sys/queue.h>
#include <sys/stat.h>

#include "vmm/job/share/config.h"
#include "vmm/job/tree.h"

/* Enough of a file's status to tell that it has changed. */
struct version {
	struct file_id file;
	uint64_t size, mtime_ns;
	uint64_t ctime_ns; /* 0 if it was so recent that another change could get the same time */
	mode_t mode;
	uid_t uid;
	gid_t gid;
};

struct node {
	struct file_id file;
	uint64_t number, generation;
	mode_t type;
	int fd;
	TAILQ_ENTRY(node) lru; /* while it has a descriptor, unless it is the top */
	struct node *parent;   /* NULL for the top */
	char *name;

	/* A node lasts while any of these is not 0. */
	uint64_t nr_lookups;
	unsigned nr_children, nr_open;
	/*
	 * In a share, it is the top of a file system to sync. In a root, the guest's overlay has a
	 * copy of this directory, which must follow the host.
	 */
	bool is_kept;

	struct version version; /* in a root: the oldest that the guest's overlay may have */
	struct version told;    /* what the guest last got, and when */
	uint64_t told_ms;
	uint64_t cached_ctime_ns; /* in a root: that of the pages which the guest has */
	uint64_t walk;            /* the last nodes_walk() that has visited it */
	bool has_owner;           /* one that the host would not record */
	uid_t uid;
	gid_t gid;
	bool read_only;
	bool is_listed; /* a lookup can find it */
	bool is_gone;   /* in a root: the guest has been told that the name no longer leads here */
};

struct node_lru {
	TAILQ_HEAD(, node) list;
	unsigned count;
};

struct nodes {
	const struct share *share;
	struct tree *tree;
	bool follows_names;  /* a root whose agent asks for changes, which version 1 does not */
	void *index;         /* of those that are listed */
	struct node **table; /* by number */
	uint64_t size, first_free, nr_made, nr_walks;
	struct node_lru files, directories;
};

struct version version_of(const struct stat *status);

/* Takes over top, which becomes node 0 and stays. */
struct node *nodes_init(struct nodes *nodes, const struct share *share, struct tree *tree, int top,
			const struct stat *status);
void nodes_clear(struct nodes *nodes);
/*
 * Closes the descriptors that exceed max_fds, except the top's and those of open files, and returns
 * how many are left. Call it between requests, so that a descriptor lasts for a whole one.
 */
unsigned nodes_trim(struct nodes *nodes, unsigned max_fds);
/* Visits every node, and a parent before its children. */
void nodes_walk(struct nodes *nodes, void (*visit)(void *context, struct node *node),
		void *context);

/* These return NULL if there is none. The second is for a share, and the third for a root. */
struct node *nodes_at(const struct nodes *nodes, uint64_t number);
struct node *nodes_find(const struct nodes *nodes, const struct stat *status);
struct node *nodes_find_name(const struct nodes *nodes, struct node *parent, const char *name);
/* Returns a new descriptor for what the name leads to now, if the guest may see that. */
int nodes_open(struct nodes *nodes, struct node *parent, const char *name, struct stat *status);
/* Counts a lookup of such a file, and takes over fd. is_new: it has just been created. */
struct node *nodes_look_up(struct nodes *nodes, struct node *parent, const char *name, int fd,
			   const struct stat *status, bool is_new);

/* Returns the node's descriptor, or a negative errno if its file cannot be found again. */
int node_fd(struct nodes *nodes, struct node *node);
/* Takes over fd, which is for the file that has this status. */
void node_set_fd(struct nodes *nodes, struct node *node, int fd, const struct stat *status);
void node_close(struct nodes *nodes, struct node *node);
/* In a root, a file that has gone has its last status, with no links. */
int node_status(struct nodes *nodes, struct node *node, struct stat *status);
void node_set_name(struct nodes *nodes, struct node *node, struct node *parent, const char *name);
/* From now on a lookup makes another node. */
void node_unlist(struct nodes *nodes, struct node *node);
/* Call this after one of the node's counts has dropped. */
void node_release(struct nodes *nodes, struct node *node);

static inline bool is_file(struct file_id id, const struct stat *status)
{
	return id.device == status->st_dev && id.inode == status->st_ino;
}

#endif
