#include "vmm/job/kernel_report.h"

#include <stdio.h>

#include "base/util.h"

#define REPORTS "buddyvm: the guest's kernel reports "

static const char *const headings[NR_KERNEL_EVENTS] = {
	[KERNEL_WARNING] = REPORTS "a warning:",
	[KERNEL_BUG] = REPORTS "a bug:",
	[KERNEL_OOPS] = REPORTS "an oops:",
	[KERNEL_LOCKUP] = REPORTS "a lock-up:",
	[KERNEL_SANITIZER] = REPORTS "a sanitizer's finding:",
	[KERNEL_LOCKDEP] = REPORTS "a locking error:",
	[KERNEL_OOM] = "buddyvm: the guest ran out of memory; give it more with --memory:",
	[KERNEL_CGROUP_OOM] = "buddyvm: a control group in the guest reached its memory limit:",
	[KERNEL_OVERFLOW] = ("buddyvm: the guest's kernel overwrote its log, so errors may be "
			     "missing here; boot it with --append log_buf_len=16M"),
	[KERNEL_LAST_LINES] = "buddyvm: the last lines in the log of the guest's kernel:",
	[KERNEL_BLOCKED_TASKS] = "buddyvm: the command is stuck in the guest's kernel:",
};

static void end_line(struct kernel_report *report)
{
	output_add(report->queue, report->is_raw ? "\r\n" : "\n", 1 + report->is_raw);
}

/* Each line is a whole one, even if the command has left its own unfinished. */
static void add_lines(struct kernel_report *report, const char *text)
{
	if (report->queue->is_mid_line)
		end_line(report);
	for (size_t length; *text; text += length + !!text[length]) {
		length = strcspn(text, "\n");
		output_add(report->queue, text, length);
		end_line(report);
	}
}

static void begin(struct kernel_report *report, enum kernel_event event)
{
	add_lines(report, headings[event]);
	report->nr_errors += event < KERNEL_OVERFLOW;
	report->has_oops |= event == KERNEL_OOPS;
	report->has_overflowed |= event == KERNEL_OVERFLOW;
}

bool kernel_report_take(struct kernel_report *report, const struct message *message)
{
	uint32_t number = message_number(message);
	char text[2048];

	if (message->type == MESSAGE_KERNEL_EVENT && number && number < NR_KERNEL_EVENTS) {
		begin(report, number);
	} else if (message->type == MESSAGE_KERNEL_LINE) {
		copy_printable(text, message->data, MIN(message->size, sizeof(text) - 1), true);
		add_lines(report, text);
	} else if (message->type == MESSAGE_KERNEL_OMITTED && number) {
		snprintf(text, sizeof(text), REPORTS "%u more error%s, not shown", number,
			 number == 1 ? "" : "s");
		add_lines(report, text);
		report->nr_errors += number;
	} else {
		return false;
	}
	return true;
}

void kernel_report_from_console(struct kernel_report *report, enum kernel_event event,
				const char *text)
{
	begin(report, event);
	add_lines(report, text);
}
