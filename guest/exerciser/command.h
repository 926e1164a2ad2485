/*
 * The exerciser's commands. Each adds its fields with reply_add() and returns NULL, or the reason
 * why it failed. The table in command.c says what arguments each takes.
 */
#pragma once

#include <stddef.h>

#include "guest/exerciser/work.h"

struct arguments {
	uint64_t disk;           /* N */
	struct page_range range; /* OFF, SIZE and STRIDE */
	uint64_t number;         /* SEED, COUNT, BYTES or SECTOR */
	uint64_t second_number;  /* COUNT after SECTOR, or OFF after BYTES */
	char **words;            /* WORD... */
	unsigned nr_words;
};

/* Runs commands separated by semicolons, answering each. Cuts the text up as it goes. */
void command_run_script(char *script);

/* memory_commands.c */
const char *command_touch(const struct arguments *arguments);
const char *command_fill(const struct arguments *arguments);
const char *command_verify(const struct arguments *arguments);
const char *command_zeros(const struct arguments *arguments);
const char *command_random(const struct arguments *arguments);
const char *command_release(const struct arguments *arguments);

/* churn.c */
const char *command_churn(const struct arguments *arguments);

/* balloon_commands.c */
const char *command_balloon(const struct arguments *arguments);
const char *command_inflate(const struct arguments *arguments);
const char *command_deflate(const struct arguments *arguments);
const char *command_report(const struct arguments *arguments);

/* balloon_stats.c */
const char *command_stat(const struct arguments *arguments);

/* disk.c */
const char *command_disk(const struct arguments *arguments);
const char *command_disk_read(const struct arguments *arguments);
const char *command_disk_write(const struct arguments *arguments);
const char *command_disk_flush(const struct arguments *arguments);
const char *command_disk_discard(const struct arguments *arguments);

/* entropy.c */
const char *command_entropy(const struct arguments *arguments);

/* hostile.c */
const char *command_hostile(const struct arguments *arguments);

/* dtb.c */
const char *command_dtb(const struct arguments *arguments);

/* uart_test.c */
const char *command_uart(const struct arguments *arguments);

/* machine_commands.c */
const char *command_chatter(const struct arguments *arguments);
const char *command_spew(const struct arguments *arguments);
const char *command_initrd(const struct arguments *arguments);
const char *command_memmap(const struct arguments *arguments);
const char *command_exit(const struct arguments *arguments);
const char *command_panic(const struct arguments *arguments);
const char *command_crash(const struct arguments *arguments);
