/* A guest's events: QEMU's, with its name added, and OUT_OF_MEMORY. */
#include <sys/time.h>

#include "vmm/monitor/monitor.h"

json_t *event_create(const char *name, json_t *data)
{
	struct timeval now;

	gettimeofday(&now, NULL);
	return json_pack("{s:{s:I, s:I}, s:s, s:o}", "timestamp", "seconds", (json_int_t)now.tv_sec,
			 "microseconds", (json_int_t)now.tv_usec, "event", name, "data", data);
}

static void add_reason(json_t *data, enum end_reason reason)
{
	static const char *const reasons[] = {
		[END_POWER_OFF] = "guest-shutdown", [END_RESET] = "guest-reset",
		[END_PANIC] = "guest-panic",        [END_CRASH] = "guest-panic",
		[END_HOST_ERROR] = "host-error",    [END_KILLED] = "host-qmp-quit",
		[END_QUIT] = "host-qmp-quit",       [END_SIGNAL] = "host-signal",
	};

	json_object_set_new(data, "guest", json_boolean(reason <= END_CRASH));
	json_object_set_new(data, "reason", json_string(reasons[reason]));
}

static void add_disk_error(json_t *data, const struct host_error *error)
{
	json_object_update_new(data, json_pack("{s:o, s:s, s:s, s:b, s:s}", "device",
					       json_text(error->name), "operation",
					       strcmp(error->operation, "read") ? "write" : "read",
					       "action", "report", "nospace",
					       error->code == ENOSPC || error->code == EDQUOT,
					       "reason", strerrordesc_np(error->code)));
}

void monitor_vm_event(void *context, struct vm *vm, enum vm_event event, const char *message)
{
	static const char *const names[] = {
		[VM_STOPPED] = "STOP",
		[VM_RESUMED] = "RESUME",
		[VM_OUT_OF_MEMORY] = "OUT_OF_MEMORY",
		[VM_BALLOON_CHANGED] = "BALLOON_CHANGE",
		[VM_POWER_BUTTON] = "POWERDOWN",
		[VM_RESTARTED] = "RESET",
		[VM_PANICKED] = "GUEST_PANICKED",
		[VM_DISK_ERROR] = "BLOCK_IO_ERROR",
		[VM_ENDED] = "SHUTDOWN",
	};
	json_t *data = json_pack("{s:s}", "name", vm_name(vm));
	struct monitor *monitor = context;

	/* A command's client must not mistake another guest of the same name for its own. */
	if (vm->config.has_agent)
		set_number(data, "id", vm->id);
	if (vm->config.has_agent && event == VM_ENDED && *vm->end_message.text)
		message = vm->end_message.text;
	if (message)
		json_object_set_new(data, "message", json_text(message));
	if (event == VM_BALLOON_CHANGED)
		set_pages(data, "actual",
			  guest_config(vm->guest)->nr_pages -
				  guest_stat(vm->guest, STAT_BALLOONED));
	if (event == VM_PANICKED)
		json_object_set_new(data, "action",
				    json_string(vm->config.continue_on_panic ? "run" : "poweroff"));
	if (event == VM_DISK_ERROR)
		add_disk_error(data, &vm->host_error);
	if (event == VM_RESTARTED || event == VM_ENDED)
		add_reason(data, event == VM_ENDED ? vm->end_reason : END_RESET);
	monitor_broadcast(monitor, names[event], data);
	if (event == VM_ENDED && monitor->one_guest) {
		monitor->last_end = vm->end_reason;
		doorbell_ring(monitor->exit_doorbell);
	}
}
