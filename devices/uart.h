/*
 * A 16550A serial port. It transmits at once. Input waits in a queue on the host's side of the line
 * until the guest reads it, so the receiver never overruns, and resetting its FIFO loses nothing.
 *
 * Input comes in bursts of at most one queue. After a full one the line rests for as long as the
 * guest took to read it. So the interrupt falls, and the guest has time to pass the bytes on.
 */
#ifndef DEVICES_UART_H
#define DEVICES_UART_H

#include <pthread.h>

#include "base/codec.h"
#include "devices/bus.h"

#define UART_PORT 0x3f8
#define UART_NR_PORTS 8
#define UART_IRQ 4
#define UART_CLOCK_HZ 1843200
#define UART_QUEUE_BYTES 4096

struct uart_queue {
	uint8_t bytes[UART_QUEUE_BYTES];
	unsigned first, count;
	unsigned burst_bytes; /* received since the line last rested */
	uint64_t first_read_ms, rest_until_ms;
};

struct uart_registers {
	uint8_t ier, lcr, mcr, fcr, scratch, divisor_low, divisor_high;
	uint8_t modem_changes;
	bool overrun, transmit_interrupt, irq_raised;
	unsigned polls_until_live; /* the line is quiet while a driver sets the port up */
	uint8_t looped[16];        /* the receive FIFO, for what is sent in loopback */
	unsigned nr_looped;
};

struct uart {
	int irq_doorbell;
	void (*transmit)(struct uart *uart, uint8_t byte); /* called without the lock */

	pthread_mutex_t lock;
	struct uart_registers r;
	struct uart_queue input;
};

extern const struct bus_ops uart_ops;

void uart_reset(struct uart *uart);
/*
 * Saves or loads the port, with the input that the guest has yet to read. Loading raises its
 * interrupt again.
 */
void uart_transfer(struct uart *uart, struct codec *codec);
/* Queues input for the guest. Returns how many bytes there was room for. */
size_t uart_receive(struct uart *uart, const uint8_t *bytes, size_t size);

#endif
