/* Words the reports of errors in the guest's kernel, and counts them for --kernel-errors fail. */
#ifndef VMM_JOB_KERNEL_REPORT_H
#define VMM_JOB_KERNEL_REPORT_H

#include "guest/agent/channel.h"
#include "vmm/job/output.h"

struct kernel_report {
	struct output_queue *queue; /* that leads to standard error */
	bool is_raw;                /* that is a terminal in raw mode */
	uint64_t nr_errors;
	bool has_oops, has_overflowed;
};

/* Takes one of the agent's MESSAGE_KERNEL_ messages. Returns false for any other, or a bad one. */
bool kernel_report_take(struct kernel_report *report, const struct message *message);
/* Reports an error that only the console tells of. text is the console's, and printable. */
void kernel_report_from_console(struct kernel_report *report, enum kernel_event event,
				const char *text);

#endif
