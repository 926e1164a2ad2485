#include "devices/uart.h"

#include <linux/serial_reg.h>

#include "base/thread.h"

#define IIR_FIFOS_ENABLED 0xc0
#define IER_BITS 0x0f
#define MCR_BITS 0x1f
/*
 * After resetting the FIFO, drivers read the receiver blindly to clear it. Input resumes when the
 * driver enables its interrupt, or has asked for the line status often enough to be polling.
 */
#define POLLS_AFTER_RESET 64
#define MAX_REST_MS 500

static bool loopback(const struct uart *uart)
{
	return uart->r.mcr & UART_MCR_LOOP;
}

static unsigned bytes_ready(const struct uart *uart)
{
	if (uart->r.nr_looped || loopback(uart) || uart->r.polls_until_live)
		return uart->r.nr_looped;
	return uart->input.count;
}

static uint8_t modem_lines(const struct uart *uart)
{
	uint8_t mcr = uart->r.mcr;

	if (!loopback(uart))
		return UART_MSR_DCD | UART_MSR_DSR | UART_MSR_CTS;
	return (mcr & UART_MCR_OUT2 ? UART_MSR_DCD : 0) | (mcr & UART_MCR_OUT1 ? UART_MSR_RI : 0) |
	       (mcr & UART_MCR_DTR ? UART_MSR_DSR : 0) | (mcr & UART_MCR_RTS ? UART_MSR_CTS : 0);
}

static uint8_t interrupt_cause(const struct uart *uart)
{
	static const unsigned trigger_levels[] = { 1, 4, 8, 14 };
	const struct uart_registers *r = &uart->r;

	if ((r->ier & UART_IER_RLSI) && r->overrun)
		return UART_IIR_RLSI;
	/* Below the trigger level the character timeout has always passed: no more is coming. */
	if ((r->ier & UART_IER_RDI) && bytes_ready(uart))
		return bytes_ready(uart) < trigger_levels[r->fcr >> 6] ? UART_IIR_RX_TIMEOUT
								       : UART_IIR_RDI;
	if ((r->ier & UART_IER_THRI) && r->transmit_interrupt)
		return UART_IIR_THRI;
	if ((r->ier & UART_IER_MSI) && r->modem_changes)
		return UART_IIR_MSI;
	return UART_IIR_NO_INT;
}

/* The line is edge-triggered. */
static void update_irq(struct uart *uart)
{
	bool raised = interrupt_cause(uart) != UART_IIR_NO_INT;

	if (raised && !uart->r.irq_raised)
		doorbell_ring(uart->irq_doorbell);
	uart->r.irq_raised = raised;
}

static uint8_t take_input(struct uart_queue *input)
{
	uint8_t byte = input->bytes[input->first];

	if (input->count == input->burst_bytes)
		input->first_read_ms = now_ms();
	input->first = (input->first + 1) % UART_QUEUE_BYTES;
	if (--input->count)
		return byte;
	if (input->burst_bytes == UART_QUEUE_BYTES)
		input->rest_until_ms = now_ms() + MIN(now_ms() - input->first_read_ms, MAX_REST_MS);
	input->burst_bytes = 0;
	return byte;
}

static uint8_t read_receiver(struct uart *uart)
{
	uint8_t byte = 0;

	if (uart->r.nr_looped) {
		byte = uart->r.looped[0];
		memmove(uart->r.looped, uart->r.looped + 1, --uart->r.nr_looped);
	} else if (bytes_ready(uart)) {
		byte = take_input(&uart->input);
	}
	return byte;
}

static uint8_t read_register(struct uart *uart, uint64_t offset)
{
	struct uart_registers *r = &uart->r;
	bool divisor = r->lcr & UART_LCR_DLAB;
	uint8_t value;

	switch (offset) {
	case UART_RX:
		return divisor ? r->divisor_low : read_receiver(uart);
	case UART_IER:
		return divisor ? r->divisor_high : r->ier;
	case UART_IIR:
		value = interrupt_cause(uart);
		if (value == UART_IIR_THRI)
			r->transmit_interrupt = false;
		return value | (r->fcr & UART_FCR_ENABLE_FIFO ? IIR_FIFOS_ENABLED : 0);
	case UART_LCR:
		return r->lcr;
	case UART_MCR:
		return r->mcr;
	case UART_LSR:
		if (r->polls_until_live)
			r->polls_until_live--;
		value = (bytes_ready(uart) ? UART_LSR_DR : 0) | (r->overrun ? UART_LSR_OE : 0);
		r->overrun = false;
		return value | UART_LSR_THRE | UART_LSR_TEMT;
	case UART_MSR:
		value = modem_lines(uart) | r->modem_changes;
		r->modem_changes = 0;
		return value;
	default:
		return r->scratch;
	}
}

static uint64_t uart_read(void *device, uint64_t offset, unsigned size)
{
	struct uart *uart = device;

	(void)size;
	pthread_mutex_lock(&uart->lock);
	uint8_t value = read_register(uart, offset);

	update_irq(uart);
	pthread_mutex_unlock(&uart->lock);
	return value;
}

static void write_transmitter(struct uart *uart, uint8_t byte)
{
	struct uart_registers *r = &uart->r;
	unsigned room = r->fcr & UART_FCR_ENABLE_FIFO ? sizeof(r->looped) : 1;

	/* The holding register fills and empties again, which is a new edge. */
	r->transmit_interrupt = false;
	update_irq(uart);
	r->transmit_interrupt = true;
	if (loopback(uart) && r->nr_looped < room)
		r->looped[r->nr_looped++] = byte;
	else if (loopback(uart))
		r->overrun = true;
}

static void write_interrupt_enable(struct uart_registers *r, uint8_t value)
{
	r->transmit_interrupt |= value & ~r->ier & UART_IER_THRI;
	r->ier = value & IER_BITS;
	if (value & UART_IER_RDI)
		r->polls_until_live = 0;
}

static void write_fifo_control(struct uart_registers *r, uint8_t value)
{
	if ((value & UART_FCR_CLEAR_RCVR) || ((value ^ r->fcr) & UART_FCR_ENABLE_FIFO)) {
		r->nr_looped = 0;
		r->polls_until_live = r->ier & UART_IER_RDI ? 0 : POLLS_AFTER_RESET;
	}
	r->fcr = value & UART_FCR_ENABLE_FIFO ? value : 0;
}

static void write_modem_control(struct uart *uart, uint8_t value)
{
	uint8_t before = modem_lines(uart);

	uart->r.mcr = value & MCR_BITS;
	/* A line's change bit is four places below it. For RI, only a fall is a change. */
	uart->r.modem_changes |= ((before ^ modem_lines(uart)) & (before | ~UART_MSR_RI)) >> 4;
}

static void uart_write(void *device, uint64_t offset, unsigned size, uint64_t value)
{
	struct uart *uart = device;
	struct uart_registers *r = &uart->r;

	(void)size;
	pthread_mutex_lock(&uart->lock);
	bool divisor = r->lcr & UART_LCR_DLAB;
	bool transmit = offset == UART_TX && !divisor && !loopback(uart);

	if (offset == UART_DLL && divisor)
		r->divisor_low = value;
	else if (offset == UART_DLM && divisor)
		r->divisor_high = value;
	else if (offset == UART_TX)
		write_transmitter(uart, value);
	else if (offset == UART_IER)
		write_interrupt_enable(r, value);
	else if (offset == UART_FCR)
		write_fifo_control(r, value);
	else if (offset == UART_LCR)
		r->lcr = value;
	else if (offset == UART_MCR)
		write_modem_control(uart, value);
	else if (offset == UART_SCR)
		r->scratch = value;
	update_irq(uart);
	pthread_mutex_unlock(&uart->lock);
	if (transmit)
		uart->transmit(uart, value);
}

const struct bus_ops uart_ops = { uart_read, uart_write };

void uart_reset(struct uart *uart)
{
	pthread_mutex_lock(&uart->lock);
	uart->r = (struct uart_registers){ .divisor_low = 1 };
	pthread_mutex_unlock(&uart->lock);
}

void uart_transfer(struct uart *uart, struct codec *codec)
{
	struct uart_registers *r = &uart->r;
	struct uart_queue *input = &uart->input;
	uint8_t *const bytes[] = {
		&r->ier,     &r->lcr,         &r->mcr,          &r->fcr,
		&r->scratch, &r->divisor_low, &r->divisor_high, &r->modem_changes
	};

	pthread_mutex_lock(&uart->lock);
	for (size_t i = 0; i < ARRAY_SIZE(bytes); i++)
		codec_bytes(codec, bytes[i], 1);
	codec_flag(codec, r->overrun);
	codec_flag(codec, r->transmit_interrupt);
	codec_bounded(codec, r->polls_until_live, 1, POLLS_AFTER_RESET);
	codec_bounded(codec, r->nr_looped, 1, sizeof(r->looped));
	codec_bytes(codec, r->looped, r->nr_looped);
	codec_bounded(codec, input->count, 2, UART_QUEUE_BYTES);
	for (unsigned i = 0; i < input->count; i++)
		codec_bytes(codec, &input->bytes[(input->first + i) % UART_QUEUE_BYTES], 1);
	if (codec->loading) {
		input->burst_bytes = input->count;
		r->irq_raised = false;
		update_irq(uart);
	}
	pthread_mutex_unlock(&uart->lock);
}

size_t uart_receive(struct uart *uart, const uint8_t *bytes, size_t size)
{
	struct uart_queue *input = &uart->input;
	size_t taken = 0;

	pthread_mutex_lock(&uart->lock);
	if (now_ms() >= input->rest_until_ms)
		taken = MIN(size, UART_QUEUE_BYTES - input->burst_bytes);
	for (size_t i = 0; i < taken; i++)
		input->bytes[(input->first + input->count++) % UART_QUEUE_BYTES] = bytes[i];
	input->burst_bytes += taken;
	update_irq(uart);
	pthread_mutex_unlock(&uart->lock);
	return taken;
}
