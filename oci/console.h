/* A container's terminal, whose other end goes to the engine. */
#ifndef OCI_CONSOLE_H
#define OCI_CONSOLE_H

#include "oci/spec.h"

/* Makes it this process's three streams and controlling terminal. The process leads its session. */
int console_offer(int socket, const json_t *process, struct error *error);

#endif
