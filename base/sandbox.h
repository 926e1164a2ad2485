/*
 * System-call filters. The process gets one that refuses what it never needs, such as starting a
 * program or opening a network socket. Device and vCPU threads add a tighter one as they start, and
 * any call outside that ends the process.
 */
#ifndef BASE_SANDBOX_H
#define BASE_SANDBOX_H

#include "base/thread.h"

/* Installs the process's filter. Call it once, before any device or vCPU thread exists. */
int sandbox_enable(struct error *error);
/* Adds the calling thread's filter. Does nothing unless the sandbox is enabled. */
void sandbox_enter(enum thread_role role);

#endif
