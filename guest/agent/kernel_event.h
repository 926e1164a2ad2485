/* Recognises the lines with which Linux begins to report an error. The client uses it too. */
#ifndef GUEST_AGENT_KERNEL_EVENT_H
#define GUEST_AGENT_KERNEL_EVENT_H

#include "guest/agent/protocol.h"

/* level is the line's, as in syslog.h. text has no timestamp, and no newline at its end. */
enum kernel_event kernel_event_of(int level, const char *text);

#endif
