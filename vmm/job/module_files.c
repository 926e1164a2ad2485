#include "vmm/job/module_files.h"

#include <dirent.h>
#include <sys/stat.h>
#include <unistd.h>

#include "guest/agent/protocol.h"
#include "vmm/job/depmod.h"
#include "vmm/job/path.h"

static void put_origin(const char *directory, const struct file_sink *sink)
{
	struct modules_origin origin = { 0 };
	struct stat status;

	if (!stat(PATH("%s/" MODULES_WITNESS, directory), &status)) {
		origin.inode = status.st_ino;
		origin.modified = status.st_mtime;
	}
	snprintf(origin.directory, sizeof(origin.directory), "%s", directory);
	sink->put(sink->context, AGENT_MODULES_ORIGIN, S_IFREG | 0644, &origin, sizeof(origin));
}

static void put_link(const char *name, const char *target, const struct file_sink *sink)
{
	sink->put(sink->context, PATH(AGENT_MODULES "/%s", name), S_IFLNK | 0777, target,
		  strlen(target));
}

static void put_links(const struct modules *modules, const struct file_sink *sink)
{
	DIR *directory = opendir(modules->directory);

	for (const struct dirent *entry; directory && (entry = readdir(directory));)
		if (*entry->d_name != '.')
			put_link(entry->d_name, PATH("%s/%s", modules->directory, entry->d_name),
				 sink);
	if (directory)
		closedir(directory);
	if (modules->is_build_tree)
		put_link("build", modules->directory, sink);
}

static void put_devices(const void *data, size_t size, const struct file_sink *sink)
{
	sink->put(sink->context, AGENT_DEVICES, S_IFREG | 0644, data, size);
}

/* Linux lets a later entry of an initramfs replace an earlier one, here a link to a stale index. */
static void put_index_file(void *context, const char *name, const void *data, size_t size)
{
	const struct file_sink *sink = context;

	sink->put(sink->context, PATH(AGENT_MODULES "/%s", name), S_IFREG | 0644, data, size);
	if (!strcmp(name, AGENT_DEVICES))
		put_devices(data, size, sink);
}

int module_files_put(const struct modules *modules, struct file_sink sink, struct error *error)
{
	const char *directory = modules->directory;
	struct error ignored;
	struct blob devices;

	if (!directory)
		return 0;
	put_origin(directory, &sink);
	sink.put(sink.context, AGENT_MODULES, S_IFDIR | 0755, "", 0);
	put_links(modules, &sink);
	/* make does not update an index that someone has left in a build tree. */
	if (modules->is_build_tree || access(PATH("%s/modules.dep.bin", directory), R_OK))
		return depmod_index(modules, put_index_file, &sink, error);
	if (!unpack_file(PATH("%s/" AGENT_DEVICES, directory), &devices, &ignored)) {
		put_devices(devices.bytes, devices.size, &sink);
		free(devices.bytes);
	}
	return 0;
}
