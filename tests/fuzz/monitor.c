/*
 * One client's session with a new pool. The input is flags:1, and then QMP or typed lines.
 * The pool may have a guest that has memory and no machine. Launching stops after the options.
 */
#include "vmm/monitor/monitor.h"

#include "tests/fuzz/fixture.h"
#include "vmm/monitor/framer.h"

#define POOL_BYTES (32 * MIB)
#define GUEST_PAGES (2 * BLOCK_PAGES + 16)
/* After this many steps of long commands, the client interrupts each one. */
#define MAX_STEPS 2000

enum {
	FLAG_QMP = 1,
	FLAG_GUEST = 2
};

struct bench {
	struct vmm vmm;
	struct monitor monitor;
	struct session session;
	struct vm vm;
	struct progress progress;
	unsigned nr_steps;
};

static bool step(struct progress *progress, uint64_t done, uint64_t total)
{
	(void)done, (void)total;
	return ++container_of(progress, struct bench, progress)->nr_steps < MAX_STEPS;
}

/* These end the process, wait for a guest's own thread, or open any file. */
static bool is_barred(const char *qmp)
{
	return !strcmp(qmp, "quit") || !strcmp(qmp, "kill") || !strcmp(qmp, "save") ||
	       !strncmp(qmp, "dump", strlen("dump"));
}

static bool is_barred_request(json_t *request)
{
	const char *line = get_text(json_object_get(request, "arguments"), "command-line");
	const struct command *command;
	struct error error;
	json_t *args;
	int ret = command_parse(line, &command, &args, &error);

	json_decref(args);
	return is_barred(get_text(request, "execute")) ||
	       (!ret && command && is_barred(command->qmp));
}

/* A command would wait for the balloon of a guest that runs. */
static void keep_guest_stopped(struct bench *bench)
{
	if (bench->vm.guest)
		vm_set_stopped(&bench->vm, true);
}

/* A client's thread aborts on a reply that it cannot write out. */
static void send_reply(json_t *reply)
{
	assert(!json_object_get(reply, "return") != !json_object_get(reply, "error"));
	free(must(json_dumps(reply, 0)));
	json_decref(reply);
}

static void speak_qmp(struct bench *bench, struct input *input)
{
	struct framer *framer = must(malloc(sizeof(*framer)));
	struct error error = { "" };
	json_t *request;

	framer_reset(framer);
	while (input->size) {
		if (!succeeded(framer_feed(framer, (char)take(input, 1), &request, &error), &error))
			send_reply(command_error(NULL, error.text));
		if (request && !is_barred_request(request)) {
			keep_guest_stopped(bench);
			send_reply(command_dispatch(&bench->session, request));
		}
		json_decref(request);
	}
	free(framer);
}

static void type_line(struct bench *bench, const char *line)
{
	struct call call = { .session = &bench->session };
	int ret = command_parse(line, &call.command, &call.args, &call.error);

	if (succeeded(ret, &call.error) && call.command && !is_barred(call.command->qmp)) {
		char *text;
		size_t size;
		FILE *out = must(open_memstream(&text, &size));

		keep_guest_stopped(bench);
		if ((succeeded(command_run(&call), &call.error) || call.result) &&
		    call.command->print)
			call.command->print(out, call.result);
		fclose(out);
		free(text);
	}
	json_decref(call.args);
	json_decref(call.result);
}

/* It has a huge block, an untouched one, and a small page. */
static void add_guest(struct bench *bench)
{
	struct vm *vm = &bench->vm;
	struct error error;

	vm->vmm = &bench->vmm;
	vm->config = (struct vm_config){ .memory = guest_config_of(GUEST_PAGES),
					 .nr_cpus = 1,
					 .serial = SERIAL_NONE };
	vm->guest = must(try_guest(bench->vmm.pool, &vm->config.memory));
	for (uint64_t address = 0; address <= 2 * BLOCK_BYTES; address += 2 * BLOCK_BYTES)
		expect_success(guest_write(vm->guest, address, "data", 4, &error), &error);
	vm->launched = true;
	bench->vmm.vms = vm;
}

void fuzz(struct input *input)
{
	struct pool *pool = small_pool_create(POOL_BYTES);
	struct bench bench = { .progress = { step } };
	unsigned flags = take(input, 1);
	struct error error;

	vmm_init(&bench.vmm, pool);
	expect_success(monitor_init(&bench.monitor, &bench.vmm, &error), &error);
	bench.monitor.one_guest = true;
	bench.session = (struct session){ .monitor = &bench.monitor, .progress = &bench.progress };
	if (flags & FLAG_GUEST)
		add_guest(&bench);
	if (flags & FLAG_QMP)
		speak_qmp(&bench, input);
	while (input->size) {
		char *line = take_text(input, '\n');

		type_line(&bench, line);
		free(line);
	}
	assert(!bench.session.quit && !bench.vmm.nr_alive && !bench.vm.refs);
	expect_sound(pool);
	if (bench.vm.guest)
		guest_destroy(bench.vm.guest);
	holds_free_all(pool);

	struct pool_totals left = pool_totals(pool);

	assert(!left.held && !left.held_reclaimable && !left.resident);
	monitor_finish(&bench.monitor);
	pool_destroy(pool);
}
