#include "guest/agent/channel.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

void channel_send_parts(struct channel *channel, enum message_type type, const void *head,
			size_t head_size, const char *tail)
{
	struct message_header header = { type, head_size + strlen(tail) };
	char *out = realloc(channel->out, channel->out_size + sizeof(header) + header.size);

	if (!out)
		abort();

	char *data = mempcpy(out + channel->out_size, &header, sizeof(header));

	memcpy(mempcpy(data, head, head_size), tail, header.size - head_size);
	channel->out = out;
	channel->out_size += sizeof(header) + header.size;
}

void channel_send(struct channel *channel, enum message_type type, const void *data, size_t size)
{
	channel_send_parts(channel, type, data, size, "");
}

void channel_send_number(struct channel *channel, enum message_type type, uint32_t number)
{
	channel_send(channel, type, &number, sizeof(number));
}

void channel_flush(struct channel *channel)
{
	while (channel->out_sent < channel->out_size) {
		ssize_t size =
			send(channel->fd, channel->out + channel->out_sent,
			     channel->out_size - channel->out_sent, MSG_DONTWAIT | MSG_NOSIGNAL);

		if (size < 0 && errno == EAGAIN)
			return;
		if (size < 0)
			break;
		channel->out_sent += size;
	}
	channel->out_size = channel->out_sent = 0;
}

void channel_fill(struct channel *channel)
{
	channel->in_size -= channel->in_taken;
	if (channel->in_taken)
		memmove(channel->in, channel->in + channel->in_taken, channel->in_size);
	channel->in_taken = 0;

	ssize_t size = recv(channel->fd, channel->in + channel->in_size,
			    sizeof(channel->in) - channel->in_size, MSG_DONTWAIT);

	if (size > 0)
		channel->in_size += size;
	else if (!size || errno != EAGAIN)
		channel->ended = true;
}

bool channel_next(struct channel *channel, struct message *message)
{
	size_t available = channel->in_size - channel->in_taken;
	const char *start = channel->in + channel->in_taken;
	struct message_header header;

	if (available < sizeof(header))
		return false;
	memcpy(&header, start, sizeof(header));
	channel->ended |= header.size > MESSAGE_MAX_BYTES;
	if (header.size > available - sizeof(header))
		return false;
	*message = (struct message){ header.type, header.size, start + sizeof(header) };
	channel->in_taken += sizeof(header) + header.size;
	return true;
}

struct pollfd channel_events(const struct channel *channel, bool wants_more)
{
	short events = (wants_more ? POLLIN : 0) | (channel->out_size ? POLLOUT : 0);

	return (struct pollfd){ events && !channel->ended ? channel->fd : -1, events, 0 };
}

void channel_close(struct channel *channel)
{
	close(channel->fd);
	free(channel->out);
	*channel = (struct channel){ .fd = -1, .ended = true };
}

uint32_t message_number(const struct message *message)
{
	uint32_t number = 0;

	if (message->size == sizeof(number))
		memcpy(&number, message->data, sizeof(number));
	return number;
}
