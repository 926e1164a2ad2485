/*
 * The monitor's commands. One table gives the QMP name, the words that people type, the parameters,
 * help and completion. A command returns JSON; its text is printed from that JSON, by a client or
 * by human-monitor-command.
 */
#ifndef VMM_MONITOR_COMMAND_H
#define VMM_MONITOR_COMMAND_H

#include "base/json.h"
#include "vmm/vmm.h"

#define MAX_PARAMS 6
#define MAX_DESCRIPTORS 64

enum param_type {
	PARAM_GUEST,  /* may be left out when there is only one */
	PARAM_SIZE,   /* bytes in JSON */
	PARAM_NUMBER, /* up to max */
	PARAM_WORD,
	PARAM_REST, /* all the remaining words */
	PARAM_PATH, /* the same, with their blanks. A client makes it absolute */
	PARAM_LIST, /* of strings, in JSON only */
	PARAM_BOOL, /* in JSON only */
};

struct param {
	const char *name;  /* in JSON */
	const char *label; /* in help */
	enum param_type type;
	bool optional;
	bool keyword; /* typed as name=value, anywhere on the line */
	uint64_t max; /* 0 for no limit */
	/* Like "on|off". A PARAM_WORD must be one of them; a number or a size may be. */
	const char *choices;
};

/* Contents of a struct param. */
#define GUEST_PARAM "name", "NAME", .type = PARAM_GUEST
#define NODE_PARAM(name, label) name, label, PARAM_NUMBER, .max = BUDDY_MAX_NODES - 1

/* What a client has asked for so far. */
struct session {
	struct monitor *monitor;
	struct progress *progress;
	bool negotiated, wants_progress;
	bool owns_pool; /* under `run`: it launches the one guest, and the pool ends with it */
	/* What came with the request. A command that takes one leaves -1. */
	int descriptors[MAX_DESCRIPTORS];
	unsigned nr_descriptors;
	/* What is to happen once the reply is out: */
	bool quit;
	struct console *console;
};

struct call {
	const struct command *command;
	struct session *session;
	struct vmm *vmm;
	struct pool *pool;
	json_t *args;  /* checked against the parameters */
	struct vm *vm; /* if it has a PARAM_GUEST */

	json_t *result; /* NULL for {}; a command that fails may leave what it did achieve */
	const char *error_class;
	struct error error;
};

struct command {
	const char *words; /* NULL if it is for programs alone */
	const char *qmp;
	const char *help;
	struct param params[MAX_PARAMS];
	int (*run)(struct call *call);
	void (*print)(FILE *out, json_t *result); /* NULL if it says nothing */
	bool uses_cache;                          /* of frames, so it runs on the holds thread */
	json_t *(*report)(struct buddy *buddy);   /* what a Linux-style report gathers */
};

/* Sections of the table, each ending with an entry that has no QMP name. */
extern const struct command report_commands[], inspect_commands[], metrics_commands[],
	map_commands[], guest_commands[], launch_commands[], store_commands[], snapshot_commands[],
	pool_commands[], session_commands[];
/* In the order of `help`, and ending with NULL. */
extern const struct command *const command_sections[];

/* Two loops in one, so `break` does not leave it. */
#define for_each_command(each)                                                                     \
	for (const struct command *const *section_ = command_sections; *section_; section_++)      \
		for (const struct command *(each) = *section_; (each)->qmp; (each)++)
#define for_each_param(each, command)                                                              \
	for (const struct param *(each) = (command)->params;                                       \
	     (each) < (command)->params + MAX_PARAMS && (each)->name; (each)++)

/* Checks the arguments and runs call->command. */
int command_run(struct call *call);
/* Answers one QMP request. */
json_t *command_dispatch(struct session *session, json_t *request);
json_t *command_error(const char *class, const char *description);

/* A line as people type it. *command is NULL for a blank line or a comment. */
int command_parse(const char *text, const struct command **command, json_t **args,
		  struct error *error);
struct short_text command_usage(const struct command *command);
bool param_has_choice(const struct param *param, const char *word);

static inline uint64_t get_number(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

/* Never returns NULL, so that a reply of another version cannot crash a client. */
static inline const char *get_text(const json_t *object, const char *key)
{
	const char *text = json_string_value(json_object_get(object, key));

	return text ? text : "";
}

static inline void set_number(json_t *object, const char *key, uint64_t value)
{
	json_object_set_new(object, key, json_integer((json_int_t)MIN(value, INT64_MAX)));
}

/* For json_pack()'s "I". */
static inline json_int_t bytes_of(uint64_t nr_pages)
{
	return (json_int_t)nr_pages * (json_int_t)PAGE_BYTES;
}

static inline void set_pages(json_t *object, const char *key, uint64_t nr_pages)
{
	set_number(object, key, nr_pages * PAGE_BYTES);
}

/* Like json_string(), but never NULL: in text that is not UTF-8, all but ASCII becomes '?'. */
json_t *json_text(const char *text);

#define GET_SIZE(object, key) SIZE_TEXT(get_number(object, key))

/* Reports that several commands draw on. */
json_t *gather_guests(struct vmm *vmm);
json_t *gather_meminfo(struct pool *pool);
json_t *gather_vmstat(struct pool *pool);
json_t *gather_store(struct pool *pool);
json_t *gather_version(void);

/* For commands that move frames: sets the result if ret is 0, and returns ret. */
int report_moved(struct call *call, int ret, uint64_t nr_moved);
void print_moved(FILE *out, json_t *result);

#endif
