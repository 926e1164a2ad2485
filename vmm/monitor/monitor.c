#include "vmm/monitor/monitor.h"

#include <sys/socket.h>
#include <unistd.h>

#define LAST_REPLIES_MS 1000
#define ACCEPT_PAUSE_US 10000

int monitor_init(struct monitor *monitor, struct vmm *vmm, struct error *error)
{
	*monitor = (struct monitor){ .vmm = vmm, .listener = { .fd = -1, .directory = -1 } };
	vmm->on_event = monitor_vm_event;
	vmm->context = monitor;
	return doorbell_create(&monitor->exit_doorbell, error);
}

/* With clients_lock held. Drops the oldest client that has yet to negotiate, if there is one. */
static bool make_room(struct monitor *monitor)
{
	struct client *oldest = NULL;

	for (struct client *client = monitor->clients; client; client = client->next)
		if (client->greeted_only)
			oldest = client;
	if (oldest) {
		oldest->greeted_only = false;
		shutdown(oldest->fd, SHUT_RDWR);
	}
	return oldest;
}

static void refuse_client(int fd, const char *why)
{
	json_t *reply = command_error(NULL, why);

	json_dumpfd(reply, fd, 0);
	send(fd, "\r\n", 2, MSG_NOSIGNAL);
	json_decref(reply);
	close(fd);
}

static void free_client(struct client *client)
{
	if (client->session.console)
		console_put(client->session.console);
	close_fd(client->doorbell);
	free(client->output);
	free(client);
}

static void add_client(struct monitor *monitor, int fd, struct session session)
{
	struct client *client = zalloc(sizeof(*client));
	struct error error;
	int ret = doorbell_create(&client->doorbell, &error);

	client->session = session;
	client->session.monitor = monitor;
	client->fd = fd;
	client->greeted_only = !session.console;
	pthread_mutex_lock(&monitor->clients_lock);
	if (!ret && monitor->nr_clients >= MAX_CLIENTS && !make_room(monitor))
		ret = fail(&error, EUSERS, "too many clients: the limit is %d; close one",
			   MAX_CLIENTS);
	if (!ret)
		ret = thread_spawn("client", client_main, client, &error);
	if (!ret) {
		client->next = monitor->clients;
		monitor->clients = client;
		monitor->nr_clients++;
	}
	pthread_mutex_unlock(&monitor->clients_lock);
	if (ret) {
		refuse_client(fd, error.text);
		free_client(client);
	}
}

void monitor_add_client(struct monitor *monitor, int fd, struct console *console)
{
	add_client(monitor, fd, (struct session){ .console = console });
}

void monitor_add_owner(struct monitor *monitor, int fd)
{
	add_client(monitor, fd, (struct session){ .owns_pool = true });
}

void monitor_remove_client(struct client *client)
{
	struct monitor *monitor = client->session.monitor;
	struct client **link = &monitor->clients;

	pthread_mutex_lock(&monitor->clients_lock);
	while (*link != client)
		link = &(*link)->next;
	*link = client->next;
	close(client->fd);
	free_client(client);
	monitor->nr_clients--;
	pthread_cond_broadcast(&monitor->client_left);
	pthread_mutex_unlock(&monitor->clients_lock);
}

void monitor_accept(struct monitor *monitor)
{
	int fd = accept4(monitor->listener.fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

	if (fd >= 0)
		monitor_add_client(monitor, fd, NULL);
	else if (errno == EMFILE || errno == ENFILE)
		usleep(ACCEPT_PAUSE_US); /* the connection stays ready, and would have us spin */
}

void monitor_broadcast(struct monitor *monitor, const char *name, json_t *data)
{
	json_t *event = event_create(name, data);

	pthread_mutex_lock(&monitor->clients_lock);
	for (struct client *client = monitor->clients; client; client = client->next)
		client_send_event(client, event);
	pthread_mutex_unlock(&monitor->clients_lock);
	json_decref(event);
}

void monitor_close(struct monitor *monitor, enum end_reason reason)
{
	monitor->closing = true;
	vmm_close(monitor->vmm, reason);
	listener_withdraw(&monitor->listener);
}

/* With clients_lock held. */
static void shut_clients_down(struct monitor *monitor, int how, uint64_t deadline_ms)
{
	for (struct client *client = monitor->clients; client; client = client->next)
		shutdown(client->fd, how);
	while (monitor->nr_clients &&
	       cond_wait_until(&monitor->client_left, &monitor->clients_lock, deadline_ms))
		;
}

void monitor_finish(struct monitor *monitor)
{
	pthread_mutex_lock(&monitor->clients_lock);
	shut_clients_down(monitor, SHUT_RD, now_ms() + LAST_REPLIES_MS);
	shut_clients_down(monitor, SHUT_RDWR, NEVER);
	pthread_mutex_unlock(&monitor->clients_lock);
	holds_thread_stop(&monitor->holds_thread);
	listener_close(&monitor->listener);
	close_fd(monitor->exit_doorbell);
}
