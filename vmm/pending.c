#include "vmm/pending.h"

void vm_request_end(struct vm *vm, enum end_reason reason, const char *message)
{
	pthread_mutex_lock(&vm->pending_lock);
	/* The first reason stands, unless it would only restart the guest. */
	if (!vm->pending.end || (vm->pending.end == END_RESET && vm->config.restart_on_reset)) {
		vm->pending.end = reason;
		error_set(&vm->pending.end_message, 0, "%s", message ? message : "");
	}
	pthread_cond_signal(&vm->event_arrived);
	pthread_mutex_unlock(&vm->pending_lock);
}

bool vm_is_ending(struct vm *vm)
{
	pthread_mutex_lock(&vm->pending_lock);

	bool ending = vm->pending.end || vm->is_ending;

	pthread_mutex_unlock(&vm->pending_lock);
	return ending;
}

static void machine_ended(void *vm, enum end_reason reason, const char *message)
{
	vm_request_end(vm, reason, message);
}

static void machine_panicked(void *context)
{
	struct vm *vm = context;

	pthread_mutex_lock(&vm->pending_lock);
	vm->pending.panicked = true;
	pthread_cond_signal(&vm->event_arrived);
	pthread_mutex_unlock(&vm->pending_lock);
}

static void device_refused(void *context, const struct host_error *error)
{
	struct vm *vm = context;
	struct pending_events *pending = &vm->pending;
	unsigned i = 0;

	pthread_mutex_lock(&vm->pending_lock);
	while (i < pending->nr_host_errors && pending->host_errors[i].name != error->name)
		i++;
	if (i == pending->nr_host_errors) {
		pending->host_errors[pending->nr_host_errors++] = *error;
		pthread_cond_signal(&vm->event_arrived);
	}
	pthread_mutex_unlock(&vm->pending_lock);
}

const struct machine_ops pending_machine_ops = { machine_ended, machine_panicked, device_refused };

/* No vCPU has run yet, so its faults may be ended with zeros. The launch then fails. */
static void give_up_restoring(struct vm *vm, enum guest_event event, const char *message)
{
	pthread_mutex_lock(&vm->pending_lock);
	if (vm->restoring && !vm->pending.end) {
		vm->pending.end = END_HOST_ERROR;
		error_set(&vm->pending.end_message, 0, "%s",
			  event == GUEST_KILLED
				  ? message
				  : "no memory is left; end or balloon a guest, or add --swap");
	}

	bool gives_up = vm->restoring;

	pthread_mutex_unlock(&vm->pending_lock);
	if (gives_up)
		guest_set_dying(vm->guest);
}

void pending_memory_event(void *context, enum guest_event event, const char *message)
{
	struct vm *vm = context;

	if (event == GUEST_KILLED || event == GUEST_PAUSED)
		give_up_restoring(vm, event, message);
	if (event == GUEST_KILLED) {
		vm_request_end(vm, END_HOST_ERROR, message);
		return;
	}
	pthread_mutex_lock(&vm->pending_lock);
	bool *flag = event == GUEST_BALLOON_CHANGED ? &vm->pending.balloon_changed
						    : &vm->pending.memory_changed;

	if (event == GUEST_PAUSED)
		error_set(&vm->pending.pause_message, 0, "%s", message);
	if (!*flag)
		pthread_cond_signal(&vm->event_arrived);
	*flag = true;
	pthread_mutex_unlock(&vm->pending_lock);
}

int pending_set_restoring(struct vm *vm, bool restoring, struct error *error)
{
	int ret = 0;

	pthread_mutex_lock(&vm->pending_lock);
	vm->restoring = restoring;
	if (vm->pending.end)
		ret = fail(error, EIO, "%s cannot start: %s", vm_name(vm),
			   *vm->pending.end_message.text ? vm->pending.end_message.text
							 : "it is being ended");
	pthread_mutex_unlock(&vm->pending_lock);
	return ret;
}

struct pending_events pending_wait(struct vm *vm, uint64_t quiet_until_ms)
{
	struct pending_events *pending = &vm->pending;

	pthread_mutex_lock(&vm->pending_lock);
	while (!pending->end && !pending->memory_changed && !pending->panicked) {
		bool deferred = pending->balloon_changed || pending->nr_host_errors;
		uint64_t due_ms = MIN(deferred ? quiet_until_ms : NEVER, vm->drivers_due_ms);

		if (now_ms() >= due_ms)
			break;
		cond_wait_until(&vm->event_arrived, &vm->pending_lock, due_ms);
	}

	struct pending_events taken = *pending;

	if (pending->end || now_ms() >= quiet_until_ms) {
		pending->balloon_changed = false;
		pending->nr_host_errors = 0;
	} else {
		taken.balloon_changed = false;
		taken.nr_host_errors = 0;
	}
	pending->memory_changed = pending->panicked = false;
	vm->is_ending = pending->end && (pending->end != END_RESET || !vm->config.restart_on_reset);
	pending->end = END_NONE;
	pthread_mutex_unlock(&vm->pending_lock);
	return taken;
}
