/*
 * The threads that serve a guest's faults, so that its wait for memory is never another's.
 *
 * The `fault` thread serves what needs no waiting. It hands the rest, which wait for the swap file
 * or in the queue for frames, to a few `slow-fault` threads that exist only while there is such
 * work. Every fault is answered by a wake-up once its page is active, and only here.
 */
#ifndef MM_FAULT_THREADS_H
#define MM_FAULT_THREADS_H

#include "mm/core/guest.h"

int faults_start(struct guest *guest, struct error *error);
/* The guest must be dying. Does nothing unless they have started. */
void faults_stop(struct guest *guest);

#endif
