/* The life of one virtual machine, from its launch until it ends. */
#include <unistd.h>

#include "base/file.h"
#include "vmm/boot/boot.h"
#include "vmm/boot/cmdline.h"
#include "vmm/pending.h"
#include "vmm/snapshot/save.h"

/* What a guest can repeat at will is reported at most this often. */
#define EVENT_PAUSE_MS 1000
#define DRIVER_TIMEOUT_MS 30000
/* Keeps a guest that resets at once from flooding the clients with events. */
#define RESTART_PAUSE_US 250000

static void emit(struct vm *vm, enum vm_event event, const char *message)
{
	vm->vmm->on_event(vm->vmm->context, vm, event, message);
}

void vm_apply_run_state(struct vm *vm)
{
	guest_set_stopped(vm->guest, vm->stopped_by_user);
	if (vm->machine)
		vcpus_set_state(vm->machine, vm_is_running(vm) ? RUN_RUNNING : RUN_PAUSED);
}

/* A guest runs unless the user has stopped it or it waits for memory. */
static void set_pause_cause(struct vm *vm, _Atomic bool *cause, bool value)
{
	pthread_mutex_lock(&vm->control_lock);
	bool was_running = vm_is_running(vm);

	*cause = value;
	vm_apply_run_state(vm);
	if (vm_is_running(vm) != was_running)
		emit(vm, was_running ? VM_STOPPED : VM_RESUMED, NULL);
	pthread_mutex_unlock(&vm->control_lock);
}

void vm_set_stopped(struct vm *vm, bool stopped)
{
	set_pause_cause(vm, &vm->stopped_by_user, stopped);
}

void vm_press_power_button(struct vm *vm)
{
	pthread_mutex_lock(&vm->control_lock);
	if (vm->machine)
		machine_notify(vm->machine, NOTICE_BUTTON);
	pthread_mutex_unlock(&vm->control_lock);
	emit(vm, VM_POWER_BUTTON, NULL);
}

int vm_attach(struct vm *vm, enum vm_socket kind, int fd, uint32_t *id, struct error *error)
{
	int ret;

	pthread_mutex_lock(&vm->control_lock);
	if (vm->machine && vm->config.has_agent) {
		ret = sockets_add(kind == VM_SOCKET_AGENT ? vm->machine->vsock : vm->machine->fs,
				  fd, id, error);
	} else {
		close(fd);
		ret = fail(error, ENOTCONN,
			   vm->config.has_agent ? "%s is ending or restarting"
						: "%s has no agent; launch it with --agent",
			   vm_name(vm));
	}
	pthread_mutex_unlock(&vm->control_lock);
	return ret;
}

/* Pauses the guest when the pool cannot serve its faults, and resumes it when it can. */
static void follow_memory(struct vm *vm, const char *message)
{
	bool paused = guest_is_paused_for_memory(vm->guest);

	if (paused == vm->paused_for_memory)
		return;
	if (paused)
		emit(vm, VM_OUT_OF_MEMORY, message);
	pool_log(vm->vmm->pool, "%s: %s", vm_name(vm),
		 paused ? message : "memory is available again");
	set_pause_cause(vm, &vm->paused_for_memory, paused);
}

static const char *reopened_file(const struct vm_config *config, unsigned index)
{
	return index < 2 ? (index ? config->dump_dtb : config->kernel)
			 : config->disks[index - 2].path;
}

/* Through a share, a guest could put a link to any file in place of its disk, and then restart. */
static int check_files(const struct vm *vm, struct error *error)
{
	for (unsigned i = 0; vm->config.has_agent && i < VM_MAX_FILES; i++) {
		const char *path = reopened_file(&vm->config, i);
		struct file_id now = file_identify(path);

		if (now.device != vm->files[i].device || now.inode != vm->files[i].inode)
			return fail(error, ESTALE, "%s has been replaced; launch the guest anew",
				    path);
	}
	return 0;
}

static int boot(void *context, struct error *error)
{
	struct vm *vm = context;
	const struct snapshot *snapshot = vm->config.snapshot;
	struct machine plan = { .kvm = &vm->vmm->kvm,
				.config = &vm->config,
				.guest = vm->guest,
				.console = vm->console,
				.cpuid = vm->vmm->kvm.cpuid,
				.ops = &pending_machine_ops,
				.context = vm };
	int ret = snapshot ? snapshot_load(snapshot, &plan, error)
			   : boot_load(vm->guest, &vm->config, &plan.entry, error);

	if (!ret)
		ret = machine_create(&plan, &vm->machine, error);
	vm->is_32_bit = !ret && vm->machine->entry.is_32_bit;
	return ret;
}

static int restore(struct vm *vm, struct error *error)
{
	int ret = pending_set_restoring(vm, true, error);

	if (!ret)
		ret = snapshot_restore(vm->machine, error);
	if (pending_set_restoring(vm, false, error))
		return -EIO;
	if (!ret)
		machine_freeze_devices(vm->machine, false);
	return ret;
}

static void power_down(struct vm *vm)
{
	pthread_mutex_lock(&vm->control_lock);
	struct machine *machine = vm->machine;

	vm->machine = NULL;
	pthread_mutex_unlock(&vm->control_lock);
	if (machine)
		machine_destroy(machine);
}

static bool has_direct_disk(const struct vm_config *config)
{
	for (unsigned i = 0; i < config->nr_disks; i++)
		if (config->disks[i].direct)
			return true;
	return false;
}

static void restart(struct vm *vm)
{
	struct pool *pool = vm->vmm->pool;
	struct error error;
	/* Its disks' bounce buffers stay, or a neighbour could take their frames. */
	bool keeps_buffers = has_direct_disk(&vm->config) && !bounce_attach(pool, &error);

	power_down(vm);
	usleep(RESTART_PAUSE_US);
	pthread_mutex_lock(&vm->control_lock);
	int ret = check_files(vm, &error);

	if (!ret)
		ret = guest_restart(vm->guest, boot, vm, &error);
	if (!ret) {
		emit(vm, VM_RESTARTED, NULL);
		vm_apply_run_state(vm);
	}
	pthread_mutex_unlock(&vm->control_lock);
	if (keeps_buffers)
		bounce_detach(pool);
	if (ret) {
		error_prefix(&error, "cannot restart");
		vm_request_end(vm, END_HOST_ERROR, error.text);
	}
	follow_memory(vm, "");
}

/* Each cause is logged once for each file. */
static bool is_worth_logging(struct vm *vm, const struct host_error *error)
{
	for (unsigned i = 0; i < vm->nr_logged_errors; i++)
		if (vm->logged_errors[i].name == error->name &&
		    vm->logged_errors[i].code == error->code)
			return false;
	if (vm->nr_logged_errors == VM_MAX_LOGGED_ERRORS)
		return false;
	vm->logged_errors[vm->nr_logged_errors++] = *error;
	return true;
}

static void report_host_error(struct vm *vm, const struct host_error *error)
{
	struct error message;

	if (error->is_tap && error->code == EIO)
		error_set(&message, 0, "the tap %s is down; run 'ip link set %s up'", error->name,
			  error->name);
	else
		error_set(&message, error->code, "cannot %s %s%s", error->operation,
			  error->is_tap ? "the tap " : "", error->name);
	vm->host_error = *error;
	if (is_worth_logging(vm, error))
		pool_log(vm->vmm->pool, "%s: %s", vm_name(vm), message.text);
	if (error->is_disk)
		emit(vm, VM_DISK_ERROR, message.text);
}

/* Runs once: when the guest has had time to boot, or ends by itself before that. */
static void check_drivers(struct vm *vm)
{
	const char *kind = vm->machine ? machine_find_undriven(vm->machine) : NULL;

	vm->drivers_due_ms = NEVER;
	/* An agent's client explains a boot that fails. */
	if (kind && !*vm->warning.text && !vm->config.has_agent)
		pool_log(vm->vmm->pool,
			 "%s: warning: no driver has started its virtio-%s device; the kernel or "
			 "its initrd needs ACPI, %s and virtio_%s",
			 vm_name(vm), kind,
			 vm->config.transport == TRANSPORT_PCI ? "MSI, virtio_pci" : "virtio_mmio",
			 kind);
}

static void vm_main(void *argument)
{
	uint64_t quiet_until_ms = 0, reported_balloon = 0;
	struct vm *vm = argument;
	struct pending_events pending;

	do {
		pending = pending_wait(vm, quiet_until_ms);
		if (pending.memory_changed && !pending.end)
			follow_memory(vm, pending.pause_message.text);
		if (pending.balloon_changed &&
		    guest_stat(vm->guest, STAT_BALLOONED) != reported_balloon) {
			reported_balloon = guest_stat(vm->guest, STAT_BALLOONED);
			quiet_until_ms = now_ms() + EVENT_PAUSE_MS;
			emit(vm, VM_BALLOON_CHANGED, NULL);
		}
		for (unsigned i = 0; i < pending.nr_host_errors; i++) {
			quiet_until_ms = now_ms() + EVENT_PAUSE_MS;
			report_host_error(vm, &pending.host_errors[i]);
		}
		if (pending.panicked)
			emit(vm, VM_PANICKED, NULL);
		if (now_ms() >= vm->drivers_due_ms && !vm_is_running(vm))
			vm->drivers_due_ms = now_ms() + DRIVER_TIMEOUT_MS;
		if (now_ms() >= vm->drivers_due_ms ||
		    (pending.end && pending.end <= END_CRASH && vm->drivers_due_ms != NEVER))
			check_drivers(vm);
		if (pending.end == END_RESET && vm->config.restart_on_reset) {
			restart(vm);
			pending.end = END_NONE;
		}
	} while (!pending.end);

	vm->end_reason = pending.end;
	vm->end_message = pending.end_message;
	if (*pending.end_message.text)
		pool_log(vm->vmm->pool, "%s: %s", vm_name(vm), pending.end_message.text);
	if (pending.end == END_PANIC && !vm->config.continue_on_panic)
		emit(vm, VM_PANICKED, NULL);
	power_down(vm);
	guest_release(vm->guest);
	vmm_retire(vm);
}

static void serial_main(void *argument)
{
	struct vm *vm = argument;
	struct error error;
	uint64_t position = 0;
	int ret, logged = 0;

	/* A full disk may get room again, as when the file is rotated. */
	do {
		ret = console_pump(vm->console, vm->serial_fd, CONSOLE_OUTPUT_ONLY, &position,
				   &error);
		if (ret && ret != logged)
			pool_log(vm->vmm->pool, "%s: %s: %s", vm_name(vm), vm->config.serial_path,
				 error.text);
		logged = ret;
	} while (ret == -ENOSPC || ret == -EDQUOT || ret == -EFBIG);
}

static int open_serial_file(struct vm *vm, struct error *error)
{
	int ret = file_create(vm->config.serial_path, &vm->serial_fd, error);

	return ret ? ret
		   : thread_start(&vm->serial_thread, THREAD_DEVICE, "serial", serial_main, vm,
				  error);
}

static void prepare_warnings(struct vm *vm)
{
	bool is_linux = vm->machine->entry.is_linux;
	const char *word =
		is_linux && vm->config.append ? cmdline_find_harmful(vm->config.append) : NULL;

	vm->drivers_due_ms = is_linux ? now_ms() + DRIVER_TIMEOUT_MS : NEVER;
	if (!word)
		return;
	error_set(&vm->warning, 0,
		  "with '%s' Linux gets no interrupts from its devices, since this machine has "
		  "only ACPI and APICs; take it out of --append",
		  word);
	pool_log(vm->vmm->pool, "%s: warning: %s", vm_name(vm), vm->warning.text);
}

int vm_start(struct vm *vm, struct error *error)
{
	if (vm_config_check_output(&vm->config, vm->config.serial_path, error) ||
	    vm_config_check_output(&vm->config, vm->config.dump_dtb, error))
		return -EINVAL;

	int ret = console_create(&vm->console, error);

	for (unsigned i = 0; !ret && i < vm->config.nr_disks; i++)
		if (vm->config.disks[i].temporary)
			ret = changes_create(&vm->config.disks[i].changes_fd, error);
	if (!ret)
		ret = guest_create(vm->vmm->pool, &vm->config.memory, pending_memory_event, vm,
				   &vm->guest, error);
	if (!ret)
		ret = boot(vm, error);
	if (!ret && vm->config.snapshot)
		ret = restore(vm, error);
	if (!ret)
		prepare_warnings(vm);
	for (unsigned i = 0; i < VM_MAX_FILES; i++)
		vm->files[i] = file_identify(reopened_file(&vm->config, i));
	if (!vm->config.restart_on_reset)
		close_and_clear(&vm->config.initrd_fd);
	/* Only now, so that a launch that fails leaves the last run's log alone. */
	if (!ret && vm->config.serial == SERIAL_FILE)
		ret = open_serial_file(vm, error);
	if (!ret)
		ret = thread_spawn("vm", vm_main, vm, error);
	if (ret) {
		power_down(vm);
		return ret;
	}
	pthread_mutex_lock(&vm->control_lock);
	vm_apply_run_state(vm);
	pthread_mutex_unlock(&vm->control_lock);
	return 0;
}

void vm_free(struct vm *vm)
{
	if (vm->guest)
		guest_destroy(vm->guest);
	if (vm->console)
		console_put(vm->console);
	close_fd(vm->serial_fd);
	snapshot_destroy(vm->config.snapshot);
	vm_config_clear(&vm->config);
	free(vm);
}
