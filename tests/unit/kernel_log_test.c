/* What the agent makes of the kernel's log. A socket of packets stands in for /dev/kmsg. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/socket.h>
#include <syslog.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/util.h"
#include "guest/agent/kernel_event.h"
#include "guest/agent/kernel_log.h"

#define WARNING_LINE "WARNING: CPU: 0 PID: 9 at a.c:1 f+0x1/0x2"
#define END_LINE "---[ end trace 0000000000000000 ]---"

static const struct {
	enum kernel_event event;
	const char *text;
} lines[] = {
	{ KERNEL_WARNING, "WARNING: CPU: 1 PID: 77 at /tmp/m.c:8 init+0x11/0x1000 [m]" },
	{ KERNEL_WARNING, "WARNING: CPU: 1 PID: 77 at init+0x11/0x1000" },
	{ KERNEL_WARNING, "WARNING: mm/a.c:755 at copy+0x674/0x9d0, CPU#1: kworker/1:0/9" },
	{ KERNEL_WARNING, "WARNING: [!page] mm/a.c:755 at copy+0x674/0x9d0 [m], CPU#1: sh/9" },
	{ KERNEL_WARNING, "WARNING: at copy+0x674/0x9d0, CPU#12: sh/9" },
	{ KERNEL_OOPS, "BUG: kernel NULL pointer dereference, address: 0000000000000000" },
	{ KERNEL_OOPS, "BUG: unable to handle page fault for address: ffffffffc0000000" },
	{ KERNEL_OOPS, "BUG: TASK stack guard page was hit at 1 (stack is 2..3)" },
	{ KERNEL_OOPS, "kernel BUG at mm/slub.c:379!" },
	{ KERNEL_OOPS, "Kernel BUG at f+0x1/0x2 [verbose debug info unavailable]" },
	{ KERNEL_OOPS, "Oops: 0002 [#1] PREEMPT SMP NOPTI" },
	{ KERNEL_OOPS, "divide error: 0000 [#12] SMP DEBUG_PAGEALLOC KASAN" },
	{ KERNEL_OOPS, "int3: 0000 [#1]" },
	{ KERNEL_OOPS, "general protection fault, probably for non-canonical address "
		       "0xdead000000000100: 0000 [#1] PREEMPT SMP PTI" },
	{ KERNEL_OOPS, "Oops: Oops: 0002 [#1] PREEMPT SMP NOPTI" },
	{ KERNEL_OOPS, "Oops: invalid opcode: 0000 [#2] PREEMPT(voluntary) SMP" },
	{ KERNEL_BUG, "BUG: scheduling while atomic: sh/9/0x00000002" },
	{ KERNEL_BUG, "BUG: sleeping function called from invalid context at a.c:580" },
	{ KERNEL_BUG, "BUG: Bad page state in process sh  pfn:01234" },
	{ KERNEL_BUG, "BUG: spinlock bad magic on CPU#0, sh/9" },
	{ KERNEL_BUG, "BUG kmalloc-64 (Not tainted): Poison overwritten" },
	{ KERNEL_BUG, "BUG dentry (Tainted: G           OE     ): Right Redzone overwritten" },
	{ KERNEL_LOCKUP, "watchdog: BUG: soft lockup - CPU#0 stuck for 26s! [sh:9]" },
	{ KERNEL_LOCKUP, "NMI watchdog: Watchdog detected hard LOCKUP on cpu 1" },
	{ KERNEL_LOCKUP, "watchdog: CPU0: Watchdog detected hard LOCKUP on cpu 1" },
	{ KERNEL_LOCKUP, "BUG: workqueue lockup - pool cpus=0 flags=0x0 nice=0 stuck for 31s!" },
	{ KERNEL_LOCKUP, "INFO: task a b:9 blocked for more than 120 seconds." },
	{ KERNEL_LOCKUP, "INFO: task dd:9 blocked in I/O wait for more than 120 seconds." },
	{ KERNEL_LOCKUP, "rcu: INFO: rcu_preempt self-detected stall on CPU" },
	{ KERNEL_LOCKUP, "rcu: INFO: rcu_sched detected stalls on CPUs/tasks:" },
	{ KERNEL_LOCKUP, "rcu: INFO: rcu_preempt detected expedited stalls on CPUs/tasks: { 1 }" },
	{ KERNEL_LOCKUP, "INFO: rcu_tasks_trace detected stalls on tasks:" },
	{ KERNEL_SANITIZER, "BUG: KASAN: slab-use-after-free in f+0x1/0x2 [m]" },
	{ KERNEL_SANITIZER, "BUG: KCSAN: data-race in f / g" },
	{ KERNEL_SANITIZER, "BUG: KMSAN: uninit-value in f+0x1/0x2" },
	{ KERNEL_SANITIZER, "BUG: KFENCE: out-of-bounds read in f+0x1/0x2" },
	{ KERNEL_SANITIZER, "UBSAN: shift-out-of-bounds in a.c:1:2" },
	{ KERNEL_LOCKDEP, "WARNING: possible circular locking dependency detected" },
	{ KERNEL_LOCKDEP, "WARNING: possible recursive locking detected" },
	{ KERNEL_LOCKDEP, "WARNING: possible irq lock inversion dependency detected" },
	{ KERNEL_LOCKDEP, "WARNING: HARDIRQ-safe -> HARDIRQ-unsafe lock order detected" },
	{ KERNEL_LOCKDEP, "WARNING: inconsistent lock state" },
	{ KERNEL_LOCKDEP, "WARNING: bad unlock balance detected!" },
	{ KERNEL_LOCKDEP, "WARNING: held lock freed!" },
	{ KERNEL_LOCKDEP, "WARNING: sh/9 still has locks held!" },
	{ KERNEL_LOCKDEP, "WARNING: lock held when returning to user space!" },
	{ KERNEL_LOCKDEP, "WARNING: Nested lock was not taken" },
	{ KERNEL_LOCKDEP, "WARNING: chain_key collision" },
	{ KERNEL_LOCKDEP, "WARNING: suspicious RCU usage" },
	{ KERNEL_LOCKDEP, "INFO: trying to register non-static key." },
	{ KERNEL_LOCKDEP, "[ BUG: Invalid wait context ]" },
	{ KERNEL_OOM, "Out of memory: Killed process 9 (tail) total-vm:1kB" },
	{ KERNEL_OOM, "Out of memory (oom_kill_allocating_task): Killed process 9 (tail)" },
	{ KERNEL_CGROUP_OOM, "Memory cgroup out of memory: Killed process 9 (tail) total-vm:1kB" },
	{ KERNEL_NO_EVENT, "" },
	{ KERNEL_NO_EVENT, "#" },
	{ KERNEL_NO_EVENT, "------------[ cut here ]------------" },
	{ KERNEL_NO_EVENT, "WARNING: the mand mount option is being deprecated" },
	{ KERNEL_NO_EVENT, "WARNING: CPU does not support IBPB." },
	{ KERNEL_NO_EVENT, "Spectre V2 : WARNING: Unprivileged eBPF is enabled with eIBRS on" },
	{ KERNEL_NO_EVENT, "[Firmware Bug]: TSC doesn't count with P0 frequency!" },
	{ KERNEL_NO_EVENT, "DEBUG: all is well" },
	{ KERNEL_NO_EVENT, "m: no BUG: here, no Oops and no WARNING: CPU: 0 PID: 1 at all" },
	{ KERNEL_NO_EVENT, "INFO: NMI handler (f) took too long to run: 1.5 msecs" },
	{ KERNEL_NO_EVENT, "INFO: lockdep is turned off." },
	{ KERNEL_NO_EVENT, "rcu: RCU calculated value of scheduler-enlistment delay is 25." },
	{ KERNEL_NO_EVENT, "kasan: KernelAddressSanitizer initialized" },
	{ KERNEL_NO_EVENT, "Out of memory. ODEBUG disabled" },
	{ KERNEL_NO_EVENT, "oom_reaper: reaped process 9 (tail), now anon-rss:0kB" },
	{ KERNEL_NO_EVENT, "traps: a.out[9] general protection fault ip:1 sp:2 error:0" },
	{ KERNEL_NO_EVENT, "a: 0000 [#1] B[9]: segfault at 0 ip 1 sp 2 error 4" },
};

static void each_line_is_recognised_for_what_it_is(void **state)
{
	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(lines); i++)
		if (kernel_event_of(LOG_WARNING, lines[i].text) != lines[i].event)
			fail_msg("misjudged: %s", lines[i].text);
	/* A program can be named "BUG: a". */
	assert_false(kernel_event_of(LOG_INFO, "BUG: a[9]: segfault at 0 ip 1 sp 2 error 4"));
	assert_int_equal(kernel_event_of(LOG_INFO, "Oops: 0002 [#1] SMP"), KERNEL_OOPS);
}

static struct kernel_log kernel_log;
static struct channel channel;
static int writer;

static int open_log(void **state)
{
	int ends[2];

	(void)state;
	assert_false(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, ends));
	writer = ends[1];
	kernel_log = (struct kernel_log){ .fd = ends[0], .channel = &channel };
	return 0;
}

static int close_log(void **state)
{
	(void)state;
	kernel_log_finish(&kernel_log);
	channel_close(&channel);
	return close(writer);
}

static void log_at(int priority, unsigned seconds, const char *text)
{
	dprintf(writer, "%d,1,%u000000,-,caller=T9;%s\n DEVICE=b1:2\n", priority, seconds, text);
	kernel_log_read(&kernel_log);
}

/* Returns what has been sent since the last call: "<EVENT>", "+COUNT", or a line and "|". */
static const char *sent(void)
{
	static char text[1 << 16];
	FILE *stream = fmemopen(text, sizeof(text), "w");
	struct message_header header;

	*text = '\0';
	for (size_t at = 0; at < channel.out_size; at += sizeof(header) + header.size) {
		memcpy(&header, channel.out + at, sizeof(header));

		const struct message message = { header.type, header.size,
						 channel.out + at + sizeof(header) };

		if (header.type == MESSAGE_KERNEL_LINE)
			fprintf(stream, "%.*s|", (int)message.size, message.data);
		else
			fprintf(stream, header.type == MESSAGE_KERNEL_EVENT ? "<%u>" : "+%u",
				message_number(&message));
	}
	fclose(stream);
	channel.out_size = 0;
	return text;
}

static void a_report_has_the_lines_just_before_it_and_ends_at_its_marker(void **state)
{
	(void)state;
	log_at(LOG_INFO, 1, "long ago");
	log_at(LOG_WARNING, 5, "why\\x0a\\x09and \\x1b");
	assert_string_equal(sent(), "");
	log_at(LOG_WARNING, 5, WARNING_LINE);
	log_at(LOG_USER | LOG_WARNING, 5, "a program's");
	log_at(LOG_WARNING, 6, END_LINE);
	log_at(LOG_WARNING, 6, "afterwards");
	assert_string_equal(sent(), "<1>[    5.000000] why|[    5.000000] \tand \\x1b|"
				    "[    5.000000] " WARNING_LINE "|[    6.000000] " END_LINE "|");
}

static void a_report_without_a_marker_ends_at_a_pause_or_when_it_is_too_long(void **state)
{
	(void)state;
	log_at(LOG_ERR, 1, "BUG: one");
	log_at(LOG_ERR, 3, "later");
	assert_string_equal(sent(), "<2>[    1.000000] BUG: one|");
	log_at(LOG_ERR, 9, "BUG: two");
	for (int i = 0; i < 1000; i++)
		log_at(LOG_ERR, 9, "endless");

	const char *text = sent();

	assert_string_equal(strstr(text, "|[...]"), "|[...]|");
	assert_true(strlen(text) < 10000);
}

static void what_a_program_writes_or_names_is_no_error(void **state)
{
	(void)state;
	log_at(LOG_USER | LOG_EMERG, 1, "Oops: 0002 [#1] SMP");
	log_at(LOG_WARNING, 1, "cannot find a\\x0aBUG: b\\x0aOops: 0002 [#1] SMP");
	kernel_log_finish(&kernel_log);
	assert_string_equal(sent(), "");
}

static void a_flood_is_counted_and_hides_no_other_kind(void **state)
{
	(void)state;
	for (int i = 0; i < KERNEL_LOG_MAX_REPORTS + 100; i++) {
		log_at(LOG_WARNING, 1, WARNING_LINE);
		log_at(LOG_WARNING, 1, END_LINE);
		assert_int_equal(!*sent(), i >= KERNEL_LOG_MAX_REPORTS);
	}
	log_at(LOG_CRIT, 1, "kernel BUG at a.c:1!");
	log_at(LOG_WARNING, 1, "int3: 0000 [#1]");
	kernel_log_finish(&kernel_log);
	assert_string_equal(sent(), "<3>[    1.000000] kernel BUG at a.c:1!|"
				    "[    1.000000] int3: 0000 [#1]|+100");
}

static void an_error_that_was_not_yet_read_at_the_end_is_sent(void **state)
{
	(void)state;
	log_at(LOG_INFO, 1, "statistics");
	dprintf(writer, "3,2,1000001,-;Out of memory: Killed process 9\n");
	kernel_log_finish(&kernel_log);
	assert_string_equal(sent(), "<7>[    1.000001] Out of memory: Killed process 9|");
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, open_log, close_log)
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_line_is_recognised_for_what_it_is),
		TEST(a_report_has_the_lines_just_before_it_and_ends_at_its_marker),
		TEST(a_report_without_a_marker_ends_at_a_pause_or_when_it_is_too_long),
		TEST(what_a_program_writes_or_names_is_no_error),
		TEST(a_flood_is_counted_and_hides_no_other_kind),
		TEST(an_error_that_was_not_yet_read_at_the_end_is_sent),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
