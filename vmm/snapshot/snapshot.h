/*
 * A snapshot's file: a header, the guest's pages, its writes to temporary disks, and its state.
 * docs/snapshot-format.md is the format's definition. Every later release must read it as it is.
 *
 * All of it is untrusted. Opening checks the header and the state, as far as that needs no machine.
 * Pages are checked when they are read.
 */
#ifndef VMM_SNAPSHOT_SNAPSHOT_H
#define VMM_SNAPSHOT_SNAPSHOT_H

#include "vmm/snapshot/disks.h"
#include "vmm/snapshot/processors.h"

#define SNAPSHOT_VERSION 1
#define SNAPSHOT_MAGIC "buddyvm-snapshot"

struct snapshot_header {
	char magic[sizeof(SNAPSHOT_MAGIC) - 1];
	uint64_t version, id;
	uint64_t state_offset, state_bytes, state_checksum;
	uint8_t zeros[PAGE_BYTES - 64];
	uint64_t checksum; /* of all before it */
};

struct snapshot {
	/* Of this, only what the guest can see: its CPUs, memory, nodes, devices and agent. */
	struct vm_config shape;
	struct boot_entry entry;
	struct saved_disk disks[VM_MAX_DISKS];
	struct saved_memory memory; /* which has the file's descriptor and path */
	struct processors processors;
	struct codec state; /* the devices' part comes next */
};

/* The caller destroys it, even if this fails. */
int snapshot_open(const char *path, struct snapshot **opened, struct error *error);
/* Does nothing for NULL. */
void snapshot_destroy(struct snapshot *snapshot);
/* Saves or loads the state, up to the devices' part. */
void snapshot_transfer(struct snapshot *snapshot);
/* Writes the state at the end of the file, and the header at its start. */
int snapshot_finish(const struct snapshot *snapshot);
bool snapshot_is_at(int fd);

/* Fails if the state has had a problem. */
int snapshot_check_state(const struct snapshot *snapshot, struct error *error);

#endif
