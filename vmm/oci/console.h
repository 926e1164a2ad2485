/* A container's terminal, whose other end goes to the engine. */
#ifndef VMM_OCI_CONSOLE_H
#define VMM_OCI_CONSOLE_H

#include "vmm/oci/spec.h"

/* Makes it this process's three streams and controlling terminal. The process leads its session. */
int console_offer(int socket, const json_t *process, struct error *error);

#endif
