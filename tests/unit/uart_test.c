#include <linux/serial_reg.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include "base/thread.h"
#include "devices/console.h"

#define INPUT_BYTES MIB
/* Linux's interrupt handler reads this much in a pass, and gives up after so many passes. */
#define PASS_BYTES 256
#define MAX_PASSES 512

struct line {
	struct uart *uart;
	size_t nr_sent, nr_read;
};

/* A sender that is faster than any guest. */
static void top_up(struct line *line)
{
	uint8_t byte = line->nr_sent % 251;

	while (line->nr_sent < INPUT_BYTES && uart_receive(line->uart, &byte, 1))
		byte = ++line->nr_sent % 251;
}

static uint8_t get(struct line *line, unsigned port)
{
	top_up(line);
	return uart_ops.read(line->uart, port, 1);
}

static void handle_interrupt(struct line *line)
{
	for (unsigned pass = 0; pass < MAX_PASSES && !(get(line, UART_IIR) & UART_IIR_NO_INT);
	     pass++)
		for (unsigned n = 0; n < PASS_BYTES && (get(line, UART_LSR) & UART_LSR_DR); n++)
			assert_int_equal(get(line, UART_RX), line->nr_read++ % 251);
}

static void a_handler_that_gives_up_is_interrupted_again(void **state)
{
	struct console *console;
	struct error error;
	eventfd_t edges;

	(void)state;
	assert_int_equal(console_create(&console, &error), 0);

	struct line line = { .uart = &console->uart };

	uart_ops.write(line.uart, UART_IER, 1, UART_IER_RDI);
	for (uint64_t deadline_ms = now_ms() + 30000;
	     line.nr_read < INPUT_BYTES && now_ms() < deadline_ms; top_up(&line))
		if (!eventfd_read(line.uart->irq_doorbell, &edges))
			handle_interrupt(&line);
	assert_int_equal(line.nr_read, INPUT_BYTES);
	console_put(console);
}

static void print(struct console *console, const char *text, size_t times)
{
	while (times--)
		for (const char *c = text; *c; c++)
			uart_ops.write(&console->uart, UART_TX, 1, *c);
}

static void a_panic_counts_only_once_and_not_long_after(void **state)
{
	static const char panic[] = "[ 1.0] Kernel panic - not syncing: why\r\n";
	struct console *console;
	struct error error;

	(void)state;
	assert_int_equal(console_create(&console, &error), 0);
	print(console, panic, 1);
	print(console, "a line of the trace\r\n", 100);
	assert_true(console_shows_panic(console));
	assert_false(console_shows_panic(console));
	print(console, panic, 1);
	print(console, "a line of something else\r\n", 1000);
	assert_false(console_shows_panic(console));
	console_put(console);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_handler_that_gives_up_is_interrupted_again),
		cmocka_unit_test(a_panic_counts_only_once_and_not_long_after),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
