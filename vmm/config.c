#include "vmm/config.h"

#include "vmm/snapshot/snapshot.h"

bool vm_config_reads(const struct vm_config *config, const char *path)
{
	bool reads = file_is_same(path, config->kernel) || file_is_same(path, config->initrd);

	for (unsigned i = 0; i < config->nr_disks; i++)
		reads |= file_is_same(path, config->disks[i].path);
	return reads;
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
