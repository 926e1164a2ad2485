/* Wrappers for the userfaultfd ioctls. Only uffd_wake() and uffd_zero() wake faulting threads. */
#ifndef MM_BACKING_UFFD_H
#define MM_BACKING_UFFD_H

#include "base/util.h"
#include "mm/backing/host.h"

/* A non-blocking descriptor for one kind of backing, or an error that says how to mend the host. */
int uffd_open(enum backing kind, int *uffd, struct error *error);
/*
 * Registers a range, so that pages can be put there and write-protected. With `missing`, a touch of
 * a hole waits.
 */
int uffd_register(int uffd, uint8_t *start, size_t size, bool missing);

/*
 * Moving and copying take the uffd of the destination. They retry transient failures, and return
 * the number of pages that have arrived: the rest are as they were.
 */
must_check unsigned uffd_move(int uffd, uint8_t *to, uint8_t *from, unsigned nr_pages,
			      int pagemap_fd);
must_check unsigned uffd_copy(int uffd, uint8_t *to, const uint8_t *from, unsigned nr_pages);
int uffd_protect(int uffd, uint8_t *start, unsigned nr_pages, bool protect);

void uffd_wake(int uffd, uint8_t *start, unsigned nr_pages);
/* Ends a fault with the host's shared page of zeros. */
void uffd_zero(int uffd, uint8_t *page);
/* Takes the next waiting fault. Returns false if there is none. */
bool uffd_next_fault(int uffd, uintptr_t *address);

#endif
