/*
 * A user network is libslirp in a helper, which turns the guest's frames into calls on the client's
 * sockets. The helper ends when the pool closes its socket.
 */
#ifndef VMM_JOB_USER_NET_H
#define VMM_JOB_USER_NET_H

#include "vmm/job/helper.h"
#include "vmm/options/job_config.h"

/* The N of 10.0.N.0/24, for a guest's card. */
#define USER_NET_NUMBER(card) (2 + (card))

/* Returns once its ports are bound, with the socket for the pool. */
int user_net_start(const struct user_net_config *config, unsigned card, struct helper *helper,
		   int *socket, struct error *error);

#endif
