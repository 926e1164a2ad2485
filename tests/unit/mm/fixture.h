/* A pool without KVM. The test's own threads touch guests' memory, as vCPUs would. */
#ifndef TESTS_UNIT_MM_FIXTURE_H
#define TESTS_UNIT_MM_FIXTURE_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include "mm/guest.h"
#include "tests/unit/mm/host_calls.h"

/* One node. Without swap if swap_bytes is 0. */
struct pool *make_pool(uint64_t size_bytes, uint64_t swap_bytes);
struct guest *make_guest(struct pool *pool, uint64_t size_bytes);
/* Asserts that `check` passes, and destroys the pool. */
void end_pool(struct pool *pool);
/* The pages of a guest that are not all zeros. Reading backs them. */
uint64_t count_nonzero_pages(const struct guest *guest);

#endif
