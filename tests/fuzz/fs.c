/* virtio-fs, with file servers that say anything. The input is a driver's script. */
#include <sys/socket.h>

#include "tests/fuzz/clients.h"

void fuzz(struct input *input)
{
	drive_with_clients(virtio_fs_create, SOCK_SEQPACKET, input);
}
