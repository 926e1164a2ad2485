/*
 * A bus routes a guest's port or MMIO accesses to devices by address. It does not change once vCPUs
 * run.
 */
#ifndef DEVICES_BUS_H
#define DEVICES_BUS_H

#include "base/util.h"

#define BUS_MAX_RANGES 24

/* Called on vCPU threads, several at once. size is 1 to 8 bytes. */
struct bus_ops {
	uint64_t (*read)(void *device, uint64_t offset, unsigned size);
	void (*write)(void *device, uint64_t offset, unsigned size, uint64_t value);
};

struct bus_range {
	uint64_t start, size;
	const struct bus_ops *ops;
	void *device;
};

struct bus {
	struct bus_range ranges[BUS_MAX_RANGES];
	unsigned nr_ranges;
};

void bus_add(struct bus *bus, uint64_t start, uint64_t size, const struct bus_ops *ops,
	     void *device);
/* Where there is no device, reads give all ones and writes are lost. */
void bus_access(const struct bus *bus, uint64_t address, void *data, unsigned size, bool is_write);

#endif
