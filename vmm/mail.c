#include "vmm/mail.h"

void vm_request_end(struct vm *vm, enum end_reason reason, const char *message)
{
	pthread_mutex_lock(&vm->mail_lock);
	/* The first reason stands, unless it would only restart the guest. */
	if (!vm->mail.end || (vm->mail.end == END_RESET && vm->config.restart_on_reset)) {
		vm->mail.end = reason;
		error_set(&vm->mail.end_message, 0, "%s", message ? message : "");
	}
	pthread_cond_signal(&vm->mail_arrived);
	pthread_mutex_unlock(&vm->mail_lock);
}

bool vm_is_ending(struct vm *vm)
{
	pthread_mutex_lock(&vm->mail_lock);

	bool ending = vm->mail.end || vm->is_ending;

	pthread_mutex_unlock(&vm->mail_lock);
	return ending;
}

static void machine_ended(void *vm, enum end_reason reason, const char *message)
{
	vm_request_end(vm, reason, message);
}

static void machine_panicked(void *context)
{
	struct vm *vm = context;

	pthread_mutex_lock(&vm->mail_lock);
	vm->mail.panicked = true;
	pthread_cond_signal(&vm->mail_arrived);
	pthread_mutex_unlock(&vm->mail_lock);
}

static void device_refused(void *context, const struct host_error *error)
{
	struct vm *vm = context;
	struct vm_mail *mail = &vm->mail;
	unsigned i = 0;

	pthread_mutex_lock(&vm->mail_lock);
	while (i < mail->nr_host_errors && mail->host_errors[i].name != error->name)
		i++;
	if (i == mail->nr_host_errors) {
		mail->host_errors[mail->nr_host_errors++] = *error;
		pthread_cond_signal(&vm->mail_arrived);
	}
	pthread_mutex_unlock(&vm->mail_lock);
}

const struct machine_ops mail_machine_ops = { machine_ended, machine_panicked, device_refused };

/* No vCPU has run yet, so its faults may be ended with zeros. The launch then fails. */
static void give_up_restoring(struct vm *vm, enum guest_event event, const char *message)
{
	pthread_mutex_lock(&vm->mail_lock);
	if (vm->restoring && !vm->mail.end) {
		vm->mail.end = END_HOST_ERROR;
		error_set(&vm->mail.end_message, 0, "%s",
			  event == GUEST_KILLED
				  ? message
				  : "no memory is left; end or balloon a guest, or add --swap");
	}

	bool gives_up = vm->restoring;

	pthread_mutex_unlock(&vm->mail_lock);
	if (gives_up)
		guest_set_dying(vm->guest);
}

void mail_memory_event(void *context, enum guest_event event, const char *message)
{
	struct vm *vm = context;

	if (event == GUEST_KILLED || event == GUEST_PAUSED)
		give_up_restoring(vm, event, message);
	if (event == GUEST_KILLED) {
		vm_request_end(vm, END_HOST_ERROR, message);
		return;
	}
	pthread_mutex_lock(&vm->mail_lock);
	bool *flag = event == GUEST_BALLOON_CHANGED ? &vm->mail.balloon_changed
						    : &vm->mail.memory_changed;

	if (event == GUEST_PAUSED)
		error_set(&vm->mail.pause_message, 0, "%s", message);
	if (!*flag)
		pthread_cond_signal(&vm->mail_arrived);
	*flag = true;
	pthread_mutex_unlock(&vm->mail_lock);
}

int mail_set_restoring(struct vm *vm, bool restoring, struct error *error)
{
	int ret = 0;

	pthread_mutex_lock(&vm->mail_lock);
	vm->restoring = restoring;
	if (vm->mail.end)
		ret = fail(error, EIO, "%s cannot start: %s", vm_name(vm),
			   *vm->mail.end_message.text ? vm->mail.end_message.text
						      : "it is being ended");
	pthread_mutex_unlock(&vm->mail_lock);
	return ret;
}

struct vm_mail mail_wait(struct vm *vm, uint64_t quiet_until_ms)
{
	struct vm_mail *mail = &vm->mail;

	pthread_mutex_lock(&vm->mail_lock);
	while (!mail->end && !mail->memory_changed && !mail->panicked) {
		bool held = mail->balloon_changed || mail->nr_host_errors;
		uint64_t due_ms = MIN(held ? quiet_until_ms : NEVER, vm->drivers_due_ms);

		if (now_ms() >= due_ms)
			break;
		cond_wait_until(&vm->mail_arrived, &vm->mail_lock, due_ms);
	}

	struct vm_mail taken = *mail;

	if (mail->end || now_ms() >= quiet_until_ms) {
		mail->balloon_changed = false;
		mail->nr_host_errors = 0;
	} else {
		taken.balloon_changed = false;
		taken.nr_host_errors = 0;
	}
	mail->memory_changed = mail->panicked = false;
	vm->is_ending = mail->end && (mail->end != END_RESET || !vm->config.restart_on_reset);
	mail->end = END_NONE;
	pthread_mutex_unlock(&vm->mail_lock);
	return taken;
}
