/* Commands that test the machine around the memory: serial port, boot protocol and reset. */
#include "guest/exerciser/command.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/reply.h"
#include "guest/exerciser/serial.h"

#define KEYBOARD_RESET 0xfe
#define PANICKED 1

static const char filler[] = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789ABCDEFGHIJKLMNOPQ\n";
#define FILLER_BYTES (sizeof(filler) - 1)

const char *command_chatter(const struct arguments *arguments)
{
	uint64_t received = 0, printed = 0;
	uint32_t crc = 0;
	uint8_t byte;

	while (received < arguments->number || printed % FILLER_BYTES) {
		serial_put(filler[printed++ % FILLER_BYTES]);
		if (received < arguments->number && serial_poll_byte(&byte)) {
			crc = crc32_update(crc, &byte, 1);
			received++;
		}
	}
	reply_add("bytes", received);
	reply_add("crc32", crc);
	reply_add("printed", printed);
	return NULL;
}

const char *command_spew(const struct arguments *arguments)
{
	for (uint64_t i = 0; i < arguments->number; i++)
		serial_put(i + 1 < arguments->number ? filler[i % FILLER_BYTES] : '\n');
	reply_add("bytes", arguments->number);
	return NULL;
}

const char *command_initrd(const struct arguments *arguments __attribute__((unused)))
{
	const struct pvh_module *module = physical_to_pointer(pvh_start->modules_address);

	if (!pvh_start->nr_modules)
		return pvh_start->modules_address ? "an empty list has an address" : "no module";
	if (module->address + module->size_bytes > IDENTITY_MAP_BYTES)
		return "above 4 GiB";
	reply_add("address", module->address);
	reply_add("size", module->size_bytes);
	reply_add("crc32",
		  crc32_update(0, physical_to_pointer(module->address), module->size_bytes));
	return NULL;
}

const char *command_memmap(const struct arguments *arguments __attribute__((unused)))
{
	const struct pvh_memory_range *map = physical_to_pointer(pvh_start->memory_map_address);
	uint64_t ram_bytes = 0;

	for (unsigned i = 0; i < pvh_start->nr_memory_ranges; i++) {
		reply_add_indexed(map[i].type == PVH_MEMORY_RAM ? "ram" : "reserved", i,
				  map[i].address);
		reply_text("+");
		reply_number(map[i].size_bytes);
		if (map[i].type == PVH_MEMORY_RAM)
			ram_bytes += map[i].size_bytes;
	}
	reply_add("total", ram_bytes);
	return NULL;
}

const char *command_exit(const struct arguments *arguments __attribute__((unused)))
{
	reply_send("exit", NULL);
	port_write(KEYBOARD_COMMAND_PORT, KEYBOARD_RESET);
	/* Still here: QEMU microvm has no keyboard controller, but resets on a triple fault. */
	__builtin_trap();
}

const char *command_panic(const struct arguments *arguments __attribute__((unused)))
{
	reply_send("panic", NULL);
	port_write(PANIC_PORT, PANICKED);
	/* No triple fault: that would pass for a panic on a machine that had ignored the port. */
	return "ignored";
}

const char *command_crash(const struct arguments *arguments __attribute__((unused)))
{
	reply_send("crash", NULL);
	__builtin_trap();
}
