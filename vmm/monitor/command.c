#include "vmm/monitor/command.h"

#include <strings.h>

#include "vmm/monitor/monitor.h"

const struct command *const command_sections[] = {
	report_commands,
	inspect_commands,
	metrics_commands,
	map_commands,
	guest_commands,
	launch_commands,
	store_commands,
	snapshot_commands,
	pool_commands,
	session_commands,
	NULL,
};

json_t *json_text(const char *text)
{
	json_t *string = json_string(text);

	if (string)
		return string;

	char *ascii = must(strdup(text));

	for (char *c = ascii; *c; c++)
		if (*c & 0x80)
			*c = '?';
	string = json_string(ascii);
	free(ascii);
	return string;
}

bool param_has_choice(const struct param *param, const char *word)
{
	for (const char *choice = param->choices; choice && *choice;) {
		size_t length = strcspn(choice, "|");

		if (strlen(word) == length && !strncasecmp(choice, word, length))
			return true;
		choice += length + !!choice[length];
	}
	return false;
}

static bool is_list_of_strings(json_t *value)
{
	for_each_item(item, value)
		if (!json_is_string(item))
			return false;
	return json_is_array(value);
}

static int check_value(const struct param *param, json_t *value, struct error *error)
{
	uint64_t max = param->max ? param->max : INT64_MAX;

	if (json_is_string(value) && param_has_choice(param, json_string_value(value)))
		return 0;
	if (param->type == PARAM_SIZE || param->type == PARAM_NUMBER) {
		if (!json_is_integer(value) || (uint64_t)json_integer_value(value) > max)
			return fail(error, EINVAL,
				    "Parameter '%s' must be an integer from 0 to %lu", param->name,
				    max);
	} else if (param->type == PARAM_BOOL) {
		if (!json_is_boolean(value))
			return fail(error, EINVAL, "Parameter '%s' must be true or false",
				    param->name);
	} else if (param->type == PARAM_LIST) {
		if (!is_list_of_strings(value))
			return fail(error, EINVAL, "Parameter '%s' must be a list of strings",
				    param->name);
	} else if (!json_is_string(value) || param->choices) {
		return fail(error, EINVAL, "Parameter '%s' must be %s", param->name,
			    param->choices ? param->choices : "a string");
	}
	return 0;
}

static bool has_param(const struct command *command, const char *name)
{
	for_each_param(param, command)
		if (!strcmp(param->name, name))
			return true;
	return false;
}

static int check_args(struct call *call)
{
	const char *key;
	json_t *value;

	json_object_foreach(call->args, key, value)
		if (!has_param(call->command, key))
			return fail(&call->error, EINVAL, "Parameter '%.60s' is unexpected", key);
	for_each_param(param, call->command) {
		value = json_object_get(call->args, param->name);
		if (!value && !param->optional && param->type != PARAM_GUEST)
			return fail(&call->error, EINVAL, "Parameter '%s' is missing", param->name);
		if (value && check_value(param, value, &call->error))
			return -EINVAL;
	}
	return 0;
}

int command_run(struct call *call)
{
	const struct param *first = &call->command->params[0];
	int ret = check_args(call);

	call->vmm = call->session->monitor->vmm;
	call->pool = call->vmm->pool;
	if (!ret && first->name && first->type == PARAM_GUEST)
		ret = vmm_find(call->vmm,
			       json_string_value(json_object_get(call->args, first->name)),
			       &call->vm, &call->error);
	if (!ret && call->command->uses_cache)
		ret = holds_thread_run(&call->session->monitor->holds_thread, call->command->run,
				       call, &call->error);
	else if (!ret)
		ret = call->command->run(call);
	if (call->vm)
		vm_put(call->vm);
	return ret;
}

json_t *command_error(const char *class, const char *description)
{
	return json_pack("{s:{s:s, s:o}}", "error", "class", class ? class : "GenericError", "desc",
			 json_text(description));
}

static int check_request(json_t *request, struct call *call)
{
	const char *key;
	json_t *value;

	if (!json_is_object(request))
		return fail(&call->error, EINVAL, "a request must be a JSON object");
	json_object_foreach(request, key, value)
		if (strcmp(key, "execute") != 0 && strcmp(key, "arguments") != 0 &&
		    strcmp(key, "id") != 0)
			return fail(&call->error, EINVAL, "a request has no member '%.60s'", key);
	if (!json_is_string(json_object_get(request, "execute")))
		return fail(&call->error, EINVAL,
			    "a request needs 'execute', with a command's name");
	call->args = json_object_get(request, "arguments");
	if (call->args && !json_is_object(call->args))
		return fail(&call->error, EINVAL, "'arguments' must be an object");
	return 0;
}

static int find_command(const char *name, struct call *call)
{
	bool negotiating = !strcmp(name, "qmp_capabilities");

	call->error_class = "CommandNotFound";
	if (negotiating == call->session->negotiated)
		return fail(&call->error, EPROTO,
			    negotiating ? "capabilities have been negotiated already"
					: "send 'qmp_capabilities' first");
	for_each_command(command) {
		if (!strcmp(command->qmp, name)) {
			call->command = command;
			call->error_class = NULL;
			return 0;
		}
	}
	return fail(&call->error, ENOENT,
		    "there is no command '%.60s'; 'query-commands' lists them", name);
}

json_t *command_dispatch(struct session *session, json_t *request)
{
	struct call call = { .session = session };
	int ret = check_request(request, &call);
	json_t *reply;

	if (!ret)
		ret = find_command(get_text(request, "execute"), &call);
	if (!ret)
		ret = command_run(&call);
	if (ret) {
		reply = command_error(call.error_class, call.error.text);
		if (call.result)
			json_object_set_new(json_object_get(reply, "error"), "data", call.result);
	} else {
		reply = json_pack("{s:o}", "return", call.result ? call.result : json_object());
	}
	if (json_object_get(request, "id"))
		json_object_set(reply, "id", json_object_get(request, "id"));
	return reply;
}
