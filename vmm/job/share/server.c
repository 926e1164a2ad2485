/* Taking requests, and keeping from libfuse those that it would trust too far. */
#include "vmm/job/share/server.h"

#include <linux/fuse.h>
#include <linux/magic.h>
#include <sys/statfs.h>
#include <unistd.h>

/* Zeros after a request: enough for any of its structures, and to end its names. */
#define PADDING_BYTES 256
#define MAX_CACHED_FDS 16384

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

bool server_is_held(const struct server *server)
{
	return server->is_checked && server->nr_open_files;
}

void server_trim(struct server *server)
{
	unsigned room = excess(server->max_fds, server->nr_open_files);

	server->is_full = nodes_trim(&server->nodes, MIN(room, MAX_CACHED_FDS)) > room;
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
	nodes_init(&server->nodes, server->share, &server->tree, top, &status)->read_only =
		server->share->read_only;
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
	free(server->changes.bytes);
	free(server->request);
	free(server->reply);
}

static void send_header(const struct server *server, uint64_t unique, int error)
{
	struct fuse_out_header header = { sizeof(header), error, unique };

	(void)!write(server->socket, &header, sizeof(header));
}

/* An idle root has no descriptors, and so keeps none of the host's files or mounts alive. */
static void update_idle(struct server *server)
{
	bool is_idle = server->is_unused && !server->nr_open_files;

	if (is_idle && server->share->is_root) {
		nodes_trim(&server->nodes, 0);
		node_close(&server->nodes, nodes_at(&server->nodes, 0));
	}
	if (is_idle != server->is_idle)
		send_header(server, 0, is_idle ? FS_NOTICE_IDLE : FS_NOTICE_BUSY);
	server->is_idle = is_idle;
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
	server_trim(server);
	/* libfuse does not know this one. It is laid out as CREATE, and has O_TMPFILE in its flags.
	 */
	if (header->opcode == FUSE_TMPFILE)
		header->opcode = FUSE_CREATE;
	if (header->opcode < 64 && (served_opcodes & BIT(header->opcode)))
		process(server, header, size);
	else if (header->unique && header->opcode == FUSE_SYNCFS)
		send_header(server, header->unique, files_sync(server));
	else if (header->unique)
		send_header(server, header->unique,
			    header->opcode == FUSE_IOCTL ? -ENOTTY : -ENOSYS);
	if (server->is_released && !server_is_held(server))
		return false;
	update_idle(server);
	return true;
}
