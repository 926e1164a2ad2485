/*
 * Finding a kernel's modules, whether installed, unpacked or in a build tree, and what it has built
 * in.
 */
#ifndef VMM_JOB_MODULES_H
#define VMM_JOB_MODULES_H

#include "vmm/job/unpack.h"

#define RELEASE_MAX 64

/* The lists and the configuration are the files' text, or NULL. */
struct modules {
	char release[RELEASE_MAX + 1];
	char *directory; /* NULL if none was found */
	bool is_build_tree;
	char *built_in, *loadable, *config;
};

enum presence {
	PRESENCE_UNKNOWN,
	PRESENCE_MISSING,
	PRESENCE_BUILT_IN,
	PRESENCE_LOADABLE
};

/* directory is what the user named, or NULL. */
int modules_open(struct modules *modules, const char *kernel, const char *release,
		 const char *directory, struct error *error);
void modules_close(struct modules *modules);

/* The modules' paths within their directory, a line each. The caller frees the text. */
char *modules_list(const struct modules *modules);
/* In a name, - and _ are the same. */
enum presence modules_find(struct modules *modules, const char *name);
/* Whether the configuration is known, and does not set an option like "CONFIG_ACPI". */
bool modules_config_lacks(const struct modules *modules, const char *option);
/* Unpacks a loadable one. *depends lies within it, and has names with commas between. */
int modules_read(struct modules *modules, const char *name, struct blob *module,
		 const char **depends, struct error *error);

#endif
