/*
 * The reader of snapshots, up to where KVM would take over. The input is flags:1, and then pieces:
 * length:2, that many bytes, and a number of zeros:2. They are the whole file, or else its state.
 * In that case this adds the header with the right checksums, a record of three pages at 4096, and
 * after it a change to a disk.
 */
#include "vmm/snapshot/snapshot.h"

#include <sys/socket.h>

#include "tests/fuzz/fixture.h"
#include "vmm/options/options.h"

#define FLAG_WHOLE_FILE 1
#define MAX_BYTES MIB
#define MAX_CHEAP_GUEST_PAGES (16 * MIB / PAGE_BYTES)
#define DISK_BYTES (8 * KIB)

static void append_change(struct saved_memory *file)
{
	struct {
		uint64_t checksum, offset, size;
		uint8_t data[SECTOR_BYTES];
	} change = { 0, SECTOR_BYTES, SECTOR_BYTES, "changed" };

	change.checksum = saved_checksum(&change.offset, sizeof(change) - sizeof(change.checksum),
					 file->id + file->file_bytes);
	assert(!write_at(file->fd, &change, sizeof(change), file->file_bytes));
	file->file_bytes += sizeof(change);
}

static struct memory_file make_file(struct input *input)
{
	static uint8_t block[BLOCK_BYTES] = "page", zeros[UINT16_MAX];
	struct memory_file file = memory_file_create((struct input){ zeros, 0 });
	struct snapshot *made = zalloc(sizeof(*made));
	unsigned flags = take(input, 1);

	while (input->size && made->state.used < MAX_BYTES) {
		struct input piece = take_bytes(input, take(input, 2));

		codec_bytes(&made->state, (void *)piece.bytes, piece.size);
		codec_bytes(&made->state, zeros, take(input, 2));
	}
	made->memory = (struct saved_memory){ .fd = file.file.fd, .file_bytes = PAGE_BYTES };
	if (flags & FLAG_WHOLE_FILE) {
		assert(!write_at(file.file.fd, made->state.bytes, made->state.used, 0));
	} else {
		assert(!saved_write(&made->memory, (struct saved_block){ .pages = mask_of(0, 3) },
				    block));
		append_change(&made->memory);
		assert(!snapshot_finish(made));
	}
	made->memory.fd = -1;
	snapshot_destroy(made);
	return file;
}

static void ignore_msi(void *context, uint64_t address, uint32_t data)
{
	(void)context, (void)address, (void)data;
}

static void move_doorbell(void *context, int doorbell, uint64_t from, uint64_t to)
{
	(void)context, (void)doorbell, (void)from;
	assert(!to || to - PCI_WINDOW_ADDRESS < PCI_WINDOW_BYTES);
}

static void add(struct machine *machine, struct virtio_device *device)
{
	static const struct virtio_pci_ops ops = { ignore_msi, move_doorbell };
	struct virtio_slot *slot = &machine->slots[machine->nr_devices++];
	struct error error;

	*slot = (struct virtio_slot){ .device = device, .mmio.irq_doorbell = -1 };
	if (machine->config->transport == TRANSPORT_PCI)
		virtio_pci_init(slot->pci = zalloc(sizeof(*slot->pci)), device, &ops, NULL);
	else
		expect_success(virtio_mmio_init(&slot->mmio, device, &error), &error);
}

static void add_disk(struct machine *machine, struct vm_config *config, unsigned index,
		     const struct memory_file *image)
{
	struct disk_config *disk = &config->disks[index];
	struct virtio_device *device;
	struct error error = { "" };

	free(disk->path);
	disk->path = must(strdup(image->path));
	disk->temporary = !disk->read_only;
	disk->direct = false;
	disk->changes_fd = memory_file_create((struct input){ (uint8_t *)"", 0 }).file.fd;
	expect_success(virtio_blk_create(machine->guest, disk, &device, &error), &error);
	add(machine, device);
	succeeded(saved_disk_restore(&config->snapshot->disks[index], disk,
				     machine_disk(machine, index), config->memory.snapshot, &error),
		  &error);
}

static void add_devices(struct machine *machine, struct vm_config *config)
{
	static const uint8_t zeros[DISK_BYTES];
	struct memory_file image = memory_file_create((struct input){ zeros, sizeof(zeros) });
	struct guest *guest = machine->guest;
	struct error error;

	add(machine, virtio_balloon_create(guest));
	add(machine, virtio_rng_create(guest));
	for (unsigned i = 0; i < config->nr_disks; i++)
		add_disk(machine, config, i, &image);
	for (unsigned i = 0; i < config->nr_nets; i++)
		add(machine, virtio_net_create(guest, &config->nets[i],
					       socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0)));
	if (config->has_agent) {
		expect_success(virtio_vsock_create(guest, &machine->vsock, &error), &error);
		add(machine, &machine->vsock->virtio);
		expect_success(virtio_fs_create(guest, &machine->fs, &error), &error);
		add(machine, &machine->fs->virtio);
	}
	close(image.file.fd);
}

/* A damaged page ends the guest, and with it the wait for that page. */
static void end_if_killed(void *machine, enum guest_event event, const char *message)
{
	(void)message;
	if (event == GUEST_KILLED)
		guest_set_dying(((struct machine *)machine)->guest);
}

static void run_devices(struct machine *machine, struct vm_config *config)
{
	struct error error = { "" };
	struct pollfd wake;

	expect_success(console_create(&machine->console, &error), &error);
	add_devices(machine, config);
	machine_freeze_devices(machine, true);
	machine_transfer_devices(machine, &config->snapshot->state);
	machine_freeze_devices(machine, false);
	if (succeeded(snapshot_check_state(config->snapshot, &error), &error))
		for (unsigned i = 0; i < machine->nr_devices; i++)
			virtio_work(machine->slots[i].device, &wake);
	machine_remove_virtio(machine);
	console_put(machine->console);
}

static void start_clone(struct vm_config *config)
{
	_Alignas(4096) static uint8_t data[BLOCK_BYTES];
	struct machine *machine = zalloc(sizeof(*machine));
	struct cpu_topology topology = cpu_topology(config);
	const struct kvm_cpuid2 *cpuid = config->snapshot->processors.cpuid;
	struct error error = { "" };
	struct saved_block block;

	free(cpuid_for_cpu(cpuid, &topology, config->nr_cpus - 1));
	expect_success(cpuid_check_offers(cpuid, cpuid, &error), &error);
	machine->config = config;
	if (config->memory.nr_pages <= MAX_CHEAP_GUEST_PAGES &&
	    succeeded(guest_create(lasting_pool(), &config->memory, end_if_killed, machine,
				   &machine->guest, &error),
		      &error)) {
		for (uint64_t i = 0; i * BLOCK_PAGES < config->memory.nr_pages; i++)
			succeeded(guest_read_block(machine->guest, i, &block, data, &error),
				  &error);
		run_devices(machine, config);
		guest_end(machine->guest);
	}
	free(machine);
}

void fuzz(struct input *input)
{
	struct memory_file file = make_file(input);
	const char *words[] = { "--from", file.path };
	struct options *options = options_create(NULL);
	struct error error = { "" };

	expect_success(options_parse(options, OPTIONS_GUEST, ARRAY_SIZE(words), words, &error),
		       &error);
	if (succeeded(options_open_snapshot(options, &error), &error))
		start_clone(&options->vm);
	options_destroy(options);
	close(file.file.fd);
}
