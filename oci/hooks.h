/* The programs that an engine wants run on the host, at points in a container's life. */
#ifndef OCI_HOOKS_H
#define OCI_HOOKS_H

#include "oci/record.h"

/*
 * The point is like "prestart". They run in that network namespace, unless it is negative. Without
 * an error to fill, one that fails is a warning, and the rest run.
 */
int hooks_run(const struct record *record, const char *point, int namespace, struct error *error);

#endif
