/* What a client makes of an agent's words. The input is piece:1, and the stream in pieces that big.
 */
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "job/link.h"
#include "tests/fuzz/fixture.h"

static void check_end(const struct link *link)
{
	assert(link->state >= LINK_EXITED && link->status >= 0 && link->status <= UINT8_MAX);
	assert((link->state == LINK_FAILED) == !!*link->error.text);
	for (const char *c = link->error.text; *c; c++)
		assert(*c >= ' ' && *c <= '~');
}

void fuzz(struct input *input)
{
	static struct link link;
	int ends[2], zeros = open("/dev/zero", O_RDWR);
	size_t piece = take(input, 1) + 1;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends))
		abort();
	link_init(&link, ends[0], (int[]){ zeros, zeros, zeros });
	while (link.state < LINK_EXITED) {
		struct input next = take_bytes(input, piece);
		struct pollfd fds[LINK_NR_FDS];

		if (!next.size || send(ends[1], next.bytes, next.size, MSG_NOSIGNAL) < 0)
			shutdown(ends[1], SHUT_WR);
		if (link.state == LINK_READY)
			link.state = LINK_STARTING;
		link_prepare(&link, fds);
		assert(poll(fds, LINK_NR_FDS, 0) > 0);
		link_work(&link, fds);
		/* However much the agent says that it has consumed, while it reads nothing. */
		assert(link.channel.out_size <= STREAM_CHUNK_BYTES + sizeof(struct message_header));
	}
	check_end(&link);
	channel_close(&link.channel);
	close(ends[1]);
	close(zeros);
}
