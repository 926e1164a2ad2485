/*
 * config.json, as the OCI runtime specification defines it. Once it is loaded, each value that we
 * use has the right type or is absent, and none asks for a restriction that we cannot apply.
 */
#ifndef VMM_OCI_SPEC_H
#define VMM_OCI_SPEC_H

#include "base/error.h"
#include "base/json.h"

#define SPEC_VERSION "1.0.2"
/* Numbers are kept as doubles, since jansson's integers stop short of 2^64. */
#define SPEC_MAX_EXACT BIT(53)

int spec_load(const char *path, json_t **config, struct error *error);
/* A file with only a process, for exec. */
int spec_load_process(const char *path, json_t **process, struct error *error);

/* The path is like "process.user.uid". What is absent is NULL, "", 0 or false. */
json_t *spec_at(const json_t *object, const char *path);
const char *spec_text(const json_t *object, const char *path);
/* A negative number, which means "no limit", is 0 too. */
uint64_t spec_number(const json_t *object, const char *path);
bool spec_flag(const json_t *object, const char *path);
/* An array's strings and then NULL. The caller frees the list, but not the strings. */
const char **spec_list(const json_t *object, const char *path);
/* The entry of linux.namespaces that has this type. */
json_t *spec_namespace(const json_t *config, const char *type);

#endif
