#include "guest/agent/kernel_log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#include "base/util.h"
#include "guest/agent/kernel_event.h"

#define NODE "/kmsg"
#define NODE_DEVICE makedev(1, 11)
/* Linux refuses a read that has no room for the whole record. */
#define RECORD_BYTES 8192
#define BATCH_RECORDS 256
/* More than a log holds. It keeps a kernel that never stops logging from holding up the exit. */
#define DRAIN_RECORDS (1 << 20)

/* A WARN()'s own message comes before the line that names the error. */
#define NR_LINES_BEFORE 5
#define MAX_REPORT_LINES 400
#define PAUSE_US 1000000
/* Another CPU may still be printing a report: the wait for its next line, and for all of them. */
#define LINE_TIMEOUT_MS 200
#define REPORT_TIMEOUT_S 3

void kernel_log_make_node(void)
{
	mknod(NODE, S_IFCHR | 0400, NODE_DEVICE);
}

int kernel_log_open(void)
{
	int fd = open(NODE, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

	if (fd >= 0)
		lseek(fd, 0, SEEK_END);
	return fd;
}

static void send_line(struct kernel_log *log, const struct log_line *line)
{
	char stamp[32];
	int size = snprintf(stamp, sizeof(stamp), "[%5lu.%06lu] ", line->time_us / 1000000,
			    line->time_us % 1000000);

	channel_send_parts(log->channel, MESSAGE_KERNEL_LINE, stamp, size, line->text);
}

static void send_recent(struct kernel_log *log, unsigned count, uint64_t since_us)
{
	for (uint64_t i = excess(log->nr_recent, count); i < log->nr_recent; i++)
		if (log->recent[i % KERNEL_LOG_NR_RECENT].time_us >= since_us)
			send_line(log, &log->recent[i % KERNEL_LOG_NR_RECENT]);
}

static void begin_report(struct kernel_log *log, enum kernel_event event)
{
	bool is_sent = log->counts[event]++ < KERNEL_LOG_MAX_REPORTS;

	log->current = event;
	log->nr_lines_left = is_sent ? MAX_REPORT_LINES : 0;
	if (is_sent)
		channel_send_number(log->channel, MESSAGE_KERNEL_EVENT, event);
}

static void end_report(struct kernel_log *log)
{
	log->current = KERNEL_NO_EVENT;
	log->nr_lines_left = 0;
}

static bool starts_with(const char *text, const char *start)
{
	return !strncmp(text, start, strlen(start));
}

/* An OOM kill's line comes after pages of statistics, and says enough by itself. */
static bool is_one_line(enum kernel_event event)
{
	return event == KERNEL_OOM || event == KERNEL_CGROUP_OOM;
}

static bool ends_report(enum kernel_event event, const char *text)
{
	return is_one_line(event) || starts_with(text, "---[ end trace") ||
	       (event == KERNEL_SANITIZER && starts_with(text, "=========="));
}

static void take_line(struct kernel_log *log, enum kernel_event event, const struct log_line *line)
{
	if (log->current != KERNEL_BLOCKED_TASKS && line->time_us > log->last_time_us + PAUSE_US)
		end_report(log);
	log->last_time_us = line->time_us;
	/* One oops has several lines that name it. */
	if (event && !(event == KERNEL_OOPS && log->current == KERNEL_OOPS)) {
		begin_report(log, event);
		if (log->nr_lines_left && !is_one_line(event))
			send_recent(log, NR_LINES_BEFORE, excess(line->time_us, PAUSE_US));
		log->nr_recent = 0;
	}
	if (log->nr_lines_left) {
		send_line(log, line);
		if (!--log->nr_lines_left)
			channel_send_parts(log->channel, MESSAGE_KERNEL_LINE, "", 0, "[...]");
	} else if (!log->current) {
		log->recent[log->nr_recent++ % KERNEL_LOG_NR_RECENT] = *line;
	}
	if (ends_report(log->current, line->text))
		end_report(log);
}

/* A record's text ends at a newline. Its own newlines and tabs are written as \xNN. */
static void take_text(struct kernel_log *log, int level, uint64_t time_us, const char *text)
{
	struct log_line line = { .time_us = time_us };
	bool is_first = true; /* a later line may be part of a file's name, and names no error */

	for (size_t size = 0;; text++) {
		bool is_last = !*text || *text == '\n';
		bool is_break = starts_with(text, "\\x0a"), is_tab = starts_with(text, "\\x09");

		if (is_last || is_break) {
			line.text[size] = '\0';
			take_line(log,
				  is_first ? kernel_event_of(level, line.text) : KERNEL_NO_EVENT,
				  &line);
			size = 0;
			is_first = false;
		} else if (size < sizeof(line.text) - 1) {
			line.text[size++] = is_tab ? '\t' : *text;
		}
		if (is_last)
			return;
		if (is_break || is_tab)
			text += strlen("x0a");
	}
}

/* A record is "PRIORITY,SEQUENCE,MICROSECONDS,FLAGS;TEXT". Returns false if there is none. */
static bool read_record(struct kernel_log *log)
{
	char record[RECORD_BYTES + 1], *rest;
	ssize_t size = read(log->fd, record, RECORD_BYTES);

	if (size < 0 && errno == EPIPE) {
		if (!log->counts[KERNEL_OVERFLOW])
			begin_report(log, KERNEL_OVERFLOW);
		end_report(log);
		log->nr_recent = 0;
		return true;
	}
	if (size <= 0)
		return false;
	record[size] = '\0';

	unsigned long priority = strtoul(record, &rest, 10);
	const char *time = strchr(rest + !!*rest, ','), *text = strchr(rest, ';');

	/* Linux never gives its own facility to what user space writes to the log. */
	if (time && text && (priority & ~LOG_PRIMASK) == LOG_KERN)
		take_text(log, (int)priority, strtoull(time + 1, NULL, 10), text + 1);
	return true;
}

static void read_records(struct kernel_log *log, unsigned count)
{
	while (log->fd >= 0 && count-- && read_record(log))
		;
}

void kernel_log_read(struct kernel_log *log)
{
	read_records(log, BATCH_RECORDS);
}

static time_t now_s(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec;
}

void kernel_log_drain(struct kernel_log *log)
{
	struct pollfd readable = { log->fd, POLLIN, 0 };

	read_records(log, DRAIN_RECORDS);
	for (time_t deadline_s = now_s() + REPORT_TIMEOUT_S;
	     log->nr_lines_left && now_s() < deadline_s && poll(&readable, 1, LINE_TIMEOUT_MS) > 0;)
		kernel_log_read(log);
	end_report(log);
}

void kernel_log_send_recent(struct kernel_log *log)
{
	if (log->nr_recent)
		channel_send_number(log->channel, MESSAGE_KERNEL_EVENT, KERNEL_LAST_LINES);
	send_recent(log, KERNEL_LOG_NR_RECENT, 0);
	log->nr_recent = 0;
}

void kernel_log_send_blocked(struct kernel_log *log)
{
	int sysrq = log->fd < 0 ? -1 : open("/proc/sysrq-trigger", O_WRONLY | O_CLOEXEC);

	if (sysrq < 0)
		return;
	kernel_log_drain(log);
	if (write(sysrq, "w", 1) == 1)
		begin_report(log, KERNEL_BLOCKED_TASKS);
	close(sysrq);
	kernel_log_drain(log);
}

void kernel_log_finish(struct kernel_log *log)
{
	uint32_t nr_omitted = 0;

	if (log->fd < 0)
		return;
	kernel_log_drain(log);
	for (int event = 0; event < NR_KERNEL_EVENTS; event++)
		nr_omitted += excess(log->counts[event], KERNEL_LOG_MAX_REPORTS);
	if (nr_omitted)
		channel_send_number(log->channel, MESSAGE_KERNEL_OMITTED, nr_omitted);
	close(log->fd);
	log->fd = -1;
}
