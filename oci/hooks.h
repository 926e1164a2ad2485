/* The programs that an engine wants run on the host, at points in a container's life. */
#ifndef OCI_HOOKS_H
#define OCI_HOOKS_H

#include "oci/outside.h"
#include "oci/record.h"

/*
 * The point is like "prestart". outside is NULL if we have left no namespace. Without an error to
 * fill, a hook that fails is a warning, and the rest run.
 */
int hooks_run(const struct record *record, const char *point, const struct outside *outside,
	      struct error *error);

#endif
