/*
 * A channel sends and receives messages over a stream socket, without blocking. The agent and the
 * client both use it.
 */
#ifndef GUEST_AGENT_CHANNEL_H
#define GUEST_AGENT_CHANNEL_H

#include <poll.h>
#include <stdbool.h>
#include <stddef.h>

#include "guest/agent/protocol.h"

/* A received message, valid until the next channel_fill(). data may be at any alignment. */
struct message {
	uint32_t type, size;
	const char *data;
};

/* Start with { .fd = ... }. */
struct channel {
	int fd;
	bool ended; /* nothing more will come: the peer has gone, or has sent too large a message */
	char *out;
	size_t out_size, out_sent;
	size_t in_size, in_taken;
	char in[sizeof(struct message_header) + MESSAGE_MAX_BYTES];
};

/* Queues a message whose data is head and then tail. It is kept until the socket takes it. */
void channel_send_parts(struct channel *channel, enum message_type type, const void *head,
			size_t head_size, const char *tail);
void channel_send(struct channel *channel, enum message_type type, const void *data, size_t size);
void channel_send_number(struct channel *channel, enum message_type type, uint32_t number);
/* Sends what the socket will take. If the peer has gone, the output is dropped. */
void channel_flush(struct channel *channel);
/* Reads from the socket. Call it only once channel_next() has returned false. */
void channel_fill(struct channel *channel);
bool channel_next(struct channel *channel, struct message *message);
/* What to wait for before flushing and, if the caller can take more, filling. */
struct pollfd channel_events(const struct channel *channel, bool wants_more);
void channel_close(struct channel *channel);

/* The message's data as a number, or 0 if it is none. */
uint32_t message_number(const struct message *message);

#endif
