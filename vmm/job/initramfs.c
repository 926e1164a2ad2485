#include "vmm/job/initramfs.h"

#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "guest/agent/protocol.h"
#include "vmm/job/module_files.h"
#include "vmm/job/user_net.h"

#define MAX_MODULES 64
#define MODULE_NAME_MAX 63
#define CPIO_HEADER_BYTES 110
#define CONSOLE_MAJOR 5
#define CONSOLE_MINOR 1

/* The build generates these from the agent's program. */
extern const unsigned char agent_image[];
extern const unsigned long agent_image_bytes;

struct builder {
	struct modules *modules;
	FILE *archive, *plan;
	unsigned nr_entries;
	char added[MAX_MODULES][MODULE_NAME_MAX + 1];
	unsigned nr_added;
	struct error *error;
};

/* In cpio's "newc" format. The only device is the console. */
static void put_entry(struct builder *builder, const char *name, mode_t mode, const void *data,
		      size_t size)
{
	const uint32_t fields[] = {
		++builder->nr_entries, mode, 0, 0, 1, 0, size, 0, 0, CONSOLE_MAJOR, CONSOLE_MINOR,
		strlen(name) + 1,      0
	};

	fputs("070701", builder->archive);
	for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
		fprintf(builder->archive, "%08x", fields[i]);
	fputs(name, builder->archive);
	fwrite("\0\0\0", 1, 4 - (CPIO_HEADER_BYTES + strlen(name)) % 4, builder->archive);
	fwrite(data, 1, size, builder->archive);
	fwrite("\0\0\0", 1, -size % 4, builder->archive);
}

/* Adds a module, after those that it depends on. */
static int add_module(struct builder *builder, const char *spelling, size_t length)
{
	char *name = builder->added[builder->nr_added], file[MODULE_NAME_MAX + sizeof(".ko")];
	const char *depends;
	struct blob module;

	if (builder->nr_added == MAX_MODULES || length > MODULE_NAME_MAX)
		return fail(builder->error, E2BIG, "the modules in %s depend on too many others",
			    builder->modules->directory);
	snprintf(name, MODULE_NAME_MAX + 1, "%.*s", (int)length, spelling);
	for (char *dash; (dash = strchr(name, '-'));)
		*dash = '_';
	for (unsigned i = 0; i < builder->nr_added; i++)
		if (!strcmp(builder->added[i], name))
			return 0;
	builder->nr_added++;

	int ret = modules_read(builder->modules, name, &module, &depends, builder->error);

	if (ret)
		return ret;
	for (; !ret && *depends; depends += length + !!depends[length]) {
		length = strcspn(depends, ",");
		ret = add_module(builder, depends, length);
	}
	snprintf(file, sizeof(file), "%s.ko", name);
	put_entry(builder, file, S_IFREG | 0644, module.bytes, module.size);
	fprintf(builder->plan, "module %s\n", file);
	free(module.bytes);
	return ret;
}

bool initramfs_driver(const struct initramfs_needs *needs, unsigned index,
		      struct initramfs_driver *driver)
{
	const struct initramfs_driver drivers[] = {
		{ "virtio_mmio", "CONFIG_VIRTIO_MMIO", !needs->pci },
		{ "virtio_pci", "CONFIG_VIRTIO_PCI", needs->pci },
		{ "vmw_vsock_virtio_transport", "CONFIG_VIRTIO_VSOCKETS", true },
		{ "virtiofs", "CONFIG_VIRTIO_FS", true },
		{ "overlay", "CONFIG_OVERLAY_FS", true },
		{ "virtio_blk", "CONFIG_VIRTIO_BLK", needs->disks },
		{ "virtio_net", "CONFIG_VIRTIO_NET", needs->network },
		{ "virtio_balloon", NULL, true },
		{ "virtio_rng", NULL, true },
		{ "pvpanic_mmio", NULL, needs->power },
		{ "button", NULL, needs->power },
		{ "evdev", NULL, needs->power },
	};

	if (index >= ARRAY_SIZE(drivers))
		return false;
	*driver = drivers[index];
	return true;
}

static int add_drivers(struct builder *builder, const struct initramfs_needs *needs)
{
	struct initramfs_driver driver;
	int ret = 0;

	for (unsigned i = 0; !ret && initramfs_driver(needs, i, &driver); i++)
		if (driver.is_wanted &&
		    modules_find(builder->modules, driver.module) == PRESENCE_LOADABLE)
			ret = add_module(builder, driver.module, strlen(driver.module));
	return ret;
}

static void put_file(void *builder, const char *name, mode_t mode, const void *data, size_t size)
{
	put_entry(builder, name, mode, data, size);
}

static void add_module_files(struct builder *builder)
{
	struct error error;

	if (module_files_put(builder->modules, (struct file_sink){ put_file, builder }, &error))
		fprintf(stderr, "buddyvm: warning: the guest cannot load the modules in %s: %s\n",
			builder->modules->directory, error.text);
}

static int fill(struct builder *builder, const struct initramfs_needs *needs)
{
	char *plan;
	size_t size;

	builder->plan = must(open_memstream(&plan, &size));

	int ret = add_drivers(builder, needs);

	fprintf(builder->plan, "transport %s\n", needs->pci ? "pci" : "mmio");
	for_each_bit(card, needs->user_cards)
		fprintf(builder->plan, "network eth%lu %lu\n", card, USER_NET_NUMBER(card));
	fclose(builder->plan);
	put_entry(builder, AGENT_PLAN, S_IFREG | 0644, plan, size);
	free(plan);
	if (!ret)
		add_module_files(builder);
	put_entry(builder, "init", S_IFREG | 0755, agent_image, agent_image_bytes);
	put_entry(builder, "dev", S_IFDIR | 0755, "", 0);
	put_entry(builder, "dev/console", S_IFCHR | 0600, "", 0);
	put_entry(builder, "TRAILER!!!", 0, "", 0);
	return ret;
}

int initramfs_build(struct modules *modules, const struct initramfs_needs *needs, int *fd,
		    struct error *error)
{
	struct builder builder = { .modules = modules, .error = error };
	int created = memfd_create("initramfs", MFD_CLOEXEC);

	if (created < 0)
		return fail_errno(error, "cannot make the initramfs");
	*fd = created;
	builder.archive = fdopen(dup(created), "w");
	if (!builder.archive)
		return fail_errno(error, "cannot make the initramfs");

	int ret = fill(&builder, needs);

	if ((ferror(builder.archive) | fclose(builder.archive)) && !ret)
		ret = fail_errno(error, "cannot make the initramfs");
	return ret;
}
