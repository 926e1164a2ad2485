/*
 * A list of the steps that the agent takes to set up a container's process. guest/agent/protocol.h
 * defines them.
 */
#ifndef VMM_JOB_STEPS_H
#define VMM_JOB_STEPS_H

#include "base/codec.h"
#include "guest/agent/channel.h"

/* Start with all zero, and free list.bytes afterwards. */
struct steps {
	struct codec list; /* each after its size */
};

void steps_add(struct steps *steps, struct step step, const void *data, size_t size);
/* The texts end with NULL. */
void steps_add_texts(struct steps *steps, enum step_kind kind, uint64_t value,
		     const char *const *texts);
void steps_send(const struct steps *steps, struct channel *channel);

#define ADD_STEP(steps, kind, value, ...)                                                          \
	steps_add_texts(steps, kind, value, (const char *[]){ __VA_ARGS__, NULL })

#endif
