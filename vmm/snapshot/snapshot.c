#include "vmm/snapshot/snapshot.h"

#include <fcntl.h>
#include <sys/stat.h>

/* The most blocks, with room for all else. */
#define MAX_STATE_BYTES (VM_MAX_MEMORY / BLOCK_BYTES * sizeof(struct saved_block) + 4 * MIB)

static_assert(sizeof(struct snapshot_header) == PAGE_BYTES, "the format says so");
static_assert(sizeof(struct saved_block) == 144, "the format says so");

static void transfer_nodes(struct vm_config *shape, struct codec *codec)
{
	struct guest_config *memory = &shape->memory;
	uint64_t nr_pages = 0;

	codec_bounded(codec, memory->nr_nodes, 1, GUEST_MAX_NODES);
	for (struct guest_node *node = memory->nodes; node < memory->nodes + memory->nr_nodes;
	     node++) {
		codec_bounded(codec, node->nr_pages, 8, memory->nr_pages);
		codec_require(codec, node->nr_pages * PAGE_BYTES % MIB == 0,
			      "a node has an odd size");
		nr_pages += node->nr_pages;
	}
	codec_require(codec, !memory->nr_nodes || nr_pages == memory->nr_pages,
		      "its nodes do not add up");
	for (unsigned cpu = 0; cpu < shape->nr_cpus; cpu++)
		codec_bounded(codec, shape->cpu_node[cpu], 1, excess(memory->nr_nodes, 1));
}

static void transfer_shape(struct snapshot *snapshot, struct codec *codec)
{
	struct vm_config *shape = &snapshot->shape;
	bool is_pci = shape->transport == TRANSPORT_PCI;

	codec_bounded(codec, shape->memory.nr_pages, 8, VM_MAX_MEMORY / PAGE_BYTES);
	codec_bounded(codec, shape->nr_cpus, 1, VM_MAX_CPUS);
	codec_require(codec, shape->memory.nr_pages >= VM_MIN_MEMORY / PAGE_BYTES && shape->nr_cpus,
		      "its guest is too small");
	transfer_nodes(shape, codec);
	codec_flag(codec, is_pci);
	shape->transport = is_pci ? TRANSPORT_PCI : TRANSPORT_MMIO;
	codec_flag(codec, shape->has_agent);
	codec_flag(codec, snapshot->entry.is_linux);
	codec_flag(codec, snapshot->entry.is_32_bit);
	codec_bounded(codec, snapshot->entry.generation_id, 8, MIB);
	codec_bounded(codec, shape->nr_nets, 1, VM_MAX_NETS);
	for (struct net_config *net = shape->nets; net < shape->nets + shape->nr_nets; net++) {
		codec_flag(codec, net->is_user);
		codec_bytes(codec, net->mac, ETH_ALEN);
	}
	codec_bounded(codec, shape->nr_disks, 1, VM_MAX_DISKS);
	for (unsigned i = 0; i < shape->nr_disks; i++)
		saved_disk_transfer(&snapshot->disks[i], &shape->disks[i], codec);
}

static void transfer_blocks(struct saved_memory *memory, struct codec *codec)
{
	codec_bounded(codec, memory->nr_blocks, 8,
		      codec->loading ? codec->size / sizeof(*memory->blocks) : UINT64_MAX);
	if (codec->loading)
		memory->blocks = zalloc((memory->nr_blocks + 1) * sizeof(*memory->blocks));
	codec_bytes(codec, memory->blocks, memory->nr_blocks * sizeof(*memory->blocks));
}

void snapshot_transfer(struct snapshot *snapshot)
{
	transfer_shape(snapshot, &snapshot->state);
	transfer_blocks(&snapshot->memory, &snapshot->state);
	processors_transfer(&snapshot->processors, snapshot->shape.nr_cpus, &snapshot->state);
}

static uint64_t header_checksum(const struct snapshot_header *header)
{
	return saved_checksum(header, offsetof(struct snapshot_header, checksum), 0);
}

int snapshot_finish(const struct snapshot *snapshot)
{
	uint64_t end = snapshot->memory.file_bytes;
	const struct codec *state = &snapshot->state;
	struct snapshot_header header = {
		.version = SNAPSHOT_VERSION,
		.id = snapshot->memory.id,
		.state_offset = end,
		.state_bytes = state->used,
		.state_checksum = saved_checksum(state->bytes, state->used, snapshot->memory.id),
	};
	int ret = write_at(snapshot->memory.fd, state->bytes, state->used, end);

	memcpy(header.magic, SNAPSHOT_MAGIC, sizeof(header.magic));
	header.checksum = header_checksum(&header);
	return ret ? ret : write_at(snapshot->memory.fd, &header, sizeof(header), 0);
}

bool snapshot_is_at(int fd)
{
	char magic[sizeof(SNAPSHOT_MAGIC)] = "";

	return !read_at(fd, magic, sizeof(magic) - 1, 0) && !strcmp(magic, SNAPSHOT_MAGIC);
}

static int read_header(const struct saved_memory *file, struct snapshot_header *header,
		       struct error *error)
{
	size_t size = MIN(file->file_bytes, sizeof(*header));
	int ret = read_at(file->fd, header, size, 0);

	if (ret)
		return saved_explain(file, ret, error);
	if (!size || memcmp(header->magic, SNAPSHOT_MAGIC, MIN(size, sizeof(header->magic))) != 0)
		return fail(error, EBADMSG, "%s is %s a snapshot; make one with the monitor's save",
			    file->path, size ? "not" : "empty, not");
	if (header->version > SNAPSHOT_VERSION)
		return fail(error, ENOTSUP,
			    "the snapshot %s is of format version %lu, and this buddyvm reads up "
			    "to %d; use a newer one",
			    file->path, header->version, SNAPSHOT_VERSION);
	if (size == sizeof(*header) &&
	    (header->checksum != header_checksum(header) || header->state_bytes > MAX_STATE_BYTES))
		return fail(error, EBADMSG,
			    "the snapshot %s is damaged: its header's checksum does not match",
			    file->path);
	if (size < sizeof(*header) || header->state_offset > file->file_bytes ||
	    header->state_bytes > file->file_bytes - header->state_offset)
		return fail(error, EBADMSG,
			    "the snapshot %s is cut short, after %lu bytes; copy it again",
			    file->path, file->file_bytes);
	return 0;
}

static int read_state(struct snapshot *snapshot, struct error *error)
{
	struct snapshot_header header = { 0 };
	struct codec *state = &snapshot->state;
	int ret = read_header(&snapshot->memory, &header, error);

	if (ret)
		return ret;
	snapshot->memory.id = header.id;
	*state = (struct codec){ .loading = true,
				 .bytes = zalloc(header.state_bytes + 1),
				 .size = header.state_bytes };
	ret = read_at(snapshot->memory.fd, state->bytes, state->size, header.state_offset);
	if (!ret && saved_checksum(state->bytes, state->size, header.id) != header.state_checksum)
		ret = -EBADMSG;
	if (ret)
		return saved_explain(&snapshot->memory, ret, error);
	snapshot_transfer(snapshot);
	return snapshot_check_state(snapshot, error);
}

int snapshot_open(const char *path, struct snapshot **opened, struct error *error)
{
	struct snapshot *snapshot = *opened = zalloc(sizeof(*snapshot));
	struct file file = { .fd = -1 };
	struct stat status = { 0 };
	int ret = file_open(&file, path, O_RDONLY, error);

	vm_config_init(&snapshot->shape);
	if (!ret)
		fstat(file.fd, &status);
	snapshot->memory = (struct saved_memory){ .fd = file.fd,
						  .path = must(strdup(path)),
						  .file_bytes = file.size_bytes,
						  .modified = status.st_mtim };
	/* The lock keeps anyone from using the file as a disk or a log meanwhile. */
	if (!ret)
		ret = file_lock(file.fd, path, false, "something is writing to it", error);
	return ret ? ret : read_state(snapshot, error);
}

void snapshot_destroy(struct snapshot *snapshot)
{
	if (!snapshot)
		return;
	close_fd(snapshot->memory.fd);
	free(snapshot->memory.path);
	free(snapshot->memory.blocks);
	for (unsigned i = 0; i < VM_MAX_DISKS; i++)
		free(snapshot->disks[i].path);
	processors_clear(&snapshot->processors);
	free(snapshot->state.bytes);
	free(snapshot);
}

int snapshot_check_state(const struct snapshot *snapshot, struct error *error)
{
	if (!snapshot->state.problem)
		return 0;
	return fail(error, EBADMSG, "the snapshot %s is damaged: %s", snapshot->memory.path,
		    snapshot->state.problem);
}
