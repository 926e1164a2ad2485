/* Taking requests, and keeping from libfuse those that it would trust too far. */
#include "vmm/job/share/server.h"

#include <linux/fuse.h>
#include <linux/magic.h>
#include <sys/statfs.h>
#include <unistd.h>

/* Zeros after a request: enough for any of its structures, and to end its names. */
#define PADDING_BYTES 256

static const uint64_t served_opcodes =
	BIT(FUSE_LOOKUP) | BIT(FUSE_FORGET) | BIT(FUSE_GETATTR) | BIT(FUSE_SETATTR) |
	BIT(FUSE_READLINK) | BIT(FUSE_SYMLINK) | BIT(FUSE_MKNOD) | BIT(FUSE_MKDIR) |
	BIT(FUSE_UNLINK) | BIT(FUSE_RMDIR) | BIT(FUSE_RENAME) | BIT(FUSE_RENAME2) | BIT(FUSE_LINK) |
	BIT(FUSE_OPEN) | BIT(FUSE_CREATE) | BIT(FUSE_READ) | BIT(FUSE_WRITE) | BIT(FUSE_RELEASE) |
	BIT(FUSE_FSYNC) | BIT(FUSE_FALLOCATE) | BIT(FUSE_LSEEK) | BIT(FUSE_STATFS) |
	BIT(FUSE_SETXATTR) | BIT(FUSE_GETXATTR) | BIT(FUSE_LISTXATTR) | BIT(FUSE_REMOVEXATTR) |
	BIT(FUSE_OPENDIR) | BIT(FUSE_READDIR) | BIT(FUSE_READDIRPLUS) | BIT(FUSE_RELEASEDIR) |
	BIT(FUSE_FSYNCDIR) | BIT(FUSE_FLUSH);

struct fd_path format_fd(int fd)
{
	struct fd_path path;

	snprintf(path.text, sizeof(path.text), "%d", fd);
	return path;
}

void reply_status(fuse_req_t request, int ret)
{
	fuse_reply_err(request, ret < 0 ? -ret : 0);
}

int server_node(struct server *server, fuse_ino_t id, enum intent intent, struct node **node)
{
	*node = nodes_at(&server->nodes, id ^ (uint64_t)server->share->id << FS_SERVER_SHIFT);
	if (!*node)
		return -ESTALE;
	return intent == TO_CHANGE && (*node)->read_only ? -EROFS : node_fd(&server->nodes, *node);
}

bool server_has_data(const struct server *server, const char *data, size_t size)
{
	return data <= server->request_end && size <= (size_t)(server->request_end - data);
}

/* Nobody waits for the reply to a request whose number is 0. */
static ssize_t send_reply(int fd, struct iovec *parts, int count, void *context)
{
	const struct fuse_out_header *header = parts[0].iov_base;

	(void)context;
	return header->unique ? writev(fd, parts, count) : header->len;
}

static ssize_t receive_request(int fd, void *buffer, size_t size, void *context)
{
	(void)context;
	return read(fd, buffer, size);
}

static void process(struct server *server, void *request, size_t size)
{
	fuse_session_process_buf(server->session,
				 &(struct fuse_buf){ .size = size, .mem = request });
}

/* The device has answered the guest's own INIT, perhaps long ago. */
static void start_session(struct server *server)
{
	static const struct fuse_custom_io io = { .writev = send_reply, .read = receive_request };
	struct fuse_args arguments = FUSE_ARGS_INIT(1, (char *[]){ "buddyvm" });
	struct fuse_lowlevel_ops ops = { 0 };
	struct {
		struct fuse_in_header header;
		struct fuse_init_in init;
	} request = { { .len = sizeof(request), .opcode = FUSE_INIT },
		      { .major = FUSE_KERNEL_VERSION, .minor = FS_FUSE_MINOR } };

	names_add_operations(&ops);
	files_add_operations(&ops);
	attributes_add_operations(&ops);
	server->session = must(fuse_session_new(&arguments, &ops, sizeof(ops), server));
	fuse_opt_free_args(&arguments);
	if (fuse_session_custom_io(server->session, &io, server->socket))
		abort();
	process(server, &request, sizeof(request));
}

int server_open(struct server *server, int top, struct error *error)
{
	struct statfs file_system;
	struct stat status;

	if (fstat(top, &status) || fstatfs(top, &file_system))
		return fail_errno(error, "cannot share %s", server->share->path);
	if (file_system.f_type == PROC_SUPER_MAGIC || file_system.f_type == SYSFS_MAGIC)
		return fail(error, EPERM, "cannot share %s, which is the host kernel's own",
			    server->share->path);
	nodes_init(&server->nodes, top, &status)->read_only = server->share->read_only;
	server->request = must(malloc(FS_MAX_MESSAGE_BYTES + PADDING_BYTES));
	server->reply = must(malloc(FS_MAX_DATA_BYTES));
	start_session(server);
	return 0;
}

void server_close(struct server *server)
{
	for (size_t fd = 0; fd < server->max_open_files; fd++)
		if (server->open_files[fd])
			close((int)fd);
	free(server->open_files);
	nodes_clear(&server->nodes);
	fuse_session_destroy(server->session);
	free(server->request);
	free(server->reply);
}

bool server_serve(struct server *server)
{
	struct fuse_in_header *header = (void *)server->request;
	ssize_t size = receive_request(server->socket, header, FS_MAX_MESSAGE_BYTES, server);

	if (size < (ssize_t)sizeof(*header))
		return false;
	header->len = size;
	server->request_end = server->request + size;
	memset(server->request_end, 0, PADDING_BYTES);
	nodes_trim(&server->nodes);
	if (header->opcode < 64 && (served_opcodes & BIT(header->opcode))) {
		process(server, header, size);
	} else {
		struct fuse_out_header reply = { sizeof(reply),
						 header->opcode == FUSE_IOCTL ? -ENOTTY : -ENOSYS,
						 header->unique };

		send_reply(server->socket, &(struct iovec){ &reply, sizeof(reply) }, 1, server);
	}
	return !server->is_released;
}
