#include "vmm/job/share/nodes.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <search.h>
#include <sys/statfs.h>
#include <time.h>
#include <unistd.h>

#include "base/thread.h"

/* Moves on the host can make the names that we remember form a loop. */
#define MAX_DEPTH 2048
#define NS_PER_SECOND UINT64_C(1000000000)
/* Two ticks of the slowest kernel, or of a file system that has only whole seconds. */
#define FINE_TIME_NS (NS_PER_SECOND / 50)
#define COARSE_TIME_NS (2 * NS_PER_SECOND)

static uint64_t nanoseconds(struct timespec time)
{
	return time.tv_sec * NS_PER_SECOND + time.tv_nsec;
}

struct version version_of(const struct stat *status)
{
	uint64_t ctime_ns = nanoseconds(status->st_ctim);
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	if (excess(nanoseconds(now), ctime_ns) <
	    (status->st_ctim.tv_nsec ? FINE_TIME_NS : COARSE_TIME_NS))
		ctime_ns = 0;
	return (struct version){ .file = { status->st_dev, status->st_ino },
				 .size = status->st_size,
				 .mtime_ns = nanoseconds(status->st_mtim),
				 .ctime_ns = ctime_ns,
				 .mode = status->st_mode,
				 .uid = status->st_uid,
				 .gid = status->st_gid };
}

static int compare_files(const void *a, const void *b)
{
	const struct node *first = a, *second = b;

	return memcmp(&first->file, &second->file, sizeof(first->file));
}

static int compare_names(const void *a, const void *b)
{
	const struct node *first = a, *second = b;

	if (first->parent != second->parent)
		return (uintptr_t)first->parent < (uintptr_t)second->parent ? -1 : 1;
	return strcmp(first->name, second->name);
}

static comparison_fn_t comparison(const struct nodes *nodes)
{
	return nodes->share->is_root ? compare_names : compare_files;
}

static struct node *add_node(struct nodes *nodes, struct node *parent, const char *name,
			     const struct stat *status)
{
	struct node *node = zalloc(sizeof(*node));

	while (nodes->first_free < nodes->size && nodes->table[nodes->first_free])
		nodes->first_free++;
	if (nodes->first_free == nodes->size) {
		nodes->table = must(
			reallocarray(nodes->table, 2 * nodes->size + 1, sizeof(struct node *)));
		memset(nodes->table + nodes->size, 0, (nodes->size + 1) * sizeof(struct node *));
		nodes->size = 2 * nodes->size + 1;
	}
	*node = (struct node){ .file = { status->st_dev, status->st_ino },
			       .number = nodes->first_free,
			       .generation = nodes->nr_made++,
			       .type = status->st_mode & S_IFMT,
			       .fd = -1,
			       .parent = parent,
			       .name = must(strdup(name)),
			       .version = version_of(status),
			       .is_listed = true };
	if (parent)
		parent->nr_children++;
	nodes->table[node->number] = node;
	must(tsearch(node, &nodes->index, comparison(nodes)));
	return node;
}

void node_unlist(struct nodes *nodes, struct node *node)
{
	if (node->is_listed)
		tdelete(node, &nodes->index, comparison(nodes));
	node->is_listed = node->has_owner = node->is_kept = false;
}

static struct node_lru *lru_of(struct nodes *nodes, const struct node *node)
{
	return node->type == S_IFDIR ? &nodes->directories : &nodes->files;
}

void node_close(struct nodes *nodes, struct node *node)
{
	if (node->fd >= 0 && node->number) {
		TAILQ_REMOVE(&lru_of(nodes, node)->list, node, lru);
		lru_of(nodes, node)->count--;
	}
	close_and_clear(&node->fd);
}

void node_set_fd(struct nodes *nodes, struct node *node, int fd, const struct stat *status)
{
	node_close(nodes, node);
	node->fd = fd;
	if (!is_file(node->file, status)) {
		assert(nodes->share->is_root);
		node->file = (struct file_id){ status->st_dev, status->st_ino };
		node->cached_ctime_ns = 0;
	}
	if (node->number) {
		TAILQ_INSERT_TAIL(&lru_of(nodes, node)->list, node, lru);
		lru_of(nodes, node)->count++;
	}
}

static void free_node(struct nodes *nodes, struct node *node)
{
	node_unlist(nodes, node);
	node_close(nodes, node);
	nodes->table[node->number] = NULL;
	nodes->first_free = MIN(nodes->first_free, node->number);
	free(node->name);
	free(node);
}

struct node *nodes_init(struct nodes *nodes, const struct share *share, struct tree *tree, int top,
			const struct stat *status)
{
	*nodes = (struct nodes){ .share = share, .tree = tree };
	TAILQ_INIT(&nodes->files.list);
	TAILQ_INIT(&nodes->directories.list);

	struct node *node = add_node(nodes, NULL, "", status);

	node->fd = top;
	return node;
}

void nodes_clear(struct nodes *nodes)
{
	for (uint64_t number = 0; number < nodes->size; number++)
		if (nodes->table[number])
			free_node(nodes, nodes->table[number]);
	free(nodes->table);
}

static unsigned count_fds(const struct nodes *nodes)
{
	return nodes->files.count + nodes->directories.count;
}

static void trim(struct nodes *nodes, struct node_lru *lru, unsigned max_fds, unsigned min_count)
{
	for (struct node *node = TAILQ_FIRST(&lru->list), *next;
	     node && count_fds(nodes) > max_fds && lru->count > min_count; node = next) {
		next = TAILQ_NEXT(node, lru);
		if (!node->nr_open)
			node_close(nodes, node);
	}
}

/* Directories get half: only its descriptor finds a working directory that the host has renamed. */
unsigned nodes_trim(struct nodes *nodes, unsigned max_fds)
{
	trim(nodes, &nodes->directories, max_fds, max_fds / 2);
	trim(nodes, &nodes->files, max_fds, 0);
	trim(nodes, &nodes->directories, max_fds, 0);
	return count_fds(nodes);
}

void nodes_walk(struct nodes *nodes, void (*visit)(void *context, struct node *node), void *context)
{
	uint64_t walk = ++nodes->nr_walks;

	for (uint64_t number = 0; number < nodes->size; number++) {
		while (nodes->table[number] && nodes->table[number]->walk != walk) {
			struct node *node = nodes->table[number];

			for (unsigned depth = 0;
			     depth < MAX_DEPTH && node->parent && node->parent->walk != walk;
			     depth++)
				node = node->parent;
			node->walk = walk;
			visit(context, node);
		}
	}
}

struct node *nodes_at(const struct nodes *nodes, uint64_t number)
{
	return number < nodes->size ? nodes->table[number] : NULL;
}

static struct node *find(const struct nodes *nodes, const struct node *key, comparison_fn_t compare)
{
	struct node **found = compare == comparison(nodes) ? tfind(key, &nodes->index, compare) : 0;

	return found ? *found : NULL;
}

struct node *nodes_find(const struct nodes *nodes, const struct stat *status)
{
	return find(nodes, &(struct node){ .file = { status->st_dev, status->st_ino } },
		    compare_files);
}

struct node *nodes_find_name(const struct nodes *nodes, struct node *parent, const char *name)
{
	return find(nodes, &(struct node){ .parent = parent, .name = (char *)name }, compare_names);
}

void node_release(struct nodes *nodes, struct node *node)
{
	while (node->parent && !node->nr_lookups && !node->nr_children && !node->nr_open &&
	       !node->is_kept) {
		struct node *parent = node->parent;
		struct stat status;

		if (node->has_owner && !fstat(node_fd(nodes, node), &status) && status.st_nlink) {
			node_close(nodes, node);
			return;
		}
		free_node(nodes, node);
		node = parent;
		node->nr_children--;
	}
}

void node_set_name(struct nodes *nodes, struct node *node, struct node *parent, const char *name)
{
	struct node *former = node->parent;

	/* A bind mount can show the top, or any directory, within itself. */
	if (!node->number || node == parent || (former == parent && !strcmp(node->name, name)))
		return;
	free(node->name);
	node->name = must(strdup(name));
	node->parent = parent;
	parent->nr_children++;
	former->nr_children--;
	node_release(nodes, former);
}

/* Wherever these are mounted, they lead to the memory of the pool and of the host. */
static bool is_kernel_mount(int fd)
{
	struct statfs file_system;

	return fstatfs(fd, &file_system) || file_system.f_type == PROC_SUPER_MAGIC ||
	       file_system.f_type == SYSFS_MAGIC;
}

static int open_entry(const struct nodes *nodes, const struct node *parent, const char *name,
		      struct stat *status)
{
	const struct share *share = nodes->share;

	if (share->is_root && !parent->number && tree_is_system_directory(name))
		return -ENOENT;

	int fd = openat(parent->fd, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);

	/* The guest's root may make files in a directory that the client cannot search. */
	if (fd < 0)
		return errno == EACCES && share->is_root ? -ENOENT : negative_errno();
	if (!fstat(fd, status) && !is_file(share->hidden, status) &&
	    !(status->st_dev != parent->file.device && S_ISDIR(status->st_mode) &&
	      is_kernel_mount(fd)))
		return fd;
	close(fd);
	return -ENOENT;
}

int nodes_open(struct nodes *nodes, struct node *parent, const char *name, struct stat *status)
{
	int fd = node_fd(nodes, parent);

	return fd < 0 ? fd : open_entry(nodes, parent, name, status);
}

struct node *nodes_look_up(struct nodes *nodes, struct node *parent, const char *name, int fd,
			   const struct stat *status, bool is_new)
{
	bool is_root = nodes->share->is_root;
	struct node *node =
		is_root ? nodes_find_name(nodes, parent, name) : nodes_find(nodes, status);

	/* In a share, this happens when the host has given a deleted inode's number to another. */
	if (node && (node->type != (status->st_mode & S_IFMT) || (is_new && node->fd < 0) ||
		     (node->type != S_IFDIR && !is_file(node->file, status)))) {
		node_unlist(nodes, node);
		node = NULL;
	}
	if (!node)
		node = add_node(nodes, parent, name, status);
	node->nr_lookups++;
	node->is_gone = false;
	node_set_name(nodes, node, parent, name);
	/* The same directory, bound elsewhere, may have other mounts within it. */
	if (node->fd >= 0 && is_file(node->file, status))
		close(fd);
	else
		node_set_fd(nodes, node, fd, status);
	return node;
}

static int find_again(struct nodes *nodes, struct node *node, unsigned depth)
{
	int lost = nodes->follows_names ? -ENOENT : -ESTALE;
	struct stat status = { 0 };

	if (!node->number) {
		int top = node->fd >= 0 ? node->fd : tree_open(nodes->tree);

		node->fd = MAX(top, -1);
		return top;
	}
	if (node->fd >= 0) {
		TAILQ_REMOVE(&lru_of(nodes, node)->list, node, lru);
		TAILQ_INSERT_TAIL(&lru_of(nodes, node)->list, node, lru);
		return node->fd;
	}
	if (depth == MAX_DEPTH || !node->is_listed || node->is_gone)
		return lost;

	int fd = find_again(nodes, node->parent, depth + 1);

	if (fd >= 0)
		fd = open_entry(nodes, node->parent, node->name, &status);
	if (fd < 0)
		return fd == -ENOENT ? lost : fd;
	if (node->type != (status.st_mode & S_IFMT) ||
	    !(nodes->follows_names || is_file(node->file, &status))) {
		close(fd);
		return lost;
	}
	node_set_fd(nodes, node, fd, &status);
	return fd;
}

int node_fd(struct nodes *nodes, struct node *node)
{
	return find_again(nodes, node, 0);
}

int node_status(struct nodes *nodes, struct node *node, struct stat *status)
{
	const struct version *last = &node->version;
	int fd = node_fd(nodes, node);

	if (fd == -ENOENT && nodes->follows_names)
		*status = (struct stat){ .st_dev = last->file.device,
					 .st_ino = last->file.inode,
					 .st_size = (off_t)last->size,
					 .st_mode = last->mode,
					 .st_uid = last->uid,
					 .st_gid = last->gid };
	else if (fd < 0 || fstat(fd, status))
		return fd < 0 ? fd : negative_errno();
	if (node->is_gone)
		status->st_nlink = 0;
	return 0;
}
