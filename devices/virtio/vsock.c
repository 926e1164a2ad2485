/*
 * virtio-vsock, for reaching the agent. Each socket that a client attaches becomes a stream to the
 * guest's AGENT_PORT, from the port that is the socket's id. The guest itself can connect to
 * nothing. Its first attempt says that the agent is listening, and until then the sockets wait.
 */
#include <linux/virtio_ids.h>
#include <linux/virtio_vsock.h>
#include <sys/socket.h>
#include <unistd.h>

/* This header needs sys/socket.h first. */
#include <linux/vm_sockets.h>

#include "devices/virtio/types.h"
#include "guest/agent/protocol.h"

#define RECEIVE_QUEUE 0
#define TRANSMIT_QUEUE 1
#define GUEST_CID 3
/* How much the guest may send that the client has not taken yet. */
#define WINDOW_BYTES (128 * KIB)
#define CHUNK_BYTES (16 * KIB)
#define MAX_REFUSALS 16

enum state {
	WAITING, /* for the guest to listen */
	CONNECTING,
	OPEN,
	CLOSING, /* the client gets the rest, and then the guest a reset */
};

/* The counts are in bytes since it began, and wrap. */
struct connection {
	enum state state;
	uint32_t guest_window, guest_consumed, sent;
	uint32_t received, forwarded, announced;
	bool credit_wanted;
	uint8_t *ring; /* holds what was received and is not yet forwarded */
};

struct vsock_device {
	struct socket_device sockets;
	bool guest_listens;
	struct virtio_vsock_hdr refusals[MAX_REFUSALS];
	unsigned nr_refusals;
	struct connection connections[MAX_SOCKETS];
};

static struct vsock_device *vsock_of(struct virtio_device *device)
{
	return container_of(device, struct vsock_device, sockets.virtio);
}

static struct connection *connection_of(struct vsock_device *vsock, const struct socket *socket)
{
	return &vsock->connections[socket - vsock->sockets.slots];
}

static void disconnect(struct vsock_device *vsock, struct socket *socket)
{
	free(connection_of(vsock, socket)->ring);
	*connection_of(vsock, socket) = (struct connection){ WAITING };
	socket_close(socket);
}

static void refuse(struct vsock_device *vsock, uint32_t host_port, uint32_t guest_port)
{
	if (vsock->nr_refusals < MAX_REFUSALS)
		vsock->refusals[vsock->nr_refusals++] = (struct virtio_vsock_hdr){
			.src_port = host_port, .dst_port = guest_port, .op = VIRTIO_VSOCK_OP_RST
		};
}

/* Returns false if the guest has sent more than it may, or less than it says. */
static bool store(struct connection *connection, struct virtq_stream *data, uint32_t size)
{
	uint32_t start = connection->received % WINDOW_BYTES,
		 first = MIN(size, WINDOW_BYTES - start);

	if (size > data->size ||
	    size > WINDOW_BYTES - (connection->received - connection->forwarded))
		return false;
	if (!connection->ring)
		connection->ring = must(malloc(WINDOW_BYTES));
	virtq_read(data, connection->ring + start, first);
	virtq_read(data, connection->ring, size - first);
	connection->received += size;
	return true;
}

static void take_packet(struct vsock_device *vsock, const struct virtio_vsock_hdr *header,
			struct virtq_stream *data)
{
	struct socket *socket = sockets_find(&vsock->sockets, header->dst_port);
	struct connection *connection = socket ? connection_of(vsock, socket) : NULL;

	vsock->guest_listens |= header->op == VIRTIO_VSOCK_OP_REQUEST;
	if (!connection || connection->state == WAITING || header->src_port != AGENT_PORT) {
		if (header->op != VIRTIO_VSOCK_OP_RST)
			refuse(vsock, header->dst_port, header->src_port);
		return;
	}
	connection->guest_window = header->buf_alloc;
	connection->guest_consumed = header->fwd_cnt;
	if (header->op == VIRTIO_VSOCK_OP_RESPONSE && connection->state == CONNECTING)
		connection->state = OPEN;
	else if (header->op == VIRTIO_VSOCK_OP_CREDIT_REQUEST)
		connection->credit_wanted = true;
	else if (header->op != VIRTIO_VSOCK_OP_CREDIT_UPDATE &&
		 (header->op != VIRTIO_VSOCK_OP_RW || connection->state != OPEN ||
		  !store(connection, data, header->len)))
		connection->state = CLOSING;
}

static void take_packets(struct vsock_device *vsock)
{
	struct virtio_device *device = &vsock->sockets.virtio;
	struct virtio_vsock_hdr header;
	struct virtq_request request;

	while (virtio_next(device, TRANSMIT_QUEUE, &request)) {
		if (virtq_read(&request.readable, &header, sizeof(header)) == sizeof(header))
			take_packet(vsock, &header, &request.readable);
		virtq_push(&device->queues[TRANSMIT_QUEUE], request.head, 0);
	}
	virtio_publish(device, TRANSMIT_QUEUE);
}

/* Returns whether the client has had everything, or has gone. */
static bool forward(struct connection *connection, int fd)
{
	while (connection->forwarded != connection->received) {
		uint32_t start = connection->forwarded % WINDOW_BYTES;
		ssize_t size = write(
			fd, connection->ring + start,
			MIN(connection->received - connection->forwarded, WINDOW_BYTES - start));

		if (size < 0 && errno == EAGAIN)
			return false;
		if (size < 0) {
			connection->state = CLOSING;
			break;
		}
		connection->forwarded += size;
	}
	return true;
}

static bool next_buffer(struct virtio_device *device, struct virtq_request *buffer)
{
	if (!virtio_next(device, RECEIVE_QUEUE, buffer))
		return false;
	if (buffer->writable.size > sizeof(struct virtio_vsock_hdr))
		return true;
	virtio_fail(device, "a receive buffer has no room for data");
	return false;
}

static void send_packet(struct virtio_device *device, struct virtq_request *buffer,
			struct virtio_vsock_hdr header, const void *data)
{
	header.src_cid = VMADDR_CID_HOST;
	header.dst_cid = GUEST_CID;
	header.type = VIRTIO_VSOCK_TYPE_STREAM;
	virtq_write(&buffer->writable, &header, sizeof(header));
	virtq_write(&buffer->writable, data, header.len);
	virtq_push(&device->queues[RECEIVE_QUEUE], buffer->head, sizeof(header) + header.len);
}

static size_t read_client(struct socket *socket, struct connection *connection, uint8_t *data,
			  uint64_t room)
{
	uint64_t credit =
		excess(connection->guest_window, connection->sent - connection->guest_consumed);

	if (connection->state != OPEN || !socket->readable || !credit)
		return 0;

	ssize_t size = read(socket->fd, data, MIN(MIN(room, credit), CHUNK_BYTES));

	if (size < 0 && errno == EAGAIN)
		socket->readable = false;
	else if (size <= 0)
		connection->state = CLOSING;
	connection->sent += MAX(size, 0);
	return MAX(size, 0);
}

/* The control packet that a connection has to send, or VIRTIO_VSOCK_OP_INVALID. */
static uint16_t control_op(struct vsock_device *vsock, struct socket *socket)
{
	struct connection *connection = connection_of(vsock, socket);

	if (connection->state == WAITING && vsock->guest_listens) {
		connection->state = CONNECTING;
		return VIRTIO_VSOCK_OP_REQUEST;
	}
	if (connection->state == CLOSING && forward(connection, socket->fd))
		return VIRTIO_VSOCK_OP_RST;
	if (connection->credit_wanted ||
	    connection->forwarded - connection->announced >= WINDOW_BYTES / 4)
		return VIRTIO_VSOCK_OP_CREDIT_UPDATE;
	return VIRTIO_VSOCK_OP_INVALID;
}

/* Returns whether it sent the guest a packet. */
static bool take_turn(struct vsock_device *vsock, struct socket *socket)
{
	struct virtio_device *device = &vsock->sockets.virtio;
	struct connection *connection = connection_of(vsock, socket);
	struct virtio_vsock_hdr header = { .src_port = socket->id,
					   .dst_port = AGENT_PORT,
					   .buf_alloc = WINDOW_BYTES,
					   .fwd_cnt = connection->forwarded };
	struct virtq_request buffer;
	uint8_t data[CHUNK_BYTES];

	if (!next_buffer(device, &buffer))
		return false;
	header.len = read_client(socket, connection, data, buffer.writable.size - sizeof(header));
	header.op = header.len ? VIRTIO_VSOCK_OP_RW : control_op(vsock, socket);
	if (header.op == VIRTIO_VSOCK_OP_INVALID) {
		virtio_put_back(device, RECEIVE_QUEUE);
		return false;
	}
	send_packet(device, &buffer, header, data);
	connection->announced = header.fwd_cnt;
	connection->credit_wanted = false;
	if (header.op == VIRTIO_VSOCK_OP_RST)
		disconnect(vsock, socket);
	return true;
}

static bool has_hung_up(const struct socket *socket)
{
	return socket->readable && poll(&(struct pollfd){ socket->fd, 0, 0 }, 1, 0);
}

static uint64_t work(struct virtio_device *device)
{
	struct vsock_device *vsock = vsock_of(device);
	struct virtq_request buffer;

	sockets_poll(&vsock->sockets);
	take_packets(vsock);
	/* What was read from a dying guest may be zeros. */
	if (guest_is_dying(device->guest))
		return NEVER;
	for_each_socket(socket, &vsock->sockets) {
		struct connection *connection = connection_of(vsock, socket);

		forward(connection, socket->fd);
		if (connection->state == WAITING && has_hung_up(socket))
			disconnect(vsock, socket);
	}
	while (vsock->nr_refusals && next_buffer(device, &buffer))
		send_packet(device, &buffer, vsock->refusals[--vsock->nr_refusals], NULL);
	for (bool busy = true; busy;) {
		busy = false;
		for_each_socket(socket, &vsock->sockets)
			busy |= take_turn(vsock, socket);
	}
	virtio_publish(device, RECEIVE_QUEUE);
	return NEVER;
}

static void read_config(struct virtio_device *device, void *config)
{
	(void)device;
	((struct virtio_vsock_config *)config)->guest_cid = GUEST_CID;
}

/* The device's thread closes the connections, once it has a driver again. */
static void reset(struct virtio_device *device)
{
	struct vsock_device *vsock = vsock_of(device);

	vsock->nr_refusals = 0;
	for (unsigned i = 0; i < vsock->sockets.nr_slots; i++)
		if (vsock->connections[i].state != WAITING)
			vsock->connections[i].state = CLOSING;
}

/* The guest has been sent a reset for every stream, so the transport as a whole needs none. */
static void transfer(struct virtio_device *device, struct codec *codec)
{
	sockets_transfer(device, codec);
	codec_flag(codec, vsock_of(device)->guest_listens);
}

static void release(struct virtio_device *device)
{
	struct vsock_device *vsock = vsock_of(device);

	for_each_socket(socket, &vsock->sockets)
		disconnect(vsock, socket);
	sockets_release(&vsock->sockets);
}

int virtio_vsock_create(struct guest *guest, struct socket_device **device, struct error *error)
{
	static const struct virtio_type type = {
		.id = VIRTIO_ID_VSOCK,
		.name = "vsock",
		.nr_queues = 3, /* the third is for events, of which there are none */
		.read_config = read_config,
		.reset = reset,
		.transfer = transfer,
		.work = work,
		.release = release,
	};

	*device = virtio_create(&type, sizeof(struct vsock_device), guest, VIRTQ_FAST_FEATURES);
	return sockets_init(*device, error);
}
