/* What a file server is to serve. */
#ifndef VMM_JOB_SHARE_CONFIG_H
#define VMM_JOB_SHARE_CONFIG_H

#include "base/file.h"

/*
 * A read-only submount: a directory of a share that is also shared read-only, or is a parent of
 * one. The guest may move neither.
 */
struct submount {
	struct file_id directory;
	uint64_t read_only;
};

struct share {
	char *path;
	bool read_only, is_flat;
	bool is_root; /* it lies under an overlay, so the guest may cache it until told */
	struct submount *submounts;
	unsigned nr_submounts;
	struct file_id hidden; /* the pool's swap file, which holds other guests' memory */
	uint32_t id;           /* from the pool */
};

/*
 * The inode number that the guest sees. To the guest all shares are one device, so the host's
 * devices must differ in their inodes. Those of usual_device stay as they are.
 */
static inline uint64_t share_inode(struct file_id file, uint64_t usual_device)
{
	return file.inode ^ (file.device ^ usual_device) << 44;
}

#endif
