/* What a guest is made of, and where its parts lie in its address space. */
#ifndef VMM_MACHINE_CONFIG_H
#define VMM_MACHINE_CONFIG_H

#include <unistd.h>

#include "devices/virtio/mmio.h"
#include "devices/virtio/types.h"

#define VM_MAX_CPUS 64
#define VM_MAX_DISKS 8
#define VM_MAX_NETS 8
#define VM_MIN_MEMORY (2 * MIB)
#define VM_MAX_MEMORY (1024 * GIB)

/* In order: the balloon, entropy, disks, network cards, and an agent's vsock and file system. */
#define VM_FIRST_DISK 2
#define VM_MAX_DEVICES (VM_FIRST_DISK + VM_MAX_DISKS + VM_MAX_NETS + 2)
#define VM_DEVICE_ADDRESS(i) (UINT64_C(0xd0000000) + (uint64_t)(i)*VIRTIO_MMIO_BYTES)
/* The I/O APIC has 24 lines, so the last two devices take 1 and 3. */
#define VM_DEVICE_IRQ(i) ((i) < 18 ? 6 + (i) : 1 + 2 * ((i)-18))
#define VM_GENERATION_BYTES 16
#define VM_IOAPIC_ADDRESS 0xfec00000
#define VM_LAPIC_ADDRESS 0xfee00000

enum serial_mode {
	SERIAL_KEPT, /* only in the console's history, for clients that attach */
	SERIAL_STDIO,
	SERIAL_FILE,
	SERIAL_NONE
};

enum transport {
	TRANSPORT_ANY, /* mmio, unless the kernel of a guest with an agent lacks that */
	TRANSPORT_MMIO,
	TRANSPORT_PCI
};

/* A config owns its strings and descriptors. */
struct vm_config {
	struct guest_config memory;
	char *kernel, *initrd, *append, *dump_dtb, *serial_path;
	char *from; /* for a clone, in place of a kernel */
	struct snapshot
		*snapshot; /* that file, once it is open; whoever has the config destroys it */
	unsigned nr_cpus;
	uint8_t cpu_node[VM_MAX_CPUS]; /* if it has guest nodes */
	struct disk_config disks[VM_MAX_DISKS];
	struct net_config nets[VM_MAX_NETS];
	unsigned nr_disks, nr_nets;
	enum serial_mode serial;
	bool restart_on_reset, continue_on_panic, has_agent;
	enum transport transport;
	/* From the client: the agent's initramfs, and the sockets of user networks. */
	int initrd_fd, net_fds[VM_MAX_NETS];
};

static inline unsigned vm_nr_mmio_devices(const struct vm_config *config)
{
	if (config->transport == TRANSPORT_PCI)
		return 0;
	return VM_FIRST_DISK + config->nr_disks + config->nr_nets + 2 * config->has_agent;
}

static inline bool vm_config_has_guest(const struct vm_config *config)
{
	return config->kernel || config->from;
}

/* Fails if path is one of the files that the guest is made from, other than a snapshot. */
int vm_config_check_output(const struct vm_config *config, const char *path, struct error *error);
void vm_config_init(struct vm_config *config);
void vm_config_clear(struct vm_config *config);

#endif
