/*
 * A share is one directory or file of the host, which a helper serves to a guest.
 * devices/virtio/fs_protocol.h says how its requests arrive. The helper ends when the guest has
 * released it and closed its files, or when the pool closes its socket. If the guest has not asked
 * for it by the time the client leaves, it ends then.
 */
#ifndef VMM_JOB_SHARE_SHARE_H
#define VMM_JOB_SHARE_SHARE_H

#include "base/file.h"
#include "vmm/job/helper.h"
#include "vmm/options/job_config.h"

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

/* Takes over socket. */
int share_start(const struct share *share, int socket, struct helper *helper, struct error *error);

#endif
