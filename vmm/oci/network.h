/*
 * The network that an engine gives a container: one interface in a network namespace. We bridge it
 * to a tap there, and the guest's card takes over its MAC address, IP addresses and routes.
 */
#ifndef VMM_OCI_NETWORK_H
#define VMM_OCI_NETWORK_H

#include <net/if.h>

#include "vmm/job/steps.h"
#include "vmm/oci/spec.h"

/*
 * Moves this process into the container's network namespace. *host gets the one that it was in, or
 * -1 for a container on the host's network.
 */
int network_enter(const json_t *config, int *host, struct error *error);
/* Moves it back, if it has moved, and closes the descriptor. */
void network_leave(int host);

/* The rest are for within the namespace. */

int network_open_tap(int *tap, struct error *error);
/* The name is empty if the engine has made none. */
int network_find_interface(char name[IFNAMSIZ], struct error *error);
/* Adds the steps that configure the guest's card. */
int network_connect(const char *interface, struct steps *steps, struct error *error);
/* Gives the interface back. */
void network_disconnect(const char *interface);

/* routes.c: adds the steps that copy the interface's addresses and routes. */
int network_copy_routes(const char *interface, struct steps *steps, struct error *error);

#endif
