#include "vmm/boot/cmdline.h"

/* Linux counts Latin-1's no-break space as a blank too. */
#define BLANKS " \t\n\v\f\r\xa0"

struct word {
	const char *start;
	size_t length;
	bool open_quote; /* the text ended within quotes */
};

/* Steps to the next word. Blanks between double quotes belong to it. */
static bool next_word(struct word *word)
{
	word->start += word->length;
	word->start += strspn(word->start, BLANKS);
	for (word->length = 0; word->start[word->length]; word->length++) {
		char c = word->start[word->length];

		if (!word->open_quote && strchr(BLANKS, c))
			break;
		word->open_quote ^= c == '"';
	}
	return word->length;
}

/* Linux drops the quotes around a word, and around its value. */
static bool word_is(const struct word *word, const char *text)
{
	for (size_t i = 0; i < word->length; i++)
		if (word->start[i] != '"' && word->start[i] != *text++)
			return false;
	return !*text;
}

/* What follows a lone "--" is for init. */
static bool next_kernel_word(struct word *word)
{
	return next_word(word) && !word_is(word, "--");
}

char *cmdline_compose(const char *text, unsigned nr_devices, uint64_t dtb_address)
{
	struct word word = { .start = text };
	char *cmdline;
	size_t length;
	FILE *out = must(open_memstream(&cmdline, &length));

	while (next_kernel_word(&word))
		;
	fprintf(out, "%.*s", (int)(word.start - text), text);
	if (word.open_quote && !*word.start)
		fputs("\" ", out);
	else if (word.start > text && word.start[-1] != ' ')
		fputc(' ', out);
	for (unsigned i = 0; i < nr_devices; i++)
		fprintf(out, "virtio_mmio.device=%d@%#lx:%u ", VIRTIO_MMIO_BYTES,
			VM_DEVICE_ADDRESS(i), VM_DEVICE_IRQ(i));
	fprintf(out, "buddyvm.dtb=%#lx%s%s", dtb_address, *word.start ? " " : "", word.start);
	fclose(out);
	return cmdline;
}

const char *cmdline_find_harmful(const char *text)
{
	static const char *const harmful[] = { "noapic",   "nolapic",    "disableapic",
					       "acpi=off", "acpi=noirq", "apic=off",
					       "nosmp",    "maxcpus=0",  "pci=noacpi" };

	for (struct word word = { .start = text }; next_kernel_word(&word);)
		for (size_t i = 0; i < ARRAY_SIZE(harmful); i++)
			if (word_is(&word, harmful[i]))
				return harmful[i];
	return NULL;
}
