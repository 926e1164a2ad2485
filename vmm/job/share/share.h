/*
 * A share: one directory or file of the host, served to a guest by a helper.
 * devices/virtio/fs_protocol.h says how its requests arrive. The helper ends when the guest
 * dismisses it or the pool closes its socket, and with the client if the guest has not asked for it
 * by then.
 */
#ifndef VMM_JOB_SHARE_SHARE_H
#define VMM_JOB_SHARE_SHARE_H

#include "base/file.h"
#include "vmm/job/helper.h"
#include "vmm/options/job_config.h"

/* A directory within a share that is shared read-only too, or leads to one. Neither may be moved.
 */
struct submount {
	struct file_id directory;
	uint64_t read_only;
};

struct share {
	char *path;
	bool read_only, is_flat;
	bool is_root; /* it lies under an overlay, so the guest may cache it for good */
	struct submount *submounts;
	unsigned nr_submounts;
	struct file_id hidden; /* the pool's swap file, which holds other guests' memory */
	uint32_t id;           /* from the pool */
};

/* Takes over socket. */
int share_start(const struct share *share, int socket, struct helper *helper, struct error *error);

#endif
