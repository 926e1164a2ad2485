/* From a machine to a snapshot, and back. */
#include <sys/random.h>

#include "vmm/snapshot/freeze.h"
#include "vmm/snapshot/snapshot.h"

static int write_block(void *memory, const struct saved_block *block, uint8_t *data)
{
	return saved_write(memory, *block, data);
}

static int write_snapshot(struct snapshot *snapshot, struct machine *machine,
			  struct progress *progress, struct error *error)
{
	const struct vm_config *config = machine->config;
	struct saved_memory *file = &snapshot->memory;
	int ret = processors_read(&snapshot->processors, machine, error);

	if (!ret)
		ret = write_blocks(machine->guest, write_block, file, file->path, progress, error);
	for (unsigned i = 0; !ret && i < config->nr_disks; i++)
		ret = saved_disk_write(&snapshot->disks[i], &config->disks[i],
				       machine_disk(machine, i), file, progress, error);
	if (ret)
		return ret;
	snapshot_transfer(snapshot);
	machine_transfer_devices(machine, &snapshot->state);
	if (snapshot->state.problem)
		return fail(error, EINVAL, "cannot save the guest: %s", snapshot->state.problem);
	return check_written(snapshot_finish(snapshot), file->path, error);
}

static int save(struct machine *machine, int fd, const char *path, struct progress *progress,
		struct error *error)
{
	struct snapshot *snapshot = zalloc(sizeof(*snapshot));

	snapshot->shape = *machine->config;
	snapshot->entry = machine->entry;
	snapshot->memory = (struct saved_memory){ .fd = fd,
						  .path = must(strdup(path)),
						  .file_bytes = sizeof(struct snapshot_header) };
	if (getrandom(&snapshot->memory.id, sizeof(snapshot->memory.id), 0) < 0)
		abort();

	int ret = write_snapshot(snapshot, machine, progress, error);

	snapshot->memory.fd = -1;
	snapshot_destroy(snapshot);
	return ret;
}

int vm_save(struct vm *vm, const char *path, struct progress *progress, struct error *error)
{
	return freeze_and_write(vm, &(struct freeze_job){ true, save }, path, progress, error);
}

int machine_restore(struct machine *machine, struct error *error)
{
	const struct vm_config *config = machine->config;
	struct snapshot *snapshot = config->snapshot;
	struct codec *state = &snapshot->state;
	int ret = 0;

	machine_freeze_devices(machine, true);
	for (unsigned i = 0; !ret && i < config->nr_disks; i++)
		ret = saved_disk_restore(&snapshot->disks[i], &config->disks[i],
					 machine_disk(machine, i), &snapshot->memory, error);
	if (!ret)
		ret = boot_new_generation(machine->guest, &machine->entry, error);
	if (ret)
		return ret;
	/* An agent sets the time for each command, so its kernel is spared the jump. */
	if (processors_write(&snapshot->processors, machine, !config->has_agent, error))
		return snapshot_refuse_cpu(snapshot, error);
	/* After the interrupt controllers, since devices raise their interrupts again. */
	machine_transfer_devices(machine, state);
	codec_require(state, state->used == state->size, "its state is too long");
	machine_notify(machine, NOTICE_GENERATION);
	return snapshot_check_state(snapshot, error);
}
