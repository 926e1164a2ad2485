#include "vmm/monitor/framer.h"

void framer_reset(struct framer *framer)
{
	memset(framer, 0, offsetof(struct framer, text));
}

static bool is_blank(char byte)
{
	return byte == ' ' || byte == '\t' || byte == '\r' || byte == '\n';
}

/* No JSON has these. Clients of QEMU send one to be sure of a fresh start. */
static bool is_reset(char byte)
{
	return (uint8_t)byte == 0xff || ((uint8_t)byte < ' ' && !is_blank(byte));
}

/* Skips what may be the rest of the refused text. */
static int refuse(struct framer *framer, char byte, struct error *error, const char *why)
{
	enum framer_skip skip = framer->depth ? SKIP_LINE : SKIP_TO_OBJECT;

	framer_reset(framer);
	framer->skip = byte == '\n' || is_reset(byte) ? SKIP_NOTHING : skip;
	return fail(error, EINVAL, "JSON parse error, %s", why);
}

/* QEMU also takes strings in single quotes, which are stored here in double ones. */
static void add_to_string(struct framer *framer, char byte)
{
	bool escaped = framer->escaped;

	framer->escaped = !escaped && byte == '\\';
	if (escaped && byte == '\'') {
		framer->size--;
	} else if (!escaped && byte == framer->quote) {
		framer->quote = 0;
		byte = '"';
	} else if (!escaped && byte == '"') {
		framer->text[framer->size++] = '\\';
	}
	framer->text[framer->size++] = byte;
}

bool framer_is_interrupt(const char *bytes, size_t size)
{
	size_t i = 0;

	while (i < size && is_blank(bytes[i]))
		i++;
	return i < size && bytes[i] == INTERRUPT_BYTE;
}

int framer_feed(struct framer *framer, char byte, json_t **request, struct error *error)
{
	json_error_t problem;

	*request = NULL;
	if (byte == '\n' || is_reset(byte) || (framer->skip == SKIP_TO_OBJECT && byte == '{'))
		framer->skip = SKIP_NOTHING;
	if (framer->skip || (!framer->depth && (is_blank(byte) || byte == INTERRUPT_BYTE)))
		return 0;
	if (is_reset(byte))
		return refuse(framer, byte, error, "a stray byte has reset the parser");
	if (!framer->depth && byte != '{' && byte != '[')
		return refuse(framer, byte, error,
			      "this socket speaks QMP; 'buddyvm monitor' takes typed commands");
	if (framer->size >= MAX_REQUEST_BYTES)
		return refuse(framer, byte, error, "the request is too long: the limit is 64 KiB");
	if (framer->quote && byte == '\n')
		return refuse(framer, byte, error, "a string is not closed");
	if (framer->quote) {
		add_to_string(framer, byte);
		return 0;
	}
	if (byte == '"' || byte == '\'')
		framer->quote = byte;
	framer->text[framer->size++] = framer->quote ? '"' : byte;
	framer->depth += (byte == '{' || byte == '[') - (byte == '}' || byte == ']');
	if (framer->depth > MAX_REQUEST_DEPTH)
		return refuse(framer, byte, error,
			      "the request is nested too deeply: the limit is 32");
	if (framer->depth)
		return 0;
	*request = json_loadb(framer->text, framer->size, JSON_REJECT_DUPLICATES, &problem);
	framer_reset(framer);
	return *request ? 0 : fail(error, EINVAL, "JSON parse error, %s", problem.text);
}
