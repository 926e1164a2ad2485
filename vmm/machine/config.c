#include "vmm/machine/config.h"

#include "base/thread.h"

int vm_config_check_output(const struct vm_config *config, const char *path, struct error *error)
{
	bool is_input = file_is_same(path, config->kernel) || file_is_same(path, config->initrd);

	for (unsigned i = 0; i < config->nr_disks; i++)
		is_input |= file_is_same(path, config->disks[i].path);
	if (is_input)
		return fail(error, EINVAL,
			    "%s is the guest's kernel, initrd or disk; write to another file",
			    path);
	return 0;
}

void vm_config_init(struct vm_config *config)
{
	*config = (struct vm_config){ .disks = { [0 ... VM_MAX_DISKS - 1].changes_fd = -1 },
				      .initrd_fd = -1,
				      .net_fds = { [0 ... VM_MAX_NETS - 1] = -1 } };
}

void vm_config_clear(struct vm_config *config)
{
	free(config->kernel);
	free(config->initrd);
	free(config->append);
	free(config->dump_dtb);
	free(config->serial_path);
	free(config->from);
	close_fd(config->initrd_fd);
	for (unsigned i = 0; i < config->nr_nets; i++)
		close_fd(config->net_fds[i]);
	for (unsigned i = 0; i < config->nr_disks; i++) {
		free(config->disks[i].path);
		close_fd(config->disks[i].changes_fd);
	}
}
