#include "devices/bus.h"

#include <assert.h>

void bus_add(struct bus *bus, uint64_t start, uint64_t size, const struct bus_ops *ops,
	     void *device)
{
	assert(bus->nr_ranges < BUS_MAX_RANGES);
	bus->ranges[bus->nr_ranges++] = (struct bus_range){ start, size, ops, device };
}

static const struct bus_range *find_range(const struct bus *bus, uint64_t address)
{
	for (unsigned i = 0; i < bus->nr_ranges; i++)
		if (address - bus->ranges[i].start < bus->ranges[i].size)
			return &bus->ranges[i];
	return NULL;
}

void bus_access(const struct bus *bus, uint64_t address, void *data, unsigned size, bool is_write)
{
	const struct bus_range *range = find_range(bus, address);
	uint64_t value = 0;

	assert(size <= sizeof(value));
	if (!range) {
		if (!is_write)
			memset(data, 0xff, size);
	} else if (is_write) {
		memcpy(&value, data, size);
		range->ops->write(range->device, address - range->start, size, value);
	} else {
		value = range->ops->read(range->device, address - range->start, size);
		memcpy(data, &value, size);
	}
}
