/*
 * virtio-fs. It copies each request to a file server's socket, and the reply back; see
 * fs_protocol.h. A request to a server that has gone fails with ENOTCONN.
 */
#include <linux/fuse.h>
#include <linux/virtio_fs.h>
#include <linux/virtio_ids.h>
#include <sys/stat.h>
#include <unistd.h>

#include "devices/virtio/fs_protocol.h"
#include "devices/virtio/types.h"
#include "guest/agent/protocol.h"

#define FORGET_QUEUE 0 /* for requests that get no reply */
#define REQUEST_QUEUE 1
#define ROOT_VALID_SECONDS 86400
#define MAX_BACKGROUND 64
/* Locks are not among them, so the guest keeps those: it cannot interrupt a request that waits. */
#define FUSE_FEATURES                                                                              \
	(FUSE_ASYNC_READ | FUSE_ATOMIC_O_TRUNC | FUSE_BIG_WRITES | FUSE_AUTO_INVAL_DATA |          \
	 FUSE_DO_READDIRPLUS | FUSE_READDIRPLUS_AUTO | FUSE_PARALLEL_DIROPS |                      \
	 FUSE_CACHE_SYMLINKS | FUSE_HANDLE_KILLPRIV_V2)

union message {
	struct fuse_in_header request;
	struct fuse_out_header reply;
	char bytes[FS_MAX_MESSAGE_BYTES + 1]; /* a request is followed by a NUL */
};

/* Some of the servers, by their slots. */
struct server_set {
	uint64_t words[MAX_SOCKETS / 64];
};

/* A request that waits for its reply. */
struct pending {
	uint64_t guest_unique;
	uint64_t unique;           /* what the server knows it by: a serial number, and its head */
	struct server_set servers; /* that have yet to reply */
	int error;                 /* from one that has replied */
	bool is_sync;              /* a server may be released meanwhile, which is no error */
	struct virtq_stream writable;
	struct virtq_segment segments[];
};

struct fs_device {
	struct socket_device sockets;
	struct pending *pending[VIRTQ_MAX_SIZE]; /* by head */
	uint64_t nr_requests;
	struct server_set unsent_to; /* whose sockets had no room for the request */
	union message out, in;
};

static struct fs_device *fs_of(struct virtio_device *device)
{
	return container_of(device, struct fs_device, sockets.virtio);
}

static void set_add(struct server_set *set, const struct socket *server)
{
	set->words[server->id % MAX_SOCKETS / 64] |= BIT(server->id % 64);
}

/* Returns whether it was there. */
static bool set_remove(struct server_set *set, const struct socket *server)
{
	uint64_t *word = &set->words[server->id % MAX_SOCKETS / 64], before = *word;

	*word &= ~BIT(server->id % 64);
	return *word != before;
}

static bool set_is_empty(const struct server_set *set)
{
	return all_bytes_are((const uint8_t *)set, sizeof(*set), 0);
}

static void complete(struct fs_device *fs, uint16_t head, int error, const void *body, size_t size)
{
	struct pending *pending = fs->pending[head];
	struct fuse_out_header header = { sizeof(header) + size, error, pending->guest_unique };
	struct virtq *queue = &fs->sockets.virtio.queues[REQUEST_QUEUE];

	if (header.len > pending->writable.size) {
		header = (struct fuse_out_header){ sizeof(header), -EIO, header.unique };
		size = 0;
	}
	if (queue->size) {
		size_t written = virtq_write(&pending->writable, &header, sizeof(header));

		virtq_push(queue, head, written + virtq_write(&pending->writable, body, size));
	}
	free(pending);
	fs->pending[head] = NULL;
}

static void answer_init(struct fs_device *fs, uint16_t head)
{
	const struct fuse_init_in *offer = (void *)(&fs->out.request + 1);
	const struct fuse_init_out init = {
		.major = FUSE_KERNEL_VERSION,
		.minor = FS_FUSE_MINOR,
		.max_readahead = offer->max_readahead,
		.flags = offer->flags & FUSE_FEATURES,
		.max_background = MAX_BACKGROUND,
		.congestion_threshold = MAX_BACKGROUND * 3 / 4,
		.max_write = FS_MAX_DATA_BYTES,
		.time_gran = 1,
	};

	complete(fs, head, 0, &init, sizeof(init));
}

/* No server passes these on, and overlayfs or exec asks for one of them for nearly every file. */
static bool asks_for_missing_xattr(const struct fuse_in_header *request)
{
	static const size_t name_at = sizeof(*request) + sizeof(struct fuse_getxattr_in);
	const char *name = (const char *)request + name_at;

	return request->opcode == FUSE_GETXATTR && request->len > name_at &&
	       (!strncmp(name, "trusted.overlay.", strlen("trusted.overlay.")) ||
		!strncmp(name, "security.", strlen("security.")));
}

static void answer_unrouted(struct fs_device *fs, uint16_t head)
{
	static const struct fuse_attr_out root = {
		.attr_valid = ROOT_VALID_SECONDS,
		.attr = { .ino = FUSE_ROOT_ID, .mode = S_IFDIR | 0700, .nlink = 1 },
	};
	const struct fuse_in_header *request = &fs->out.request;

	if (request->opcode == FUSE_INIT)
		answer_init(fs, head);
	else if (request->nodeid == FUSE_ROOT_ID && request->opcode == FUSE_GETATTR)
		complete(fs, head, 0, &root, sizeof(root));
	else if (request->opcode == FUSE_DESTROY || request->opcode == FUSE_SYNCFS)
		complete(fs, head, 0, NULL, 0);
	else if (asks_for_missing_xattr(request))
		complete(fs, head, -ENODATA, NULL, 0);
	else /* not ENOSYS, after which Linux would ask no server either */
		complete(fs, head, -ENOTCONN, NULL, 0);
}

/* A server that the guest has not asked for may still be waiting for its command to start. */
static struct server_set route(struct fs_device *fs)
{
	const struct fuse_in_header *request = &fs->out.request;
	bool by_name = request->nodeid == FUSE_ROOT_ID &&
		       (request->opcode == FUSE_LOOKUP || request->opcode == FUSE_RMDIR);
	struct socket *named =
		sockets_find(&fs->sockets, by_name ? strtoul((char *)(request + 1), NULL, 10)
						   : request->nodeid >> FS_SERVER_SHIFT);
	struct server_set servers = { 0 };

	if (request->opcode == FUSE_SYNCFS) {
		for_each_socket(server, &fs->sockets)
			if (server->is_claimed && !server->is_idle)
				set_add(&servers, server);
	} else if (named && !asks_for_missing_xattr(request)) {
		named->is_claimed = true;
		set_add(&servers, named);
	}
	return servers;
}

static void take_reply(struct fs_device *fs, uint16_t head, const struct socket *server, int error,
		       size_t size)
{
	struct pending *pending = fs->pending[head];

	if (!pending || !set_remove(&pending->servers, server))
		return;
	if (!pending->error)
		pending->error = error;
	if (set_is_empty(&pending->servers))
		complete(fs, head, pending->error, &fs->in.reply + 1, size);
}

static void drop_server(struct fs_device *fs, struct socket *server)
{
	for (unsigned head = 0; head < VIRTQ_MAX_SIZE; head++)
		take_reply(fs, head, server,
			   fs->pending[head] && fs->pending[head]->is_sync ? 0 : -ENOTCONN, 0);
	set_remove(&fs->unsent_to, server);
	socket_close(server);
}

static void take_replies(struct fs_device *fs, struct socket *server)
{
	const struct fuse_out_header *reply = &fs->in.reply;

	while (server->readable && server->id) {
		ssize_t size = read(server->fd, fs->in.bytes, FS_MAX_MESSAGE_BYTES);
		uint16_t head = reply->unique % VIRTQ_MAX_SIZE;
		const struct pending *pending = fs->pending[head];

		/* ECONNRESET precedes the last replies of a server that left requests unread. */
		if (size < 0 && errno == EAGAIN)
			server->readable = false;
		else if (size < 0 && errno == ECONNRESET)
			continue;
		else if (size < (ssize_t)sizeof(*reply))
			drop_server(fs, server);
		else if (!reply->unique)
			server->is_idle = reply->error == FS_NOTICE_IDLE;
		else if (pending && pending->unique == reply->unique)
			take_reply(fs, head, server, reply->error, size - sizeof(*reply));
	}
}

/* Returns false while a socket has no room. If one is broken, reading finds that out. */
static bool flush_request(struct fs_device *fs)
{
	if (set_is_empty(&fs->unsent_to))
		return true;
	for_each_socket(server, &fs->sockets) {
		if (!set_remove(&fs->unsent_to, server) ||
		    write(server->fd, fs->out.bytes, fs->out.request.len) >= 0)
			continue;
		if (errno == EAGAIN) {
			set_add(&fs->unsent_to, server);
			return false;
		}
		server->readable = true;
		take_replies(fs, server);
		if (server->id)
			drop_server(fs, server);
	}
	return true;
}

static void remember(struct fs_device *fs, const struct virtq_request *request)
{
	size_t count = 0;

	for (uint64_t size = 0; size < request->writable.size; count++)
		size += request->writable.segments[count].size;

	struct pending *pending = zalloc(sizeof(*pending) + count * sizeof(pending->segments[0]));

	memcpy(pending->segments, request->writable.segments, count * sizeof(pending->segments[0]));
	pending->writable = (struct virtq_stream){ pending->segments, request->writable.size };
	pending->guest_unique = fs->out.request.unique;
	pending->unique = ++fs->nr_requests * VIRTQ_MAX_SIZE + request->head;
	pending->servers = fs->unsent_to;
	pending->is_sync = fs->out.request.opcode == FUSE_SYNCFS;
	fs->pending[request->head] = pending;
	fs->out.request.unique = pending->unique;
}

static const char *take_request(struct fs_device *fs, unsigned queue, struct virtq_request *request)
{
	struct virtio_device *device = &fs->sockets.virtio;
	size_t size = virtq_read(&request->readable, fs->out.bytes, FS_MAX_MESSAGE_BYTES);

	/* What was read from a dying guest may be zeros, which must not reach a file. */
	if (size < sizeof(fs->out.request) || request->readable.size ||
	    guest_is_dying(device->guest))
		return "a request is too short or too long";
	if (queue == REQUEST_QUEUE && fs->pending[request->head])
		return "a descriptor was reused before its reply";
	fs->out.request.len = size;
	fs->out.bytes[size] = '\0';
	fs->unsent_to = route(fs);
	if (queue == FORGET_QUEUE) {
		fs->out.request.unique = 0;
		virtq_push(&device->queues[queue], request->head, 0);
		return NULL;
	}
	remember(fs, request);
	if (set_is_empty(&fs->unsent_to))
		answer_unrouted(fs, request->head);
	return NULL;
}

static uint64_t work(struct virtio_device *device)
{
	struct fs_device *fs = fs_of(device);
	struct virtq_request request;

	sockets_poll(&fs->sockets);
	for_each_socket(server, &fs->sockets)
		take_replies(fs, server);
	for (unsigned queue = 0; queue < device->type->nr_queues; queue++) {
		while (flush_request(fs) && virtio_next(device, queue, &request)) {
			const char *problem = take_request(fs, queue, &request);

			if (problem)
				virtio_fail(device, problem);
		}
	}
	virtio_publish(device, FORGET_QUEUE);
	virtio_publish(device, REQUEST_QUEUE);
	return NEVER;
}

static void read_config(struct virtio_device *device, void *config)
{
	(void)device;
	*(struct virtio_fs_config *)config =
		(struct virtio_fs_config){ .tag = AGENT_FS_TAG, .num_request_queues = 1 };
}

/* The servers stay: they are attached before the driver first resets the device. */
static void reset(struct virtio_device *device)
{
	struct fs_device *fs = fs_of(device);

	fs->unsent_to = (struct server_set){ 0 };
	for (unsigned head = 0; head < VIRTQ_MAX_SIZE; head++) {
		free(fs->pending[head]);
		fs->pending[head] = NULL;
	}
}

/* A clone would wait for the reply for ever. */
static void transfer(struct virtio_device *device, struct codec *codec)
{
	for (unsigned head = 0; head < VIRTQ_MAX_SIZE; head++)
		codec_require(codec, !fs_of(device)->pending[head],
			      "it has just begun to read one of the host's files");
	sockets_transfer(device, codec);
}

static void release(struct virtio_device *device)
{
	reset(device);
	sockets_release(&fs_of(device)->sockets);
}

int virtio_fs_create(struct guest *guest, struct socket_device **device, struct error *error)
{
	static const struct virtio_type type = {
		.id = VIRTIO_ID_FS,
		.name = "fs",
		.nr_queues = 2,
		.read_config = read_config,
		.reset = reset,
		.transfer = transfer,
		.work = work,
		.release = release,
	};

	static_assert(FS_SERVER_SHIFT + SOCKET_ID_BITS == 64,
		      "a node id starts with a server's id");
	*device = virtio_create(&type, sizeof(struct fs_device), guest, VIRTQ_FAST_FEATURES);
	return sockets_init(*device, error);
}
