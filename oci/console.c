#include "oci/console.h"

#include <pty.h>
#include <sys/socket.h>
#include <unistd.h>

static bool send_descriptor(int socket, int fd)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(fd))] = { 0 };
	char name[] = "/dev/ptmx";
	struct msghdr message = { .msg_iov = &(struct iovec){ name, strlen(name) },
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = sizeof(control) };

	*(struct cmsghdr *)message.msg_control = (struct cmsghdr){ .cmsg_len = CMSG_LEN(sizeof(fd)),
								   .cmsg_level = SOL_SOCKET,
								   .cmsg_type = SCM_RIGHTS };
	memcpy(control + CMSG_LEN(0), &fd, sizeof(fd));
	return sendmsg(socket, &message, MSG_NOSIGNAL) > 0;
}

int console_offer(int socket, const json_t *process, struct error *error)
{
	struct winsize window = { .ws_row = spec_number(process, "consoleSize.height"),
				  .ws_col = spec_number(process, "consoleSize.width") };
	struct termios raw;
	int master, slave, ret = 0;

	if (openpty(&master, &slave, NULL, NULL, &window))
		return fail_errno(error, "cannot open a terminal");
	/* From the start, since the guest's terminal does the echoing and editing. */
	tcgetattr(slave, &raw);
	cfmakeraw(&raw);
	if (tcsetattr(slave, TCSANOW, &raw) || ioctl(slave, TIOCSCTTY, 0) ||
	    !send_descriptor(socket, master))
		ret = fail_errno(error, "cannot hand over the terminal");
	for (int fd = STDIN_FILENO; !ret && fd <= STDERR_FILENO; fd++)
		dup2(slave, fd);
	close(master);
	close(slave);
	return ret;
}
