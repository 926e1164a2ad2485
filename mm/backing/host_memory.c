#include "mm/backing/host_memory.h"

#include <limits.h>

#include "base/file.h"

/* The two versions of control groups name the same things differently. */
struct hierarchy {
	const char *file_system;
	const char *controller; /* in /proc/self/cgroup and in the mount's options */
	const char *limits[2], *usage, *caches[2];
};

static const struct hierarchy hierarchies[] = {
	{ "cgroup2",
	  "",
	  { "memory.max", "memory.high" },
	  "memory.current",
	  { "active_file ", "inactive_file " } },
	{ "cgroup",
	  "memory",
	  { "memory.limit_in_bytes" },
	  "memory.usage_in_bytes",
	  { "total_active_file ", "total_inactive_file " } },
};

static uint64_t read_number(const char *directory, const char *name, const char *prefix,
			    uint64_t unit, uint64_t otherwise)
{
	char path[PATH_MAX + NAME_MAX], text[64], *end;

	snprintf(path, sizeof(path), "%s/%s", directory, name);
	if (!file_read_line(path, prefix, text, sizeof(text)))
		return otherwise;

	uint64_t value = strtoull(text, &end, 10);

	return end == text ? otherwise : value * unit;
}

/* The list is separated by commas, and an empty one has the empty word. */
static bool list_has(char *list, const char *word)
{
	while (list)
		if (!strcmp(strsep(&list, ","), word))
			return true;
	return false;
}

static bool find_group(const struct hierarchy *hierarchy, char group[PATH_MAX])
{
	FILE *file = fopen("/proc/self/cgroup", "re");
	char line[PATH_MAX];
	bool found = false;

	while (file && !found && fgets(line, sizeof(line), file)) {
		char *rest = line;

		strsep(&rest, ":");
		found = list_has(strsep(&rest, ":"), hierarchy->controller) && rest;
		if (found)
			snprintf(group, PATH_MAX, "%s", strsep(&rest, "\n"));
	}
	if (file)
		fclose(file);
	return found;
}

/*
 * Finds a group's directory. A container may have mounted only a branch of the hierarchy. Returns
 * the length of the mount point within the directory, or 0.
 */
static size_t find_directory(const struct hierarchy *hierarchy, const char *group,
			     char directory[PATH_MAX])
{
	FILE *file = fopen("/proc/self/mountinfo", "re");
	char line[PATH_MAX], root[1024], point[1024], type[16], options[256];
	size_t length = 0;

	while (file && !length && fgets(line, sizeof(line), file)) {
		const char *tail = strstr(line, " - ");

		if (!tail || sscanf(line, "%*s %*s %*s %1023s %1023s", root, point) != 2 ||
		    sscanf(tail, " - %15s %*s %255s", type, options) != 2 ||
		    strcmp(type, hierarchy->file_system) != 0 ||
		    (*hierarchy->controller && !list_has(options, hierarchy->controller)))
			continue;

		size_t hidden = strcmp(root, "/") ? strlen(root) : 0;

		if (!strncmp(group, root, hidden) && (!group[hidden] || group[hidden] == '/') &&
		    snprintf(directory, PATH_MAX, "%s%s", point, group + hidden) < PATH_MAX)
			length = strlen(point);
	}
	if (file)
		fclose(file);
	return length;
}

static void apply_group(const struct hierarchy *hierarchy, const char *directory, bool is_top,
			struct host_memory *memory)
{
	uint64_t limit = UINT64_MAX, used = read_number(directory, hierarchy->usage, "", 1, 0);
	struct short_text name;

	for (size_t i = 0; i < ARRAY_SIZE(hierarchy->limits) && hierarchy->limits[i]; i++)
		limit = MIN(limit, read_number(directory, hierarchy->limits[i], "", 1, UINT64_MAX));
	/* Version 1 also tells of the groups that a container cannot see. */
	if (is_top)
		limit = MIN(limit, read_number(directory, "memory.stat",
					       "hierarchical_memory_limit ", 1, UINT64_MAX));
	for (size_t i = 0; i < ARRAY_SIZE(hierarchy->caches); i++)
		used = excess(used,
			      read_number(directory, "memory.stat", hierarchy->caches[i], 1, 0));
	snprintf(name.text, sizeof(name.text), "control group %.170s", directory);
	if (limit < memory->limit_bytes) {
		memory->limit_bytes = limit;
		memory->limited_by = name;
	}
	if (excess(limit, used) < memory->available_bytes) {
		memory->available_bytes = excess(limit, used);
		memory->available_in = name;
	}
}

static void apply_hierarchy(const struct hierarchy *hierarchy, struct host_memory *memory)
{
	char group[PATH_MAX], directory[PATH_MAX];
	size_t top = find_group(hierarchy, group) ? find_directory(hierarchy, group, directory) : 0;

	for (char *slash; top; *slash = '\0') {
		slash = strrchr(directory + top, '/');
		apply_group(hierarchy, directory, !slash, memory);
		if (!slash)
			break;
	}
}

struct host_memory host_memory(void)
{
	struct host_memory memory = {
		.total_bytes = read_number("/proc", "meminfo", "MemTotal:", KIB, UINT64_MAX),
		.available_bytes =
			read_number("/proc", "meminfo", "MemAvailable:", KIB, UINT64_MAX),
		.limited_by = { "the host" },
		.available_in = { "the host" },
	};

	memory.limit_bytes = memory.total_bytes;
	for (size_t i = 0; i < ARRAY_SIZE(hierarchies); i++)
		apply_hierarchy(&hierarchies[i], &memory);
	return memory;
}

uint64_t host_resident_bytes(void)
{
	return read_number("/proc/self", "status", "VmRSS:", KIB, 0);
}
