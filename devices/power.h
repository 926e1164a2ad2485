/*
 * Power management ports. A guest uses them to power off, reset or report a panic, and to read why
 * the host has raised POWER_NOTICE_IRQ.
 */
#ifndef DEVICES_POWER_H
#define DEVICES_POWER_H

#include "devices/bus.h"

#define POWER_RESET_PORT 0x64
#define POWER_RESET_VALUE 0xfe
#define POWER_PANIC_PORT 0x505
#define POWER_SLEEP_PORT 0x600 /* ACPI's sleep control register, and its status register too */
#define POWER_SLEEP_TYPE_OFF 5
#define POWER_NOTICE_PORT (POWER_SLEEP_PORT + 1) /* reading it clears it */
#define POWER_NOTICE_IRQ 5

enum power_notice {
	NOTICE_BUTTON = 1 << 0,
	NOTICE_GENERATION = 1 << 1, /* it has a new VM generation ID */
};

enum power_event {
	POWER_OFF,
	POWER_RESET,
	POWER_PANIC
};

struct power {
	void (*happened)(struct power *power, enum power_event event); /* on a vCPU thread */
	_Atomic unsigned notices;
};

void power_attach(struct power *power, struct bus *ports);

#endif
