/* The terminal of `run`: a thread that is a client of this process's own console and monitor. */
#ifndef VMM_CLIENT_TERMINAL_H
#define VMM_CLIENT_TERMINAL_H

#include "vmm/monitor/monitor.h"

struct terminal {
	struct monitor *monitor;
	struct thread thread;
	int serial_fd, interrupt_doorbell, output_errno;
	_Atomic bool in_monitor;
};

/* The caller has set serial_fd, which is connected to the guest's console. */
int terminal_start(struct terminal *terminal, struct monitor *monitor, struct error *error);
/* Passes Ctrl-C to the monitor's console, if that is in front. */
bool terminal_interrupt(struct terminal *terminal);
/* Call this after the guest has ended. It does nothing if the terminal was never started. */
int terminal_finish(struct terminal *terminal, struct error *error);

#endif
