#include "vmm/snapshot/save.h"

#include <sys/mman.h>
#include <sys/random.h>

#include "vmm/boot/boot.h"

int check_written(int ret, const char *path, struct error *error)
{
	if (ret)
		error_set(error, -ret, "cannot write %s", path);
	return ret;
}

int write_blocks(struct guest *guest,
		 int (*write)(void *context, const struct saved_block *block, uint8_t *data),
		 void *context, const char *path, struct progress *progress, struct error *error)
{
	uint64_t nr_blocks = div_up(guest_config(guest)->nr_pages, BLOCK_PAGES);
	/* From malloc() it could stay in the process's RSS. */
	uint8_t *data =
		mmap(NULL, BLOCK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	struct saved_block block;
	int ret = 0;

	if (data == MAP_FAILED)
		return fail_errno(error, "cannot allocate a buffer");
	for (uint64_t index = 0; !ret && index < nr_blocks; index++) {
		ret = guest_read_block(guest, index, &block, data, error);
		if (!ret)
			ret = check_written(write(context, &block, data), path, error);
		if (!ret && !progress_step(progress, index + 1, nr_blocks))
			ret = -EINTR;
	}
	munmap(data, BLOCK_BYTES);
	return ret;
}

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

int snapshot_save(struct machine *machine, int fd, const char *path, struct progress *progress,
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

/* The error says what the host's CPU lacks. */
static int refuse_cpu(const struct snapshot *snapshot, struct error *error)
{
	struct error cause = *error;

	return fail(error, ENOTSUP,
		    "the snapshot %s is for another CPU: %s; boot the guest and save it here",
		    snapshot->memory.path, cause.text);
}

int snapshot_load(const struct snapshot *snapshot, struct machine *plan, struct error *error)
{
	plan->cpuid = snapshot->processors.cpuid;
	plan->entry = snapshot->entry;
	return cpuid_check_offers(plan->kvm->cpuid, plan->cpuid, error)
		       ? refuse_cpu(snapshot, error)
		       : 0;
}

int snapshot_restore(struct machine *machine, struct error *error)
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
		return refuse_cpu(snapshot, error);
	/* After the interrupt controllers, since devices raise their interrupts again. */
	machine_transfer_devices(machine, state);
	codec_require(state, state->used == state->size, "its state is too long");
	machine_notify(machine, NOTICE_GENERATION);
	return snapshot_check_state(snapshot, error);
}
