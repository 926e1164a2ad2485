/* linux.seccomp, compiled here for the guest's kernel to apply. */
#include <seccomp.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/file.h"
#include "base/thread.h"
#include "vmm/oci/plan.h"

#define NR_ARGUMENTS 6

struct constant {
	const char *name;
	uint32_t value;
};

static const struct constant actions[] = {
	{ "SCMP_ACT_KILL", SCMP_ACT_KILL },
	{ "SCMP_ACT_KILL_THREAD", SCMP_ACT_KILL_THREAD },
	{ "SCMP_ACT_KILL_PROCESS", SCMP_ACT_KILL_PROCESS },
	{ "SCMP_ACT_TRAP", SCMP_ACT_TRAP },
	{ "SCMP_ACT_ERRNO", SCMP_ACT_ERRNO(0) },
	{ "SCMP_ACT_TRACE", SCMP_ACT_TRACE(0) },
	{ "SCMP_ACT_LOG", SCMP_ACT_LOG },
	{ "SCMP_ACT_ALLOW", SCMP_ACT_ALLOW },
	{ 0 },
};

static const struct constant comparisons[] = {
	{ "SCMP_CMP_NE", SCMP_CMP_NE },
	{ "SCMP_CMP_LT", SCMP_CMP_LT },
	{ "SCMP_CMP_LE", SCMP_CMP_LE },
	{ "SCMP_CMP_EQ", SCMP_CMP_EQ },
	{ "SCMP_CMP_GE", SCMP_CMP_GE },
	{ "SCMP_CMP_GT", SCMP_CMP_GT },
	{ "SCMP_CMP_MASKED_EQ", SCMP_CMP_MASKED_EQ },
	{ 0 },
};

struct filter {
	scmp_filter_ctx context;
	uint32_t default_action;
};

static int look_up(const struct constant *table, const char *name, uint32_t *value,
		   struct error *error)
{
	for (; table->name; table++) {
		*value = table->value;
		if (!strcmp(table->name, name))
			return 0;
	}
	return fail(error, ENOTSUP, "'%.40s' is not supported", name);
}

static int parse_action(const char *name, const json_t *code, uint32_t *action, struct error *error)
{
	int ret = look_up(actions, name, action, error);

	if (!ret && (*action == SCMP_ACT_ERRNO(0) || *action == SCMP_ACT_TRACE(0)))
		*action |= code ? (uint32_t)json_number_value(code) & UINT16_MAX : EPERM;
	return ret;
}

static int parse_condition(json_t *argument, struct scmp_arg_cmp *condition, struct error *error)
{
	uint32_t comparison = 0;
	int ret = look_up(comparisons, spec_text(argument, "op"), &comparison, error);

	*condition = (struct scmp_arg_cmp){ spec_number(argument, "index"), comparison,
					    spec_number(argument, "value"),
					    spec_number(argument, "valueTwo") };
	if (!ret && MAX(condition->datum_a, condition->datum_b) >= SPEC_MAX_EXACT)
		return fail(error, ENOTSUP, "values of 2^53 and more are not supported");
	if (!ret && condition->arg >= NR_ARGUMENTS)
		return fail(error, EINVAL, "a system call has no argument %u", condition->arg);
	return ret;
}

static int add_call(const struct filter *filter, const char *name, uint32_t action,
		    const struct scmp_arg_cmp *conditions, size_t count, struct error *error)
{
	int call = seccomp_syscall_resolve_name(name), ret;

	/* Then the default action applies, which must not let it through. */
	if (call == __NR_SCMP_ERROR)
		return filter->default_action == SCMP_ACT_ALLOW ||
				       filter->default_action == SCMP_ACT_LOG
			       ? fail(error, ENOTSUP, "libseccomp does not know the call %.40s",
				      name)
			       : 0;
	ret = seccomp_rule_add_array(filter->context, action, call, count, conditions);
	if (ret)
		error_set(error, -ret, "cannot add the rule for %.40s", name);
	return ret;
}

/* Conditions must all hold. But if two are on one argument, engines mean that any may. */
static int add_rule(const struct filter *filter, json_t *rule, struct error *error)
{
	size_t count = json_array_size(spec_at(rule, "args"));
	struct scmp_arg_cmp *conditions = zalloc((count + 1) * sizeof(*conditions));
	uint64_t arguments = 0;
	uint32_t action;
	int ret =
		parse_action(spec_text(rule, "action"), spec_at(rule, "errnoRet"), &action, error);

	for_each_item(argument, spec_at(rule, "args"))
		if (!ret && !(ret = parse_condition(argument, &conditions[index_argument], error)))
			arguments |= BIT(conditions[index_argument].arg);

	size_t nr_rules = (size_t)__builtin_popcountll(arguments) < count ? count : 1;

	for_each_item(name, spec_at(rule, "names"))
		for (size_t i = 0; !ret && action != filter->default_action && i < nr_rules; i++)
			ret = add_call(filter, json_string_value(name), action, conditions + i,
				       count / nr_rules, error);
	free(conditions);
	return ret;
}

static int export(struct plan *plan, const struct filter *filter, struct error *error)
{
	int fd = memfd_create("filter", MFD_CLOEXEC);
	int ret = fd < 0 ? negative_errno() : seccomp_export_bpf(filter->context, fd);
	size_t size = ret ? 0 : lseek(fd, 0, SEEK_END);
	void *program = zalloc(size + 1);

	if (ret || (ret = read_at(fd, program, size, 0)))
		error_set(error, -ret, "cannot compile it");
	steps_add(&plan->setup, (struct step){ .kind = STEP_FILTER }, program, size);
	free(program);
	close_fd(fd);
	return ret;
}

static int compile(struct plan *plan, struct filter *filter, json_t *seccomp, struct error *error)
{
	int ret = 0;

	/* A guest runs no others. */
	for_each_item(name, spec_at(seccomp, "architectures")) {
		if (!strcmp(json_string_value(name), "SCMP_ARCH_X86"))
			seccomp_arch_add(filter->context, SCMP_ARCH_X86);
		if (!strcmp(json_string_value(name), "SCMP_ARCH_X32"))
			seccomp_arch_add(filter->context, SCMP_ARCH_X32);
	}
	for_each_item(rule, spec_at(seccomp, "syscalls"))
		ret = ret ? ret : add_rule(filter, rule, error);
	return ret ? ret : export(plan, filter, error);
}

int plan_filter(struct plan *plan, json_t *seccomp, struct error *error)
{
	struct filter filter = { 0 };
	int ret = parse_action(spec_text(seccomp, "defaultAction"),
			       spec_at(seccomp, "defaultErrnoRet"), &filter.default_action, error);

	if (!ret && !(filter.context = seccomp_init(filter.default_action)))
		ret = fail(error, EINVAL, "libseccomp does not take the default action");
	if (!ret)
		ret = compile(plan, &filter, seccomp, error);
	if (ret)
		error_prefix(error, "linux.seccomp");
	seccomp_release(filter.context);
	return ret;
}
