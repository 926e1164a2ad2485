/* Freezing a guest, devices and all, while it is written to a snapshot or a dump. */
#include <fcntl.h>

#include "base/new_file.h"
#include "vmm/snapshot/save.h"
#include "vmm/vmm.h"

#define POLL_US 1000
/* A command's sockets close a moment after its client has had the status. */
#define COMMAND_TIMEOUT_MS 5000
/* Longer than a vCPU waits for a reader of its console. */
#define REST_TIMEOUT_MS (3 * CONSOLE_TIMEOUT_MS)
/* A thread that has not come to rest by then waits in a fault, and needs a frame to get out. */
#define LEND_AFTER_MS 500
#define LENT_FRAMES 1024

struct watch {
	struct progress progress, *client;
	struct vm *vm;
};

static bool has_ended(struct vm *vm)
{
	return vm_is_ending(vm) || vm->machine->state == RUN_HALTED;
}

/* Stops the write if the guest is to end or restart, since that has to wait for us. */
static bool step(struct progress *progress, uint64_t done, uint64_t total)
{
	struct watch *watch = container_of(progress, struct watch, progress);

	return !has_ended(watch->vm) && progress_step(watch->client, done, total);
}

/* Returns false at the deadline. Only an interruption sets *ret. */
static bool wait_a_little(struct watch *watch, uint64_t deadline_ms, int *ret)
{
	usleep(POLL_US);
	if (!step(&watch->progress, 0, 1))
		*ret = -EINTR;
	return !*ret && now_ms() < deadline_ms;
}

/* A command's streams and shares are its client's, which no clone would have. */
static int wait_for_commands(struct watch *watch, struct error *error)
{
	const struct machine *machine = watch->vm->machine;
	uint64_t deadline_ms = now_ms() + COMMAND_TIMEOUT_MS;
	int ret = 0;

	while (machine->vsock) {
		bool has_client = sockets_are_in_use(machine->vsock);

		if (!has_client && !sockets_are_in_use(machine->fs))
			break;
		if (!wait_a_little(watch, deadline_ms, &ret))
			return ret ? ret
				   : fail(error, EBUSY,
					  "%s cannot be saved while %s; let that end first",
					  vm_name(watch->vm),
					  has_client ? "a command is running"
						     : "a program that a command left running uses "
						       "its shares");
	}
	return 0;
}

/* The vCPUs must stop first, since a vCPU can give a device work or wait for its lock. */
static bool is_at_rest(struct machine *machine)
{
	bool at_rest = vcpus_have_stopped(machine);

	for (unsigned i = 0; at_rest && i < machine->nr_devices; i++)
		at_rest = virtio_is_at_rest(machine->slots[i].device);
	return at_rest;
}

static int freeze(struct watch *watch, struct error *error)
{
	struct machine *machine = watch->vm->machine;
	uint64_t start_ms = now_ms();
	bool has_lent = false;
	int ret = 0;

	guest_set_stopped(machine->guest, true);
	machine_freeze_devices(machine, true);
	vcpus_set_state(machine, RUN_PAUSED);
	while (!ret && !is_at_rest(machine)) {
		if (!has_lent && (has_lent = now_ms() >= start_ms + LEND_AFTER_MS))
			guest_lend_reserve(machine->guest, LENT_FRAMES);
		if (!wait_a_little(watch, start_ms + REST_TIMEOUT_MS, &ret) && !ret)
			ret = fail(
				error, ETIMEDOUT, "%s does not come to rest: %s",
				vm_name(watch->vm),
				guest_is_paused_for_memory(machine->guest)
					? "it waits for more memory than the reserve has; free some"
					: "a device waits for the host");
	}
	guest_lend_reserve(machine->guest, 0);
	return !ret && machine->state == RUN_HALTED ? -EINTR : ret;
}

static int write_frozen(struct watch *watch, bool is_snapshot, const struct new_file *file,
			struct error *error)
{
	struct vm *vm = watch->vm;
	int ret = 0;

	assert_locked(&vm->control_lock);
	if (!vm->machine)
		return fail(error, ENOTCONN, "%s is ending or restarting", vm_name(vm));
	if (is_snapshot)
		ret = wait_for_commands(watch, error);
	if (!ret)
		ret = freeze(watch, error);
	if (!ret)
		ret = (is_snapshot ? snapshot_save : dump_write)(vm->machine, file->fd, file->path,
								 &watch->progress, error);
	machine_freeze_devices(vm->machine, false);
	vm_apply_run_state(vm);
	if (ret == -EINTR)
		error_set(error, 0, "%s; %s is as it was",
			  has_ended(vm) ? "the guest has ended or is restarting" : "interrupted",
			  file->path);
	return ret;
}

/* Clones keep the snapshot that they have open. Any other file in use is someone's disk or log. */
static int check_target(const struct vm *vm, bool is_snapshot, const char *path,
			struct error *error)
{
	struct file old;
	int ret = vm_config_check_output(&vm->config, path, error);

	if (ret || file_open(&old, path, O_RDWR, error))
		return ret;
	ret = file_lock(old.fd, path, !is_snapshot || !snapshot_is_at(old.fd), "name another file",
			error);
	close(old.fd);
	return ret;
}

/* Replaces the file only if all goes well. Either way the guest goes on as it was. */
static int freeze_and_write(struct vm *vm, bool is_snapshot, const char *path,
			    struct progress *progress, struct error *error)
{
	struct watch watch = { { step }, progress, vm };
	struct new_file file;
	int ret = new_file_open(&file, path, error);

	if (!ret)
		ret = check_target(vm, is_snapshot, path, error);
	if (!ret) {
		pthread_mutex_lock(&vm->control_lock);
		ret = write_frozen(&watch, is_snapshot, &file, error);
		pthread_mutex_unlock(&vm->control_lock);
	}
	if (!ret)
		ret = new_file_commit(&file, error);
	new_file_close(&file);
	return ret;
}

int vm_save(struct vm *vm, const char *path, struct progress *progress, struct error *error)
{
	return freeze_and_write(vm, true, path, progress, error);
}

int vm_dump(struct vm *vm, const char *path, struct progress *progress, struct error *error)
{
	return freeze_and_write(vm, false, path, progress, error);
}
