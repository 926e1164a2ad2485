/*
 * A clone's kernel has the command line that its snapshot booted with. This gives it what `quiet`
 * and `panic=-1`, or their absence, would have done for the clone's own options.
 */
#include <fcntl.h>

#include "guest/agent/agent.h"

#define PRINTK "/proc/sys/kernel/printk"
#define PANIC "/proc/sys/kernel/panic"
#define DEFAULT_LOGLEVEL 7

/* Leaves text empty if the file cannot be read. */
static void read_text(const char *path, char *text, size_t size)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = read(fd, text, size - 1);

	text[MAX(length, 0)] = '\0';
	close(fd);
}

static long read_number(const char *path)
{
	char text[32];

	read_text(path, text, sizeof(text));
	return strtol(text, NULL, 10);
}

/* Returns the text after the last occurrence of name, or NULL. */
static const char *last_value(const char *cmdline, const char *name)
{
	const char *value = NULL;

	while ((cmdline = strstr(cmdline, name)))
		value = cmdline += strlen(name);
	return value;
}

/* A loglevel=, and another panic= than -1, are the user's own, and stay. */
void clone_apply(const struct clone_message *clone)
{
	long level = read_number(PRINTK), timeout = read_number(PANIC);
	bool changes_level =
		clone->shows_console ? level < DEFAULT_LOGLEVEL : level == DEFAULT_LOGLEVEL;
	bool changes_timeout = timeout == (clone->continues_on_panic ? -1 : 0);
	char cmdline[4096];

	if (!changes_level && !changes_timeout)
		return;
	read_text("/proc/cmdline", cmdline, sizeof(cmdline));

	const char *booted_timeout = last_value(cmdline, " panic=");

	if (changes_level && !last_value(cmdline, " loglevel="))
		write_file(PRINTK, clone->shows_console ? "7" : "4");
	if (changes_timeout && (!booted_timeout || strtol(booted_timeout, NULL, 10) == -1))
		write_file(PANIC, clone->continues_on_panic ? "0" : "-1");
}
