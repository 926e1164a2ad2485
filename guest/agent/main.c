#include <signal.h>
#include <sys/reboot.h>
#include <sys/socket.h>
#include <termios.h>

/* This header needs sys/socket.h first. */
#include <linux/vm_sockets.h>

#include "guest/agent/agent.h"
#include "guest/agent/kernel_log.h"

static int listen_for_clients(void)
{
	struct sockaddr_vm address = { .svm_family = AF_VSOCK,
				       .svm_port = AGENT_PORT,
				       .svm_cid = VMADDR_CID_ANY };
	int listener = socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0);

	if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof(address)) ||
	    listen(listener, SOMAXCONN)) {
		failed("cannot listen on vsock");
		return -1;
	}

	/* The host refuses this, and knows from it that we listen. */
	int knock = socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0);

	address.svm_cid = VMADDR_CID_HOST;
	(void)connect(knock, (struct sockaddr *)&address, sizeof(address));
	close(knock);
	return listener;
}

static void serve(int listener, const struct settings *settings)
{
	signal(SIGCHLD, SIG_IGN);
	kernel_log_make_node();
	if (!access("/dev/input", F_OK) && !fork()) {
		watch_power_button();
		_exit(0);
	}
	for (;;) {
		struct sockaddr_vm peer = { 0 };
		int client = accept4(listener, (struct sockaddr *)&peer,
				     &(socklen_t){ sizeof(peer) }, SOCK_CLOEXEC);

		/* With vsock's loopback, a container's process could ask to be root. */
		if (client >= 0 && peer.svm_cid == VMADDR_CID_HOST && !fork()) {
			close(listener);
			supervise(client, settings);
			_exit(0);
		}
		close(client);
	}
}

int main(int argc, char **argv)
{
	static struct settings settings;

	if (getpid() != 1 && argc)
		return modprobe_run(argv);

	int listener = boot(&settings) ? listen_for_clients() : -1;

	if (listener >= 0)
		serve(listener, &settings);
	dprintf(STDERR_FILENO, "\n" AGENT_ERROR_PREFIX "%s\n", failure());
	tcdrain(STDERR_FILENO);
	return reboot(RB_AUTOBOOT);
}
