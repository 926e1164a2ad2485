/* For a device that has sockets: a driver's script in which the host's steps are its clients'. */
#ifndef TESTS_FUZZ_CLIENTS_H
#define TESTS_FUZZ_CLIENTS_H

#include "tests/fuzz/driver.h"

/* Each is followed by client:1. */
enum client_step {
	CLIENT_ATTACH, /* in place of the one that was there */
	CLIENT_SEND,   /* length:1 data padding:2 */
	CLIENT_RECEIVE,
	CLIENT_LEAVE,
	NR_CLIENT_STEPS
};

void drive_with_clients(int (*create)(struct guest *, struct socket_device **, struct error *),
			int socket_type, struct input *input);

#endif
