/*
 * The file server, without its confinement, so that its own checks are what is tested. The input is
 * flags:1, and requests that are each opcode:1 node:1 length:1 and arguments, or single bytes for
 * what the host does meanwhile. Nothing outside the
 * share may be reached, and nothing that is read-only may change.
 */
#include <dirent.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/fuzz/fixture.h"
#include "vmm/job/share/server.h"

#define MAX_REQUESTS 64
#define FIRST_HOST_ACTION 248
#define SERVER_ID 256
/* The first open file has this number, whatever the fuzzer itself has open. */
#define FIRST_FD 100

enum {
	FLAG_READ_ONLY = 1,
	FLAG_FEW_FDS = 2,
	FLAG_ROOT = 4, /* which must be read-only */
};

static const char *const guarded[] = { ".",     "secret",    "share/fence", "share/fence/file",
				       "share", "share/file" };
/* The last two only if all of the share is read-only. */
#define NR_ALWAYS_GUARDED 4

static void put_file(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_EXCL, 0644);

	assert(fd >= 0 && !write_at(fd, text, strlen(text), 0));
	close(fd);
}

static void lay_out(void)
{
	if (mkdir("share", 0755) || mkdir("share/host", 0755) || mkdir("share/fence", 0755) ||
	    symlink("..", "share/up") || symlink("../secret", "share/link") ||
	    mkfifo("share/fifo", 0644))
		abort();
	put_file("secret", "data");
	put_file("share/file", "data");
	put_file("share/fence/file", "data");
}

static void remove_tree(int parent, const char *name)
{
	if (!unlinkat(parent, name, 0))
		return;
	fchmodat(parent, name, 0700, 0);

	DIR *directory = must(fdopendir(openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW)));

	for (const struct dirent *entry; (entry = readdir(directory));)
		if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
			remove_tree(dirfd(directory), entry->d_name);
	closedir(directory);
	unlinkat(parent, name, AT_REMOVEDIR);
}

/* A node in the arguments of LINK and RENAME gets its prefix too, and an open file is made real. */
static void send_request(int socket, struct input *input, int first_fd)
{
	const uint64_t prefix = (uint64_t)SERVER_ID << FS_SERVER_SHIFT;
	struct {
		struct fuse_in_header header;
		uint64_t arguments[UINT8_MAX / sizeof(uint64_t) + 1];
	} request = { .header = { .opcode = take(input, 1), .unique = 1 } };
	uint64_t node = take(input, 1), *first = request.arguments;
	struct input arguments = take_bytes(input, take(input, 1));
	uint32_t opcode = request.header.opcode;

	request.header.nodeid = node == UINT8_MAX ? FUSE_ROOT_ID : prefix | node;
	memcpy(request.arguments, arguments.bytes, arguments.size);
	if (opcode == FUSE_LINK || opcode == FUSE_RENAME || opcode == FUSE_RENAME2)
		*first ^= prefix;
	else if (*first - FIRST_FD < MAX_REQUESTS)
		*first += first_fd - FIRST_FD;
	/* It could fill the disk. */
	if (opcode == FUSE_FALLOCATE)
		request.arguments[2] %= MIB;
	send(socket, &request, sizeof(request.header) + arguments.size, 0);
}

/* The host changes its mounts, or a directory that has no guarded file. */
static void act_as_host(struct server *server, unsigned action)
{
	char path[64], other[64];

	snprintf(path, sizeof(path), "%s/host/entry", server->tree.path);
	snprintf(other, sizeof(other), "%s/host/other", server->tree.path);
	if (action == 0)
		revalidate_mounts(server);
	else if (action == 1)
		rename(path, other);
	else if (action == 2)
		rename(other, path);
	else if (action == 3)
		remove(path);
	else if (action == 4)
		mkdir(path, 0755);
	else if (action == 5)
		mknod(path, S_IFREG | 0644, 0);
	else
		(void)!symlink("../../secret", path);
}

static void converse(struct server *server, int socket, struct input *input)
{
	static char reply[FS_MAX_MESSAGE_BYTES];
	int first_fd = dup(socket);

	close(first_fd);
	for (int count = 0; count < MAX_REQUESTS && input->size; count++) {
		/* Only in a read-only share, where the guest cannot have moved that directory. */
		if (*input->bytes >= FIRST_HOST_ACTION && server->share->read_only) {
			act_as_host(server, take(input, 1) - FIRST_HOST_ACTION);
			continue;
		}
		send_request(socket, input, first_fd);
		if (!server_serve(server))
			break;
		for (ssize_t size; (size = recv(socket, reply, sizeof(reply), MSG_DONTWAIT)) > 0;)
			assert(size == ((struct fuse_out_header *)reply)->len);
	}
}

static void serve(int scratch, unsigned flags, const struct stat *before, struct input *input)
{
	char path[32];
	struct share share = {
		.path = "share",
		.read_only = flags & FLAG_READ_ONLY,
		.is_root = (flags & FLAG_READ_ONLY) && (flags & FLAG_ROOT),
		.submounts = &(struct submount){ { before[2].st_dev, before[2].st_ino }, true },
		.nr_submounts = 1,
		.id = SERVER_ID
	};
	struct server server = {
		.share = &share,
		.tree = { path, 0, { before[4].st_dev, before[4].st_ino }, -1, NULL, NULL },
		.max_fds = flags & FLAG_FEW_FDS ? 3 : 99
	};
	struct error error;
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) || chdir("/proc/self/fd"))
		abort();
	snprintf(path, sizeof(path), "%d/share", scratch);
	server.socket = ends[0];
	expect_success(server_open(&server, openat(scratch, "share", O_PATH), &error), &error);
	converse(&server, ends[1], input);
	for (uint64_t number = 0; number < server.nodes.size; number++) {
		const struct node *node = nodes_at(&server.nodes, number);

		assert(!node ||
		       (!is_file(node->file, &before[0]) && !is_file(node->file, &before[1])));
	}
	server_close(&server);
	close(ends[1]);
}

void fuzz(struct input *input)
{
	char path[] = "/dev/shm/buddyvm-fuzz-XXXXXX";
	int home = open(".", O_PATH), scratch = open(must(mkdtemp(path)), O_PATH);
	struct stat before[ARRAY_SIZE(guarded)], after;
	unsigned flags = take(input, 1);

	if (fchdir(scratch))
		abort();
	lay_out();
	for (size_t i = 0; i < ARRAY_SIZE(guarded); i++) {
		/* So that any change shows, however soon it comes. */
		utimensat(scratch, guarded[i], (struct timespec[2]){ 0 }, 0);
		stat(guarded[i], &before[i]);
	}
	serve(scratch, flags, before, input);
	if (!(flags & FLAG_READ_ONLY))
		fchmodat(scratch, "share", 0700, 0);
	for (size_t i = 0; i < (flags & FLAG_READ_ONLY ? ARRAY_SIZE(guarded) : NR_ALWAYS_GUARDED);
	     i++)
		assert(!fstatat(scratch, guarded[i], &after, 0) && !after.st_mtime &&
		       after.st_mode == before[i].st_mode && after.st_nlink == before[i].st_nlink &&
		       after.st_size == before[i].st_size);
	if (fchdir(home))
		abort();
	remove_tree(AT_FDCWD, path);
	close(scratch);
	close(home);
}
