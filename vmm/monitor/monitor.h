/*
 * The monitor: a socket that speaks QMP to several clients, each on a thread of its own.
 *
 * Events wait in a bounded backlog for each client, so that nobody waits for one that does not
 * read. Lock order: monitor->clients_lock, client->output_lock.
 */
#ifndef VMM_MONITOR_MONITOR_H
#define VMM_MONITOR_MONITOR_H

#include "vmm/monitor/command.h"
#include "vmm/monitor/holds_thread.h"
#include "vmm/monitor/socket.h"

#define MAX_CLIENTS 512
#define MAX_BACKLOG_BYTES MIB

struct client {
	struct session session;
	struct progress progress;
	struct client *next;
	int fd;
	int doorbell; /* rung when an event could not be sent at once */
	uint64_t progress_due_ms, interrupt_check_due_ms;
	_Atomic bool greeted_only; /* it has yet to negotiate */

	pthread_mutex_t output_lock;
	bool takes_events;
	char *output;
	size_t output_size, output_sent;
	size_t backlog_bytes; /* of the output, what events added */
};

struct monitor {
	struct vmm *vmm;
	struct listener listener;
	struct holds_thread holds_thread;
	bool one_guest;                   /* under `run` */
	int exit_doorbell;                /* rung when the process is to end */
	_Atomic enum end_reason last_end; /* of that one guest */
	_Atomic bool closing;
	_Atomic uint64_t nr_allocations; /* whose turn it is, for interleaved holds */

	pthread_mutex_t clients_lock;
	pthread_cond_t client_left;
	struct client *clients; /* newest first */
	unsigned nr_clients;
};

int monitor_init(struct monitor *monitor, struct vmm *vmm, struct error *error);
/* Takes over fd. With a console, that is all that the client gets, without any QMP. */
void monitor_add_client(struct monitor *monitor, int fd, struct console *console);
/* Adds the client that is to launch the one guest. Its launch publishes the socket. */
void monitor_add_owner(struct monitor *monitor, int fd);
/* Runs `launch` for this process itself. A descriptor that it takes becomes -1. */
int monitor_launch(struct monitor *monitor, json_t *args, int *fds, unsigned nr_fds,
		   struct error *error);
void monitor_accept(struct monitor *monitor);
/* Interrupts long commands, ends every guest, and removes the socket. */
void monitor_close(struct monitor *monitor, enum end_reason reason);
/* After monitor_close(): lets the last replies go out, and waits for the clients' threads. */
void monitor_finish(struct monitor *monitor);

/* Between the files of this directory: */

void monitor_remove_client(struct client *client);
void monitor_broadcast(struct monitor *monitor, const char *name, json_t *data);
void monitor_vm_event(void *context, struct vm *vm, enum vm_event event, const char *message);
/* Takes over data. */
json_t *event_create(const char *name, json_t *data);

void client_main(void *argument);
void client_send_event(struct client *client, const json_t *event);

#endif
