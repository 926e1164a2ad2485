/* Setting up a freshly booted kernel to run commands, and watching the power button. */
#include <errno.h>
#include <fcntl.h>
#include <linux/input.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/syscall.h>

#include "guest/agent/agent.h"

static bool load_module(const char *file)
{
	int fd = open(file, O_RDONLY | O_CLOEXEC);

	if (fd < 0 || (syscall(SYS_finit_module, fd, "", 0) && errno != EEXIST))
		return failed("cannot load %s (was it built for this kernel?)", file);
	close(fd);
	unlink(file);
	return true;
}

static bool follow_step(const char *step, char *argument, struct settings *settings, bool *is_pci)
{
	if (!strcmp(step, "module"))
		return load_module(argument);
	if (!strcmp(step, "transport"))
		*is_pci = !strcmp(argument, "pci");
	if (strcmp(step, "network") != 0)
		return true;

	const char *card = strsep(&argument, " ");
	unsigned network = strtoul(argument, NULL, 10);

	if (!settings->dns_network)
		settings->dns_network = network;
	/* Without a driver there is no card, which check_drivers() explains. */
	return configure_card(card, network) || errno == ENODEV;
}

static bool follow_plan(struct settings *settings, bool *is_pci)
{
	FILE *plan = fopen("/" AGENT_PLAN, "re");
	char line[PATH_MAX + 16];
	bool ok = true;

	if (!plan)
		return failed("cannot open /" AGENT_PLAN);
	while (ok && fgets(line, sizeof(line), plan)) {
		char *rest = line;
		const char *step = strsep(&rest, " ");

		ok = follow_step(step, strsep(&rest, "\n"), settings, is_pci);
	}
	fclose(plan);
	return ok;
}

static void add_if(bool is_missing, const char *option, char *missing)
{
	if (is_missing)
		stpcpy(stpcpy(strchr(missing, '\0'), *missing ? ", " : ""), option);
}

static bool lacks_driver(const char *bus, const char *name)
{
	return access(PATH("/sys/bus/%s/drivers/%s", bus, name), F_OK);
}

/* Names all that is missing at once, for a kernel whose configuration the client could not read. */
static bool check_kernel(const struct settings *settings, bool is_pci)
{
	bool lacks_pci = lacks_driver("pci", "virtio-pci");
	char missing[256] = "";

	add_if(lacks_driver("virtio", "vmw_vsock_virtio_transport"), "CONFIG_VIRTIO_VSOCKETS",
	       missing);
	add_if(lacks_driver("virtio", "virtiofs"), "CONFIG_VIRTIO_FS", missing);
	add_if(access("/sys/module/overlay", F_OK), "CONFIG_OVERLAY_FS", missing);
	add_if(settings->dns_network && lacks_driver("virtio", "virtio_net"), "CONFIG_VIRTIO_NET",
	       missing);
	add_if(flock(-1, LOCK_UN) && errno == ENOSYS, "CONFIG_FILE_LOCKING", missing);
	add_if(syscall(SYS_signalfd4, -1, NULL, 0, 0) && errno == ENOSYS, "CONFIG_SIGNALFD",
	       missing);
	/* If virtio-mmio alone is named, the client tries PCI. */
	if (is_pci)
		add_if(lacks_pci, "CONFIG_VIRTIO_PCI", missing);
	else if (lacks_pci || !*missing)
		add_if(lacks_driver("platform", "virtio-mmio"), "CONFIG_VIRTIO_MMIO", missing);
	return !*missing || lacks(missing);
}

static bool check_drivers(const struct settings *settings, bool is_pci)
{
	if (!check_kernel(settings, is_pci))
		return false;
	make_directory("/host");
	make_directory("/shares");
	if (mount(AGENT_FS_TAG, "/host", "virtiofs", 0, NULL))
		return failed("found no virtio-fs device, for which the kernel needs CONFIG_ACPI%s",
			      is_pci ? " and CONFIG_PCI_MSI" : "");
	return true;
}

bool boot(struct settings *settings)
{
	bool is_pci = false;

	if (!system_mount() || !follow_plan(settings, &is_pci) || !check_drivers(settings, is_pci))
		return false;
	if (!mounts_set_up())
		return false;
	configure_card("lo", 0);
	/* A name that resolves, whatever the root's /etc/hosts says. */
	(void)!sethostname("localhost", strlen("localhost"));
	modprobe_set_up();
	/* Supervisors inherit this, so the OOM killer picks a command and not them. */
	write_file("/proc/self/oom_score_adj", "-1000");
	return true;
}

void watch_power_button(void)
{
	/* The machine has no other input device. */
	int button = open("/dev/input/event0", O_RDONLY | O_CLOEXEC);
	struct input_event event;

	while (read(button, &event, sizeof(event)) == sizeof(event)) {
		if (event.type == EV_KEY && event.code == KEY_POWER) {
			sync();
			reboot(RB_POWER_OFF);
		}
	}
}
