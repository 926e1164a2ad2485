/* Whether the host has what the pool needs. Each failure says how to mend it. */
#ifndef MM_HOST_H
#define MM_HOST_H

#include "mm/base/error.h"

int host_check_userfaultfd(struct error *error);
int host_check_huge_pages(struct error *error);

#endif
