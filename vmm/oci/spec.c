#include "vmm/oci/spec.h"

#include <fcntl.h>

#include "base/file.h"

#define RESOURCES "linux.resources."

enum type {
	OBJECT,
	ARRAY,
	TEXT,
	INTEGER,
	UINT64,
	UINT32,
	FLAG,
	TEXTS,
	TEXT_MAP,
	IGNORED,
	REFUSED
};

static const char *const type_names[] = {
	[OBJECT] = "an object",
	[ARRAY] = "an array of objects",
	[TEXT] = "a string",
	[INTEGER] = "an integer",
	[UINT64] = "an integer that is not negative",
	[UINT32] = "an integer from 0 to 4294967295",
	[FLAG] = "true or false",
	[TEXTS] = "an array of strings",
	[TEXT_MAP] = "an object of strings",
};

/*
 * An array's items are at its path and "[]", and "*" stands for one name. As the specification
 * demands, other properties are ignored, unless they are among the limits.
 */
static const struct property {
	const char *path;
	enum type type;
} properties[] = {
	{ "ociVersion", TEXT },
	{ "annotations", TEXT_MAP },
	{ "hostname", TEXT },
	{ "domainname", TEXT },
	{ "root", OBJECT },
	{ "root.path", TEXT },
	{ "root.readonly", FLAG },
	{ "mounts", ARRAY },
	{ "mounts[].destination", TEXT },
	{ "mounts[].source", TEXT },
	{ "mounts[].type", TEXT },
	{ "mounts[].options", TEXTS },
	{ "mounts[].uidMappings", REFUSED },
	{ "mounts[].gidMappings", REFUSED },
	{ "process", OBJECT },
	{ "process.terminal", FLAG },
	{ "process.consoleSize", OBJECT },
	{ "process.consoleSize.*", UINT32 },
	{ "process.cwd", TEXT },
	{ "process.env", TEXTS },
	{ "process.args", TEXTS },
	{ "process.user", OBJECT },
	{ "process.user.uid", UINT32 },
	{ "process.user.gid", UINT32 },
	{ "process.user.umask", UINT32 },
	{ "process.user.additionalGids", ARRAY },
	{ "process.user.additionalGids[]", UINT32 },
	{ "process.rlimits", ARRAY },
	{ "process.rlimits[].type", TEXT },
	{ "process.rlimits[].soft", UINT64 },
	{ "process.rlimits[].hard", UINT64 },
	{ "process.capabilities", OBJECT },
	{ "process.capabilities.*", TEXTS },
	{ "process.noNewPrivileges", FLAG },
	{ "process.oomScoreAdj", INTEGER },
	{ "process.apparmorProfile", TEXT },
	{ "process.selinuxLabel", REFUSED },
	{ "process.scheduler", REFUSED },
	{ "process.ioPriority", REFUSED },
	{ "process.execCPUAffinity", REFUSED },
	{ "hooks", OBJECT },
	{ "hooks.createContainer", REFUSED },
	{ "hooks.startContainer", REFUSED },
	{ "hooks.*", ARRAY },
	{ "hooks.*[].path", TEXT },
	{ "hooks.*[].args", TEXTS },
	{ "hooks.*[].env", TEXTS },
	{ "hooks.*[].timeout", UINT32 },
	{ "linux", OBJECT },
	{ "linux.namespaces", ARRAY },
	{ "linux.namespaces[].type", TEXT },
	{ "linux.namespaces[].path", TEXT },
	{ "linux.sysctl", TEXT_MAP },
	{ "linux.maskedPaths", TEXTS },
	{ "linux.readonlyPaths", TEXTS },
	{ "linux.uidMappings", REFUSED },
	{ "linux.gidMappings", REFUSED },
	{ "linux.devices", REFUSED },
	{ "linux.netDevices", REFUSED },
	{ "linux.mountLabel", REFUSED },
	{ "linux.intelRdt", REFUSED },
	{ "linux.personality", REFUSED },
	{ "linux.timeOffsets", REFUSED },
	{ "linux.memoryPolicy", REFUSED },
	{ "linux.seccomp", OBJECT },
	{ "linux.seccomp.defaultAction", TEXT },
	{ "linux.seccomp.defaultErrnoRet", UINT32 },
	{ "linux.seccomp.architectures", TEXTS },
	{ "linux.seccomp.syscalls", ARRAY },
	{ "linux.seccomp.syscalls[].names", TEXTS },
	{ "linux.seccomp.syscalls[].action", TEXT },
	{ "linux.seccomp.syscalls[].errnoRet", UINT32 },
	{ "linux.seccomp.syscalls[].args", ARRAY },
	{ "linux.seccomp.syscalls[].args[].op", TEXT },
	{ "linux.seccomp.syscalls[].args[].index", UINT32 },
	{ "linux.seccomp.syscalls[].args[].value", UINT64 },
	{ "linux.seccomp.syscalls[].args[].valueTwo", UINT64 },
	{ "linux.resources", OBJECT },
	{ RESOURCES "memory", OBJECT },
	{ RESOURCES "memory.limit", INTEGER },
	{ RESOURCES "cpu", OBJECT },
	{ RESOURCES "cpu.quota", INTEGER },
	{ RESOURCES "cpu.period", INTEGER },
	{ RESOURCES "pids", OBJECT },
	{ RESOURCES "pids.limit", INTEGER },
	{ RESOURCES "blockIO", OBJECT },
	/* A guest has none of the host's devices, and no swap of its own. */
	{ RESOURCES "devices", IGNORED },
	{ RESOURCES "memory.swap", IGNORED },
	/* These are no limits. */
	{ RESOURCES "memory.reservation", IGNORED },
	{ RESOURCES "memory.swappiness", IGNORED },
	{ RESOURCES "cpu.shares", IGNORED },
	{ RESOURCES "blockIO.weight", IGNORED },
};

static bool matches(const char *pattern, const char *path)
{
	for (; *pattern; pattern++) {
		if (*pattern == '*')
			path += strcspn(path, ".[");
		else if (*pattern != *path++)
			return false;
	}
	return !*path;
}

static enum type type_at(const char *path)
{
	for (size_t i = 0; i < ARRAY_SIZE(properties); i++)
		if (matches(properties[i].path, path))
			return properties[i].type;
	if (path[strlen(path) - 1] == ']')
		return OBJECT;
	return strncmp(path, RESOURCES, strlen(RESOURCES)) ? IGNORED : REFUSED;
}

static bool is_empty(const json_t *value)
{
	return !json_object_size(value) && !json_array_size(value) && !json_string_length(value) &&
	       json_number_value(value) <= 0 && !json_is_true(value);
}

static bool holds_only_texts(json_t *collection)
{
	const char *name;
	json_t *item;
	size_t index;
	bool only = true;

	json_array_foreach(collection, index, item)
		only &= json_is_string(item);
	json_object_foreach(collection, name, item)
		only &= json_is_string(item);
	return only;
}

static bool has_type(json_t *value, enum type type)
{
	double number = json_number_value(value);
	bool is_integer = json_is_number(value) &&
			  (number > (double)SPEC_MAX_EXACT ||
			   (number > -(double)SPEC_MAX_EXACT && number == (double)(int64_t)number));

	switch (type) {
	case OBJECT:
		return json_is_object(value);
	case ARRAY:
		return json_is_array(value);
	case TEXT:
		return json_is_string(value);
	case INTEGER:
		return is_integer;
	case UINT64:
		return is_integer && number >= 0;
	case UINT32:
		return is_integer && number >= 0 && number <= UINT32_MAX;
	case FLAG:
		return json_is_boolean(value);
	case TEXTS:
		return json_is_array(value) && holds_only_texts(value);
	default:
		return json_is_object(value) && holds_only_texts(value);
	}
}

/* It also removes the properties that are null, as Go writes an empty list. */
static int check(json_t *value, const char *path, struct error *error)
{
	enum type type = *path ? type_at(path) : OBJECT;
	const char *name;
	char inner[256];
	json_t *item;
	void *next;
	int ret = 0;

	if (type == REFUSED && !is_empty(value))
		return fail(error, ENOTSUP, "%s is not supported; leave it out", path);
	if (type < IGNORED && !has_type(value, type))
		return fail(error, EINVAL, "%s must be %s", *path ? path : "it", type_names[type]);
	snprintf(inner, sizeof(inner), "%s[]", path);
	for (size_t i = 0; type == ARRAY && !ret && i < json_array_size(value); i++)
		ret = check(json_array_get(value, i), inner, error);
	if (type != OBJECT)
		return ret;
	json_object_foreach_safe(value, next, name, item) {
		snprintf(inner, sizeof(inner), "%s%s%.60s", path, *path ? "." : "", name);
		if (json_is_null(item))
			json_object_del(value, name);
		else if (!ret && *name)
			ret = check(item, inner, error);
	}
	return ret;
}

static int load(const char *path, const char *at, json_t **value, struct error *error)
{
	json_error_t problem;
	struct file file;
	int ret = file_open(&file, path, O_RDONLY, error);

	if (ret)
		return ret;

	FILE *stream = must(fdopen(file.fd, "r"));

	*value = json_loadf(stream, JSON_DECODE_INT_AS_REAL | JSON_REJECT_DUPLICATES, &problem);
	fclose(stream);
	ret = *value ? check(*value, at, error)
		     : fail(error, EINVAL, "line %d: %s", problem.line, problem.text);
	if (!ret && !*at && strncmp(spec_text(*value, "ociVersion"), "1.", 2) != 0)
		ret = fail(error, ENOTSUP, "ociVersion is '%.20s', and only 1.x is supported",
			   spec_text(*value, "ociVersion"));
	if (ret)
		error_prefix(error, path);
	return ret;
}

int spec_load(const char *path, json_t **config, struct error *error)
{
	return load(path, "", config, error);
}

int spec_load_process(const char *path, json_t **process, struct error *error)
{
	return load(path, "process", process, error);
}

json_t *spec_at(const json_t *object, const char *path)
{
	size_t length = strcspn(path, ".");
	json_t *value = json_object_getn(object, path, length);

	return path[length] ? spec_at(value, path + length + 1) : value;
}

const char *spec_text(const json_t *object, const char *path)
{
	const char *text = json_string_value(spec_at(object, path));

	return text ? text : "";
}

uint64_t spec_number(const json_t *object, const char *path)
{
	double number = json_number_value(spec_at(object, path));

	return number >= 0x1p64 ? UINT64_MAX : (uint64_t)MAX(number, 0);
}

bool spec_flag(const json_t *object, const char *path)
{
	return json_is_true(spec_at(object, path));
}

const char **spec_list(const json_t *object, const char *path)
{
	const json_t *array = spec_at(object, path);
	const char **list = zalloc((json_array_size(array) + 1) * sizeof(*list));

	for (size_t i = 0; i < json_array_size(array); i++)
		list[i] = json_string_value(json_array_get(array, i));
	return list;
}

json_t *spec_namespace(const json_t *config, const char *type)
{
	for_each_item(entry, spec_at(config, "linux.namespaces"))
		if (!strcmp(spec_text(entry, "type"), type))
			return entry;
	return NULL;
}
