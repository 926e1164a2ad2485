/* The exerciser's clock, and waiting without keeping a host core busy. */
#pragma once

#include <stdint.h>

#define NS_PER_US 1000ULL
#define NS_PER_MS 1000000ULL

/* Nanoseconds since an arbitrary start. Costs no VM exit. */
uint64_t clock_ns(void);

/*
 * One step of a polling loop that has found nothing since `since_ns`: spins at first, then sleeps
 * for a small fraction of the time already waited.
 */
void clock_relax(uint64_t since_ns);
