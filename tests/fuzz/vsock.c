/* virtio-vsock, with clients that come, talk and go. The input is a driver's script. */
#include <sys/socket.h>

#include "tests/fuzz/clients.h"

void fuzz(struct input *input)
{
	drive_with_clients(virtio_vsock_create, SOCK_STREAM, input);
}
