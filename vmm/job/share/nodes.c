#include "vmm/job/share/nodes.h"

#include <fcntl.h>
#include <search.h>
#include <unistd.h>

/* Moves on the host can make the names that we remember form a loop. */
#define MAX_DEPTH 1024

static int compare(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct file_id));
}

static struct node *add_node(struct nodes *nodes, const struct stat *status)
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
			       .is_listed = true };
	nodes->table[node->number] = node;
	must(tsearch(node, &nodes->tree, compare));
	return node;
}

static void unlist(struct nodes *nodes, struct node *node)
{
	if (node->is_listed)
		tdelete(node, &nodes->tree, compare);
	node->is_listed = node->has_owner = false;
}

static void close_node(struct nodes *nodes, struct node *node)
{
	if (node->fd < 0)
		return;
	close(node->fd);
	node->fd = -1;
	nodes->nr_fds--;
}

static void free_node(struct nodes *nodes, struct node *node)
{
	unlist(nodes, node);
	close_node(nodes, node);
	nodes->table[node->number] = NULL;
	nodes->first_free = MIN(nodes->first_free, node->number);
	free(node->name);
	free(node);
}

struct node *nodes_init(struct nodes *nodes, int top, const struct stat *status)
{
	struct node *node = add_node(nodes, status);

	node->fd = top;
	nodes->nr_fds = 1;
	return node;
}

void nodes_clear(struct nodes *nodes)
{
	for (uint64_t number = 0; number < nodes->size; number++)
		if (nodes->table[number])
			free_node(nodes, nodes->table[number]);
	free(nodes->table);
}

void nodes_trim(struct nodes *nodes)
{
	for (uint64_t step = 0; nodes->nr_fds > nodes->max_fds && step < 2 * nodes->size; step++) {
		struct node *node = nodes->table[nodes->clock_hand++ % nodes->size];

		if (!node || !node->parent || node->nr_open)
			continue;
		if (!node->was_used)
			close_node(nodes, node);
		node->was_used = false;
	}
}

struct node *nodes_at(const struct nodes *nodes, uint64_t number)
{
	return number < nodes->size ? nodes->table[number] : NULL;
}

struct node *nodes_find(const struct nodes *nodes, const struct stat *status)
{
	struct node **found =
		tfind(&(struct file_id){ status->st_dev, status->st_ino }, &nodes->tree, compare);

	return found ? *found : NULL;
}

void node_release(struct nodes *nodes, struct node *node)
{
	while (node->parent && !node->nr_lookups && !node->nr_children && !node->nr_open) {
		struct node *parent = node->parent;
		struct stat status;

		if (node->has_owner && !fstat(node_fd(nodes, node), &status) && status.st_nlink) {
			close_node(nodes, node);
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
	if (former) {
		former->nr_children--;
		node_release(nodes, former);
	}
}

struct node *nodes_look_up(struct nodes *nodes, struct node *parent, const char *name,
			   const struct stat *status, bool is_new)
{
	struct node *node = nodes_find(nodes, status);

	/* The host has given the number of a deleted inode to this one. */
	if (node && node->fd < 0 && (is_new || node->type != (status->st_mode & S_IFMT))) {
		unlist(nodes, node);
		node = NULL;
	}
	if (!node)
		node = add_node(nodes, status);
	node->nr_lookups++;
	node_set_name(nodes, node, parent, name);
	return node;
}

static int find_again(struct nodes *nodes, struct node *node, unsigned depth)
{
	struct stat status;

	node->was_used = true;
	if (node->fd >= 0)
		return node->fd;
	if (depth == MAX_DEPTH || !node->is_listed)
		return -ESTALE;

	int parent = find_again(nodes, node->parent, depth + 1);

	if (parent < 0)
		return parent;

	int fd = openat(parent, node->name, O_PATH | O_NOFOLLOW | O_CLOEXEC);

	if (fd < 0)
		return errno == ENOENT ? -ESTALE : negative_errno();
	if (fstat(fd, &status) || nodes_find(nodes, &status) != node ||
	    node->type != (status.st_mode & S_IFMT)) {
		close(fd);
		return -ESTALE;
	}
	nodes->nr_fds++;
	return node->fd = fd;
}

int node_fd(struct nodes *nodes, struct node *node)
{
	return find_again(nodes, node, 0);
}
