#include "vmm/config.h"

#include "vmm/snapshot/snapshot.h"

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

void vm_config_clear(struct vm_config *config)
{
	free(config->kernel);
	free(config->initrd);
	free(config->append);
	free(config->dump_dtb);
	free(config->serial_path);
	free(config->from);
	if (config->snapshot)
		snapshot_destroy(config->snapshot);
	vm_config_close(&config->initrd_fd);
	for (unsigned i = 0; i < config->nr_nets; i++)
		vm_config_close(&config->net_fds[i]);
	for (unsigned i = 0; i < config->nr_disks; i++) {
		free(config->disks[i].path);
		vm_config_close(&config->disks[i].changes_fd);
	}
	memset(config, 0, sizeof(*config));
}
