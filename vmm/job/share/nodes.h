/*
 * The file server's table of the files that a guest knows. A node stands for an inode of the host,
 * and has an O_PATH descriptor while it is open or was used lately. Without one, the file is found
 * again by the name under which it was last seen. If that leads elsewhere the answer is ESTALE, and
 * the guest looks it up anew.
 */
#ifndef VMM_JOB_SHARE_NODES_H
#define VMM_JOB_SHARE_NODES_H

#include <sys/stat.h>

#include "base/file.h"

struct node {
	struct file_id file; /* first, since the tree compares these */
	uint64_t number, generation;
	mode_t type;
	int fd;
	struct node *parent; /* NULL for the top */
	char *name;
	/* A node lasts while any of these is not 0. */
	uint64_t nr_lookups;
	unsigned nr_children, nr_open;
	bool has_owner; /* one that the host would not record */
	uid_t uid;
	gid_t gid;
	bool read_only, is_listed, was_used;
};

struct nodes {
	void *tree;
	struct node **table; /* by number */
	uint64_t size, first_free, nr_made, clock_hand;
	unsigned nr_fds, max_fds;
};

/* Takes over top, which becomes node 0 and stays. */
struct node *nodes_init(struct nodes *nodes, int top, const struct stat *status);
void nodes_clear(struct nodes *nodes);
/*
 * Closes the descriptors that exceed max_fds. Call it between requests, so that a descriptor lasts
 * for a whole one.
 */
void nodes_trim(struct nodes *nodes);

/* NULL if there is none. */
struct node *nodes_at(const struct nodes *nodes, uint64_t number);
struct node *nodes_find(const struct nodes *nodes, const struct stat *status);
/* Counts a lookup of the file that has this status and name. is_new: it has just been created. */
struct node *nodes_look_up(struct nodes *nodes, struct node *parent, const char *name,
			   const struct stat *status, bool is_new);
void node_set_name(struct nodes *nodes, struct node *node, struct node *parent, const char *name);
/* Returns the node's descriptor, or a negative errno if its file cannot be found again. */
int node_fd(struct nodes *nodes, struct node *node);
/* Call this after one of the node's counts has dropped. */
void node_release(struct nodes *nodes, struct node *node);

#endif
