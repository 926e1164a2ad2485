/*
 * The root's /etc/resolv.conf, in a guest with a user network. It follows the host's until the
 * guest changes it. To tell, /changes/NAME/resolv.conf has a copy of what the agent wrote last.
 */
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>

#include "guest/agent/agent.h"

#define RESOLVER "/etc/resolv.conf"

static bool has_text(int fd, const char *text)
{
	size_t size = strlen(text);
	char *found = zalloc(size + 1);
	bool is_same = pread(fd, found, size + 1, 0) == (ssize_t)size && !memcmp(found, text, size);

	free(found);
	return is_same;
}

/* Running programs never find the file empty. */
static bool overwrite(int fd, const char *text)
{
	ssize_t size = (ssize_t)strlen(text);

	return fd >= 0 && pwrite(fd, text, size, 0) == size && !ftruncate(fd, size);
}

static bool update(int copy, const char *text)
{
	char last[RESOLVER_MAX_BYTES + 64] = "";

	if (copy < 0 || flock(copy, LOCK_EX) || read(copy, last, sizeof(last) - 1) < 0)
		return false;
	if (!strcmp(last, text))
		return true;
	/* The host's own may be a link into its /run. */
	if (!*last && unlink(RESOLVER))
		make_directory("/etc");

	int fd = open(RESOLVER, O_RDWR | O_NOFOLLOW | O_CLOEXEC | (*last ? 0 : O_CREAT), 0644);
	bool ok = (*last && !has_text(fd, last)) || (overwrite(fd, text) && overwrite(copy, text));

	if (fd >= 0)
		close(fd);
	return ok;
}

void resolver_set_up(const struct job *job, int errors)
{
	unsigned network = job->settings->dns_network;
	char text[RESOLVER_MAX_BYTES + 64];

	if (!network)
		return;
	snprintf(text, sizeof(text), "nameserver 10.0.%u.%u\n%s", network, USER_NET_DNS,
		 job->resolver ? job->resolver : "");

	int copy = open(PATH("changes/%lx/resolv.conf", job->shares->message.changes),
			O_RDWR | O_CREAT | O_CLOEXEC, 0600);

	if (!update(copy, text))
		dprintf(errors, "buddyvm: warning: cannot write " RESOLVER ": %s\n",
			strerrordesc_np(errno));
	close(copy);
}
