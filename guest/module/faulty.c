/* A kernel module that misbehaves on request, for the tests: `echo warn >/proc/faulty`. */
#include <linux/completion.h>
#include <linux/module.h>
#include <linux/proc_fs.h>
#include <linux/sched.h>
#include <linux/uaccess.h>
#include <linux/workqueue.h>

#define NR_FLOOD_WARNINGS 20
#define NR_OVERFLOW_LINES 5000

static int *volatile nowhere;
static DECLARE_COMPLETION(never);

static void warn(void)
{
	WARN(1, "faulty: asked to warn\n");
}

static void warn_once(void)
{
	WARN_ON_ONCE(1);
}

static void flood(void)
{
	for (int i = 0; i < NR_FLOOD_WARNINGS; i++)
		warn();
}

/* On one CPU, no reader of the log runs until the warning has been overwritten. */
static void overflow(void)
{
	preempt_disable();
	warn();
	for (int i = 0; i < NR_OVERFLOW_LINES; i++)
		printk(KERN_DEBUG "faulty: line %d of many\n", i);
	preempt_enable();
}

static void chat(void)
{
	pr_warn("WARNING: faulty is no BUG: nor an Oops\n");
}

static void bug(void)
{
	BUG();
}

static void oops(void)
{
	*nowhere = 1;
}

static void hang(void)
{
	pr_info("faulty: waiting for ever\n");
	wait_for_completion(&never);
}

static void oops_as_work(struct work_struct *work)
{
	oops();
}

static void oops_in_worker(void)
{
	static DECLARE_WORK(work, oops_as_work);

	queue_work(system_unbound_wq, &work);
	wait_for_completion(&never);
}

static void spin(void)
{
	preempt_disable();
	for (;;)
		cpu_relax();
}

static const struct {
	const char *name;
	void (*commit)(void);
} faults[] = {
	{ "warn", warn },   { "once", warn_once },
	{ "flood", flood }, { "overflow", overflow },
	{ "chat", chat },   { "bug", bug },
	{ "oops", oops },   { "hang", hang },
	{ "spin", spin },   { "worker", oops_in_worker },
};

static ssize_t faulty_write(struct file *file, const char __user *data, size_t size, loff_t *at)
{
	char name[16] = "";

	if (size >= sizeof(name) || copy_from_user(name, data, size))
		return -EINVAL;
	for (size_t i = 0; i < ARRAY_SIZE(faults); i++) {
		if (sysfs_streq(name, faults[i].name)) {
			faults[i].commit();
			return size;
		}
	}
	return -EINVAL;
}

static int __init faulty_init(void)
{
	static const struct proc_ops ops = { .proc_write = faulty_write };

	return proc_create("faulty", 0200, NULL, &ops) ? 0 : -ENOMEM;
}

module_init(faulty_init);
MODULE_DESCRIPTION("Faults on request");
MODULE_LICENSE("Dual MIT/GPL");
