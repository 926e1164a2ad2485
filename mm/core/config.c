#include "mm/core/config.h"

#include <strings.h>

void pool_config_init(struct pool_config *config)
{
	memset(config, 0, sizeof(*config));
	for (unsigned node = 0; node < BUDDY_MAX_NODES; node++)
		config->host_node[node] = NO_HOST_NODE;
}

static const char *const mode_names[] = {
	[BUDDY_POLICY_LOCAL] = "local",
	[BUDDY_POLICY_PREFERRED] = "preferred",
	[BUDDY_POLICY_BIND] = "bind",
	[BUDDY_POLICY_INTERLEAVE] = "interleave",
};

/* The mode that the first length bytes of text name, or -1. */
static int find_mode(const char *text, size_t length)
{
	for (unsigned mode = 0; mode < ARRAY_SIZE(mode_names); mode++)
		if (length == strlen(mode_names[mode]) &&
		    !strncasecmp(text, mode_names[mode], length))
			return (int)mode;
	return -1;
}

int policy_parse(const char *text, struct policy *policy, struct error *error)
{
	size_t length = strcspn(text, ":");
	int mode = find_mode(text, length);
	bool has_list = text[length] == ':', needs_list = mode != BUDDY_POLICY_LOCAL;

	if (mode < 0 || has_list != needs_list)
		return fail(error, EINVAL,
			    "'%.40s' is not a policy; "
			    "use local, preferred:N, bind:LIST or interleave:LIST",
			    text);
	*policy = (struct policy){ .mode = mode };
	int ret = has_list ? parse_list(text + length + 1, &policy->nodes, error) : 0;

	if (!ret && mode == BUDDY_POLICY_PREFERRED && __builtin_popcountll(policy->nodes) > 1)
		return fail(error, EINVAL, "preferred takes one node; bind takes a list");
	return ret;
}

struct short_text policy_format(struct policy policy)
{
	struct short_text result;

	snprintf(result.text, sizeof(result.text), "%s%s%.160s", mode_names[policy.mode],
		 policy.nodes ? ":" : "", policy.nodes ? LIST_TEXT(policy.nodes) : "");
	return result;
}
