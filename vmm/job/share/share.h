/*
 * A share is one directory or file of the host, which a helper serves to a guest.
 * devices/virtio/fs_protocol.h says how its requests arrive. The helper ends when the guest has
 * released it and closed its files, or when the pool closes its socket. If the guest has not asked
 * for it by the time the client leaves, it ends then.
 */
#ifndef VMM_JOB_SHARE_SHARE_H
#define VMM_JOB_SHARE_SHARE_H

#include "vmm/job/helper.h"
#include "vmm/job/share/config.h"
#include "vmm/options/job_config.h"

/* Takes over socket. */
int share_start(const struct share *share, int socket, struct helper *helper, struct error *error);

#endif
