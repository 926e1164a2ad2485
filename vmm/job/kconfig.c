#include "vmm/job/kconfig.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"

#define FRAGMENT "kernel.config"
/* With CONFIG_IKCONFIG, the kernel's data has its configuration after this, packed with gzip. */
#define EMBEDDED_MARK "IKCFG_ST"

struct check {
	const struct vm_config *vm;
	const struct kernel_identity *identity;
	struct modules *modules;
	struct initramfs_needs *needs;
	struct error names; /* of the missing options */
	bool is_fatal;
};

static bool replace_config(struct modules *modules, const char *path)
{
	struct error ignored;
	struct blob text;

	if (unpack_file(path, &text, &ignored))
		return false;
	free(modules->config);
	modules->config = text.bytes;
	return true;
}

/* TREE/boot/config-RELEASE describes a copy of the kernel beside it, but no other of that name. */
static bool read_originals_config(const char *kernel, const char *tree, int tree_length,
				  struct modules *modules)
{
	struct stat copy, original;
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%.*s/boot/vmlinuz-%s", tree_length, tree, modules->release);
	if (stat(kernel, &copy) || stat(path, &original) || copy.st_size != original.st_size)
		return false;
	snprintf(path, sizeof(path), "%.*s/boot/config-%s", tree_length, tree, modules->release);
	return replace_config(modules, path);
}

static void read_config_file(const char *kernel, struct modules *modules)
{
	const char *directory = modules->directory ? modules->directory : "";
	const char *tree_end = strstr(directory, "/usr/lib/modules/");
	char path[PATH_MAX];

	/* A tree's .config may have been edited since the build. This is the copy that make used.
	 */
	snprintf(path, sizeof(path), "%s/include/config/auto.conf", directory);
	if ((*directory && replace_config(modules, path)) || modules->config ||
	    read_originals_config(kernel, "", 0, modules))
		return;
	if (tree_end || (tree_end = strstr(directory, "/lib/modules/")))
		read_originals_config(kernel, directory, (int)(tree_end - directory), modules);
}

static struct blob read_image(const char *kernel, const struct kernel_identity *identity)
{
	struct blob image = { zalloc(identity->image_bytes + 1), identity->image_bytes };
	struct error ignored;
	struct file file;

	if (file_open(&file, kernel, O_RDONLY, &ignored) ||
	    read_at(file.fd, image.bytes, image.size, identity->image_offset) || unpack(&image))
		image.size = 0;
	close_fd(file.fd);
	return image;
}

static bool read_embedded_config(struct check *check)
{
	struct blob image = read_image(check->vm->kernel, check->identity), text = { 0 };
	const char *mark = EMBEDDED_MARK GZIP_MAGIC;
	const char *found = image.size ? memmem(image.bytes, image.size, mark, strlen(mark)) : NULL;

	if (found) {
		found += strlen(EMBEDDED_MARK);
		text.size = image.bytes + image.size - found;
		text.bytes = memcpy(zalloc(text.size + 1), found, text.size);
	}
	free(image.bytes);
	if (!found || unpack(&text))
		return false;
	free(check->modules->config);
	check->modules->config = text.bytes;
	return true;
}

static void add_missing(struct check *check, const char *option, bool is_fatal)
{
	size_t length = strlen(check->names.text);

	snprintf(check->names.text + length, sizeof(check->names.text) - length, "%s%s",
		 length ? ", " : "", option);
	check->is_fatal |= is_fatal;
}

static bool lacks_driver(struct modules *modules, const char *module, const char *option)
{
	enum presence presence = modules_find(modules, module);

	return presence == PRESENCE_MISSING ||
	       (presence == PRESENCE_UNKNOWN && modules_config_lacks(modules, option));
}

static void check_drivers(struct check *check)
{
	struct initramfs_driver driver;

	if (check->vm->transport == TRANSPORT_ANY)
		check->needs->pci =
			lacks_driver(check->modules, "virtio_mmio", "CONFIG_VIRTIO_MMIO") &&
			!lacks_driver(check->modules, "virtio_pci", "CONFIG_VIRTIO_PCI");
	for (unsigned i = 0; initramfs_driver(check->needs, i, &driver); i++)
		if (driver.is_wanted && driver.option &&
		    lacks_driver(check->modules, driver.module, driver.option))
			add_missing(check, driver.option, true);
}

static void check_options(struct check *check)
{
	const struct initramfs_needs *needs = check->needs;
	const char *append = check->vm->append ? check->vm->append : "";
	/* The machine has no timer against which Linux could measure the TSC. */
	bool needs_clock = !strstr(append, "tsc_early_khz=");
	/* Without CONFIG_SHMEM, ramfs answers to the name tmpfs. */
	bool needs_tmpfs = !modules_config_lacks(check->modules, "CONFIG_SHMEM");
	/* Without CONFIG_PCI, Linux fails to load ACPI's tables, which describe the devices. */
	bool needs_tables =
		modules_config_lacks(check->modules, "CONFIG_VIRTIO_MMIO_CMDLINE_DEVICES");
	const struct {
		const char *name;
		bool is_fatal, is_unused;
	} options[] = {
		{ "CONFIG_ACPI", .is_fatal = true },
		{ "CONFIG_PCI", .is_fatal = needs_tables },
		{ "CONFIG_KVM_GUEST", .is_fatal = needs_clock },
		{ "CONFIG_BLK_DEV_INITRD", .is_fatal = true },
		{ "CONFIG_BINFMT_ELF", .is_fatal = true },
		{ "CONFIG_PROC_FS", .is_fatal = true },
		{ "CONFIG_SYSFS", .is_fatal = true },
		{ "CONFIG_DEVTMPFS", .is_fatal = true },
		{ "CONFIG_TMPFS", .is_fatal = needs_tmpfs },
		{ "CONFIG_FILE_LOCKING", .is_fatal = true },
		{ "CONFIG_SIGNALFD", .is_fatal = true },
		{ "CONFIG_PCI_MSI", .is_fatal = true, .is_unused = !needs->pci },
		{ "CONFIG_INET", .is_fatal = needs->user_cards },
		/* Kconfig offers the options above, and the drivers, only with these. */
		{ .name = "CONFIG_HYPERVISOR_GUEST" },
		{ .name = "CONFIG_PARAVIRT" },
		{ .name = "CONFIG_SHMEM" },
		{ .name = "CONFIG_NET" },
		{ .name = "CONFIG_VSOCKETS" },
		{ .name = "CONFIG_FUSE_FS" },
		{ .name = "CONFIG_VIRTIO_MENU" },
		{ "CONFIG_BLOCK", .is_unused = !needs->disks },
		{ "CONFIG_BLK_DEV", .is_unused = !needs->disks },
		{ "CONFIG_NETDEVICES", .is_unused = !needs->network },
		{ "CONFIG_NET_CORE", .is_unused = !needs->network },
		/* Some commands run without these, but the user would soon build once more. */
		{ .name = "CONFIG_PRINTK" },
		{ .name = "CONFIG_BUG" },
		{ .name = "CONFIG_TTY" },
		{ .name = "CONFIG_SERIAL_8250" },
		{ .name = "CONFIG_SERIAL_8250_CONSOLE" },
		{ .name = "CONFIG_UNIX98_PTYS" },
		{ .name = "CONFIG_BINFMT_SCRIPT" },
		{ .name = "CONFIG_FUTEX" },
		{ .name = "CONFIG_MULTIUSER" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(options); i++)
		if (!options[i].is_unused && modules_config_lacks(check->modules, options[i].name))
			add_missing(check, options[i].name, options[i].is_fatal);
}

static void find_missing(struct check *check)
{
	*check->names.text = '\0';
	check->is_fatal = false;
	if (check->identity->is_32_bit)
		add_missing(check, "CONFIG_64BIT", true);
	if (check->identity->lacks_pvh)
		add_missing(check, "CONFIG_PVH (which its bzImage does not need)", true);
	check_drivers(check);
	check_options(check);
}

int kconfig_check(const struct vm_config *vm, const struct kernel_identity *identity,
		  struct modules *modules, struct initramfs_needs *needs, struct error *error)
{
	struct check check = { vm, identity, modules, needs, .is_fatal = false };
	struct error remedy;

	read_config_file(vm->kernel, modules);
	/* An empty file, as a full disk leaves, says nothing of the kernel. */
	if (modules->config && !*modules->config) {
		free(modules->config);
		modules->config = NULL;
	}
	find_missing(&check);
	/* The kernel's own copy cannot be out of date, but unpacking a bzImage takes time. */
	if ((check.is_fatal || !modules->config) && read_embedded_config(&check))
		find_missing(&check);
	if (!check.is_fatal)
		return 0;
	kconfig_describe_remedy(&remedy);
	return fail(error, ENODEV, "the kernel %s%s%slacks %s; %s", modules->release,
		    *modules->release ? " " : "",
		    identity->is_32_bit ? "is not 64-bit Linux, and " : "", check.names.text,
		    remedy.text);
}

void kconfig_describe_remedy(struct error *remedy)
{
	char program[PATH_MAX] = "", beside[PATH_MAX + 64], installed[PATH_MAX];

	(void)!readlink("/proc/self/exe", program, sizeof(program) - 1);
	snprintf(beside, sizeof(beside), "%.*s/../share/buddyvm/" FRAGMENT,
		 strchr(program, '/') ? (int)(strrchr(program, '/') - program) : 0, program);
	error_set(remedy, 0, "merge %s into its .config, and build it and its modules again",
		  realpath(beside, installed) ? installed : "buddyvm's tools/package/" FRAGMENT);
}
