/* What a client makes of an agent's words. The input is piece:1, and the stream in pieces that big.
 */
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/fuzz/fixture.h"
#include "vmm/job/agent.h"

static void check_end(const struct agent_connection *agent)
{
	assert(agent->state >= AGENT_EXITED && agent->status >= 0 && agent->status <= UINT8_MAX);
	assert((agent->state == AGENT_FAILED) == !!*agent->error.text);
	assert(agent->kernel.nr_errors || !agent->kernel.has_oops);
	assert(agent->state != AGENT_EXITED ||
	       !(output_size(&agent->outputs[0]) + output_size(&agent->outputs[1])));
	for (const char *c = agent->error.text; *c; c++)
		assert(*c >= ' ' && *c <= '~');
}

void fuzz(struct input *input)
{
	static struct agent_connection agent;
	int ends[2], zeros = open("/dev/zero", O_RDWR);
	size_t piece = take(input, 1) + 1;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends))
		abort();
	agent_init(&agent, ends[0], (int[]){ zeros, zeros, zeros });
	while (agent.state < AGENT_EXITED) {
		struct input next = take_bytes(input, piece);
		struct pollfd fds[AGENT_NR_FDS];

		if (!next.size || send(ends[1], next.bytes, next.size, MSG_NOSIGNAL) < 0)
			shutdown(ends[1], SHUT_WR);
		if (agent.state == AGENT_READY)
			agent.state = AGENT_STARTING;
		if (agent.version > 1 && !agent.nr_unanswered_pings && !agent.channel.out_size)
			agent_send_ping(&agent);
		agent_prepare(&agent, fds);
		assert(poll(fds, AGENT_NR_FDS, 0) > 0);
		agent_work(&agent, fds);
		/* However much the agent says that it has consumed, while it reads nothing. */
		assert(agent.channel.out_size <=
		       STREAM_CHUNK_BYTES + 2 * sizeof(struct message_header));
	}
	check_end(&agent);
	agent_close(&agent);
	close(ends[1]);
	close(zeros);
}
