#include "guest/agent/kernel_event.h"

#include <fnmatch.h>
#include <stdbool.h>
#include <string.h>
#include <syslog.h>

#define HEX "[0-9a-f]"

/* Shell patterns for whole lines. The first that matches counts. */
static const struct {
	enum kernel_event event;
	const char *pattern;
} headlines[] = {
	{ KERNEL_OOPS, "BUG: kernel NULL pointer dereference*" },
	{ KERNEL_OOPS, "BUG: unable to handle *" },
	{ KERNEL_OOPS, "BUG: *stack guard page was hit *" },
	{ KERNEL_OOPS, "[Kk]ernel BUG at *" },
	{ KERNEL_OOPS, "Oops: *: " HEX HEX HEX HEX " \\[#*" },

	{ KERNEL_LOCKUP, "watchdog: BUG: soft lockup *" },
	{ KERNEL_LOCKUP, "*Watchdog detected hard LOCKUP on cpu *" },
	{ KERNEL_LOCKUP, "BUG: workqueue lockup *" },
	{ KERNEL_LOCKUP, "INFO: task * blocked *for more than * seconds*" },
	{ KERNEL_LOCKUP, "rcu: INFO: *detected *stall*" },
	{ KERNEL_LOCKUP, "INFO: rcu_tasks* detected stalls*" },

	{ KERNEL_SANITIZER, "BUG: K[ACM]SAN: *" },
	{ KERNEL_SANITIZER, "BUG: KFENCE: *" },
	{ KERNEL_SANITIZER, "UBSAN: * in *" },

	/* Many harmless lines start with "WARNING:", so each of these is spelled out. */
	{ KERNEL_WARNING, "WARNING: CPU: * PID: * at *" },
	{ KERNEL_WARNING, "WARNING: *at *, CPU#*: */*" }, /* since Linux 6.19 */
	{ KERNEL_LOCKDEP, "WARNING: possible * detected" },
	{ KERNEL_LOCKDEP, "WARNING: * lock order detected" },
	{ KERNEL_LOCKDEP, "WARNING: bad * detected!" },
	{ KERNEL_LOCKDEP, "WARNING: inconsistent lock state" },
	{ KERNEL_LOCKDEP, "WARNING: suspicious RCU usage" },
	{ KERNEL_LOCKDEP, "WARNING: held lock freed!" },
	{ KERNEL_LOCKDEP, "WARNING: * still has locks held!" },
	{ KERNEL_LOCKDEP, "WARNING: lock held when returning to user space!" },
	{ KERNEL_LOCKDEP, "WARNING: Nested lock was not taken" },
	{ KERNEL_LOCKDEP, "WARNING: chain_key collision" },
	{ KERNEL_LOCKDEP, "INFO: trying to register non-static key*" },
	{ KERNEL_LOCKDEP, "\\[ BUG: Invalid wait context ]" },

	{ KERNEL_BUG, "BUG: *" },
	{ KERNEL_BUG, "BUG * (*[Tt]ainted*): *" }, /* the slab allocator's checks */

	{ KERNEL_OOM, "Out of memory*: Killed process *" },
	{ KERNEL_CGROUP_OOM, "Memory cgroup out of memory: Killed process *" },
};

/*
 * Older kernels start an oops with the trap's name, as in "divide error: 0000 [#1] PREEMPT SMP".
 * The names are many, so the end of the line decides.
 */
static bool is_trap(const char *text)
{
	const char *count = strrchr(text, '#');

	if (!count || fnmatch("*: " HEX HEX HEX HEX " \\[#[1-9]*", text, 0))
		return false;
	count += 1 + strspn(count + 1, "0123456789");
	return *count == ']' && !count[1 + strspn(count + 1, " _ABCDEFGHIJKLMNOPQRSTUVWXYZ")];
}

enum kernel_event kernel_event_of(int level, const char *text)
{
	/* An oops has the default level, which the guest can change. */
	if (is_trap(text))
		return KERNEL_OOPS;
	if (level > LOG_WARNING)
		return KERNEL_NO_EVENT;
	for (size_t i = 0; i < sizeof(headlines) / sizeof(headlines[0]); i++)
		if (!fnmatch(headlines[i].pattern, text, 0))
			return headlines[i].event;
	return KERNEL_NO_EVENT;
}
