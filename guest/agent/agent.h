/*
 * The agent: process 1 of a guest that runs commands. It stays in the initramfs, and forks a
 * supervisor for each client. A command gets a mount namespace whose root is an overlay.
 *
 *	/host/ID		the directory of file server ID
 *	/shares/ID		what it serves (servers.h)
 *	/shares/ID/root		for a root: the overlay
 *	/changes/NAME		what has been written to that overlay; it lasts as long as the guest
 *	/changes/NAME/mounts	what its commands have kept mounted (kept_list.h)
 *	/changes/NAME/modules	is empty until that overlay has its /lib/modules/RELEASE
 *	/warned/PID		exists once that command has been told that modules cannot be loaded
 *	/newest			a link to the latest command's overlay, for modprobe
 *	/kmsg			the kernel's log
 *	/container		a link to the directory in /proc of a container's first process
 */
#ifndef GUEST_AGENT_AGENT_H
#define GUEST_AGENT_AGENT_H

#include <limits.h>
#include <stdio.h>
#include <sys/types.h>
#include <unistd.h>

#include "base/util.h"
#include "guest/agent/channel.h"
#include "guest/agent/kept_list.h"

/* The settings from the boot plan (protocol.h) that commands need. */
struct settings {
	unsigned dns_network; /* the N of the first user network, or 0 */
};

struct share {
	struct share_message message;
	struct origin_message origin;
	char *at;
	const char *path; /* on the host; empty for a container's */
	/* Once it is acquired: */
	uint32_t server; /* which need not be the one that the client has brought */
	char *source;    /* where the agent has it. For a root, that is the overlay */
	int lock_fd;     /* a shared lock on /shares/ID, or -1 */
};

/* A container's set-up step. Several NULs follow its data. */
struct job_step {
	struct step head;
	char *data;
	size_t size;
};

struct job {
	const struct settings *settings;
	/* The client's, and inner directories of those that other servers have. */
	struct share shares[8 * JOB_MAX_SHARES];
	unsigned nr_shares;
	char **arguments, **variables, *directory;
	struct job_step *steps;
	size_t nr_steps;
	char *resolver; /* from MESSAGE_RESOLVER */
	struct keeper *keeper;
	struct options_message options;
	struct start_message start;
};

/* A formatted path, returned by value so that it can be an argument. */
struct path {
	char text[128];
};

struct path format_path(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define PATH(...) (format_path(__VA_ARGS__).text)
/* It needs the initramfs as the working directory. */
#define FD_PATH(fd) PATH("proc/self/fd/%d", fd)

/* Returns false, and keeps a message with errno's text for failure(). */
bool failed(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Like failed(), for a kernel that was built without this option. */
bool lacks(const char *option);
const char *failure(void);
bool write_file(const char *path, const char *text);
/* Makes a directory and its parents. */
bool make_directory(const char *path);
void make_parent(const char *path);
/* Makes a file if the source is one, and otherwise a directory. */
bool make_mount_point(const char *target, const char *source);
/* What follows the directory in path, or NULL if path is not in it. Nothing is in an empty one. */
const char *path_below(const char *path, const char *directory);

/* boot.c */
bool boot(struct settings *settings);
/* Powers off when the power button is pressed. Returns if the kernel has no driver for it. */
void watch_power_button(void);

/* The agent's own, since a command may mount something on /dev. */
#define RANDOM_NODE "/urandom"

/* system.c. Mounts what the kernel offers under /dev, /proc, /sys and /run. */
bool system_mount(void);

/* modules.c. In the command's root: makes /lib/modules/RELEASE the kernel's own. */
void modules_offer(const struct job *job, int errors);
/* In a root: returns why the kernel's own modules cannot be loaded from it, or NULL. */
const char *modules_find_problem(void);

/* modprobe.c. Has the kernel start the agent to load a module, as when its device is opened. */
void modprobe_set_up(void);
/* What the agent does when it is started in that way. */
int modprobe_run(char **argv);

/* network.c. With 0 for the network, it only brings the card up. */
bool configure_card(const char *name, unsigned network);
bool card_reset(const struct job_step *step);
bool card_request(const struct job_step *step);

/* resolver.c. In the command's root: keeps /etc/resolv.conf up to date. Warns on errors. */
void resolver_set_up(const struct job *job, int errors);

/* shares.c */
bool shares_acquire(struct job *job);
/* The last user of a share releases its server. */
void shares_release(struct job *job);
/* Writes the guest's dirty pages out before it ends, without waiting for the host's disks. */
void shares_sync(void);

/* accounts.c. For a new root, mounted at this path. */
void accounts_set_up(const char *root);

/* mounts.c. At boot: lets mounts under /dev, /sys and /run propagate. */
bool mounts_set_up(void);
/*
 * Enters a new namespace with the root, the shares and the kept mounts, which it lists in kept.
 * Warnings go to the descriptor errors.
 */
bool mounts_enter(const struct job *job, struct kept_list *kept, int errors);
/* Only enters the root. Afterwards relative paths lead into the guest's own root. */
bool mounts_enter_root(const struct job *job);
/* The share's source as a relative path; empty if there is no such share. */
const char *mounts_find_share(const struct job *job, const char *at);
/* A bind mount that never propagates. flags may have MS_REC, and limits such as MS_RDONLY. */
bool mounts_bind(const char *from, const char *to, unsigned long flags);
bool mounts_bind_share(const struct share *share);

/*
 * keep.c, for the supervisor. If the command is to keep its mounts, the supervisor enters its
 * namespace in its place, forks it, and leaves, even after a failure. It finishes once the command
 * has ended.
 */
bool keep_is_wanted(const struct job *job);
bool keep_enter(struct job *job, int errors);
void keep_leave(const struct job *job);
bool keep_finish(const struct job *job);

/* missing.c. The directory of the host's /run that may have a missing program, or NULL. */
char *missing_run_directory(const char *program);

/*
 * container.c. The supervisor prepares before it forks the command, and announces afterwards. The
 * command's process enters.
 */
bool container_prepare(const struct job *job);
void container_announce(pid_t pid);
bool container_enter(const struct job *job);

/* clone.c */
void clone_apply(const struct clone_message *clone);

/* identity.c */
bool identity_assume(const struct job_step *step);
bool identity_filter(const struct job_step *step);

/*
 * command.c. A running command, with the agent's ends of its streams. A stream that is on the
 * terminal is -1.
 */
struct command {
	pid_t pid;
	int streams[3], terminal;
};

bool command_start(struct job *job, struct command *command);
/* Sends SIGKILL to our children. Returns how many there are, or -1 if it cannot find them. */
int command_kill_children(void);
/* Ends all our descendants, and waits for them. */
void command_kill_all(void);

/* supervisor.c */
void supervise(int socket, const struct settings *settings);

#endif
