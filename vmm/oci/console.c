#include "vmm/oci/console.h"

#include <pty.h>
#include <unistd.h>

#include "base/file.h"

#define MASTER_NAME "/dev/ptmx"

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
	    !send_descriptors(socket, MASTER_NAME, strlen(MASTER_NAME), &master, 1))
		ret = fail_errno(error, "cannot hand over the terminal");
	for (int fd = STDIN_FILENO; !ret && fd <= STDERR_FILENO; fd++)
		dup2(slave, fd);
	close(master);
	close(slave);
	return ret;
}
