/* What a guest is made of, and where its parts lie in its address space. */
#ifndef VMM_CONFIG_H
#define VMM_CONFIG_H

#include "devices/virtio/types.h"

#define VM_MAX_CPUS 64
#define VM_MAX_DISKS 8
#define VM_MAX_NETS 8
#define VM_MIN_MEMORY (2 * MIB)
#define VM_MAX_MEMORY (1024 * GIB)

/* The balloon comes first, then the random number generator, disks and network cards. */
#define VM_MAX_DEVICES (2 + VM_MAX_DISKS + VM_MAX_NETS)
#define VM_DEVICE_ADDRESS(i) (UINT64_C(0xd0000000) + (uint64_t)(i)*VIRTIO_MMIO_BYTES)
#define VM_DEVICE_IRQ(i) (6 + (i))
#define VM_IOAPIC_ADDRESS 0xfec00000
#define VM_LAPIC_ADDRESS 0xfee00000

enum serial_mode {
	SERIAL_KEPT, /* only in the console's history, for clients that attach */
	SERIAL_STDIO,
	SERIAL_FILE,
	SERIAL_NONE
};

/* It owns its strings. */
struct vm_config {
	struct guest_config memory;
	char *kernel, *initrd, *append, *dump_dtb, *serial_path;
	unsigned nr_cpus;
	uint8_t cpu_node[VM_MAX_CPUS]; /* if it has guest nodes */
	struct disk_config disks[VM_MAX_DISKS];
	struct net_config nets[VM_MAX_NETS];
	unsigned nr_disks, nr_nets;
	enum serial_mode serial;
	bool restart_on_reset, continue_on_panic;
};

static inline unsigned vm_nr_devices(const struct vm_config *config)
{
	return 2 + config->nr_disks + config->nr_nets;
}

static inline void vm_config_clear(struct vm_config *config)
{
	free(config->kernel);
	free(config->initrd);
	free(config->append);
	free(config->dump_dtb);
	free(config->serial_path);
	for (unsigned i = 0; i < config->nr_disks; i++)
		free(config->disks[i].path);
	memset(config, 0, sizeof(*config));
}

#endif
