/* The host's tap interfaces. Each read or write carries a struct virtio_net_hdr_v1 and a frame. */
#ifndef DEVICES_TAP_H
#define DEVICES_TAP_H

#include "base/error.h"

/* Opens a tap that exists, and turns its offloads off. After a failure, *tap is -1. */
int tap_open(const char *name, int *tap, struct error *error);
/* Says, in TUN_F_ flags, what the host may leave undone in the frames that we read. */
int tap_set_offloads(int tap, unsigned offloads);

#endif
