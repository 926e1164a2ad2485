#include "devices/power.h"

#include <stdatomic.h>

#define SLEEP_ENABLE 0x20
#define SLEEP_TYPE_SHIFT 2
#define SLEEP_OFF (SLEEP_ENABLE | POWER_SLEEP_TYPE_OFF << SLEEP_TYPE_SHIFT)
#define PANICKED 0x01

static uint64_t read_zero(void *device, uint64_t offset, unsigned size)
{
	(void)device, (void)offset, (void)size;
	return 0;
}

/* The events that the guest may report. */
static uint64_t read_panic(void *device, uint64_t offset, unsigned size)
{
	(void)device, (void)offset, (void)size;
	return PANICKED;
}

/* The sleep port, which reads as 0, and the port of notices after it. */
static uint64_t read_sleep(void *device, uint64_t offset, unsigned size)
{
	(void)size;
	return offset ? atomic_exchange(&((struct power *)device)->notices, 0) : 0;
}

static void raise_if(struct power *power, bool condition, enum power_event event)
{
	if (condition)
		power->happened(power, event);
}

static void write_reset(void *device, uint64_t offset, unsigned size, uint64_t value)
{
	(void)offset, (void)size;
	raise_if(device, (uint8_t)value == POWER_RESET_VALUE, POWER_RESET);
}

static void write_sleep(void *device, uint64_t offset, unsigned size, uint64_t value)
{
	(void)size;
	raise_if(device, !offset && (uint8_t)value == SLEEP_OFF, POWER_OFF);
}

static void write_panic(void *device, uint64_t offset, unsigned size, uint64_t value)
{
	(void)offset, (void)size;
	raise_if(device, value & PANICKED, POWER_PANIC);
}

void power_attach(struct power *power, struct bus *ports)
{
	static const struct bus_ops reset_ops = { read_zero, write_reset };
	static const struct bus_ops sleep_ops = { read_sleep, write_sleep };
	static const struct bus_ops panic_ops = { read_panic, write_panic };

	bus_add(ports, POWER_RESET_PORT, 1, &reset_ops, power);
	bus_add(ports, POWER_SLEEP_PORT, 2, &sleep_ops, power);
	bus_add(ports, POWER_PANIC_PORT, 1, &panic_ops, power);
}
