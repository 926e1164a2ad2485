/*
 * The protocol between the agent in the guest and a client on the host. Each command has a stream
 * of its own, on which a message is a struct message_header and then its data. The agent speaks
 * first.
 *
 * A snapshot has its agent in it, so clients must go on speaking every version of this.
 */
#ifndef GUEST_AGENT_PROTOCOL_H
#define GUEST_AGENT_PROTOCOL_H

#include <linux/limits.h>
#include <stdint.h>
#include <sys/ioctl.h>

#define AGENT_VERSION 2
#define AGENT_PORT 1024
#define AGENT_FS_TAG "buddyvm"
/*
 * Before it has a stream, the agent reports errors on the console, in lines that start with this.
 */
#define AGENT_ERROR_PREFIX "buddyvm-agent: "
#define AGENT_LACKS "this kernel lacks "

/*
 * The boot plan is a file in the initramfs, with a line for each step of the boot:
 *
 * 	module FILE		load it, and delete it
 * 	transport mmio|pci	which of the two must have a driver
 * 	network NAME N		the card is on a user network, 10.0.N.0/24
 */
#define AGENT_PLAN "plan"

/*
 * If the kernel has a module directory on the host, the initramfs also has these. The first is a
 * directory, with a link to each entry of that one, and with depmod's files if that one lacks them.
 */
#define AGENT_MODULES "modules"
#define AGENT_MODULES_ORIGIN "modules.origin" /* a struct modules_origin */
#define AGENT_DEVICES "modules.devname"       /* as depmod writes it */

/* The file by which the agent recognises the directory. Each build of the modules writes it. */
#define MODULES_WITNESS "modules.order"

struct modules_origin {
	uint64_t inode; /* of MODULES_WITNESS, as is the time; 0 if there is none */
	int64_t modified;
	char directory[PATH_MAX];
};

/* The last byte of each address on a user network. */
#define USER_NET_HOST 2
#define USER_NET_DNS 3
#define USER_NET_GUEST 15

#define RESOLVER_MAX_BYTES 16384 /* of the host's resolv.conf */

/* As much as Linux takes in one argument. */
#define MESSAGE_MAX_BYTES (128 * 1024)
#define STREAM_CHUNK_BYTES (64 * 1024)
/* How much input may be on its way, so that a signal never waits behind input that nobody reads. */
#define INPUT_WINDOW_BYTES (2 * STREAM_CHUNK_BYTES)
/* Since version 2, the same for output, so that a kernel's error does not wait behind that. */
#define OUTPUT_WINDOW_BYTES (8 * STREAM_CHUNK_BYTES)

/* Where the data is a number, it is a uint32_t. */
enum message_type {
	/* From the agent: */
	MESSAGE_READY,     /* AGENT_VERSION */
	MESSAGE_STARTED,   /* nothing */
	MESSAGE_STDOUT,    /* bytes */
	MESSAGE_STDERR,    /* bytes */
	MESSAGE_CONSUMED,  /* how many more bytes of input the command has taken */
	MESSAGE_SIGNALLED, /* nothing; answers each MESSAGE_SIGNAL */
	MESSAGE_EXITED,    /* the status, as a shell gives it */
	MESSAGE_FAILED,    /* why the command could not be started, as text */
	/* From the client, in this order: */
	MESSAGE_SHARE,    /* a struct share_message; the root first, parents before children */
	MESSAGE_VARIABLE, /* NAME=VALUE */
	MESSAGE_ARGUMENT, /* text */
	MESSAGE_START,    /* a struct start_message */
	/* and then in any: */
	MESSAGE_STDIN,  /* bytes; none at the end */
	MESSAGE_SIGNAL, /* its number. SIGKILL ends all that the command has started */
	MESSAGE_WINDOW, /* a struct winsize */
	MESSAGE_CLOSED, /* 1 or 2: nobody reads that stream any more */
	/* Ahead of MESSAGE_START, for a container's process: */
	MESSAGE_STEP, /* a struct step */
	/* Since version 2. From the client, ahead of MESSAGE_START: */
	MESSAGE_OPTIONS,  /* a struct options_message */
	MESSAGE_ORIGIN,   /* a struct origin_message, after a share that is not a container's */
	MESSAGE_RESOLVER, /* the lines of the host's resolv.conf that apply in the guest too */
	MESSAGE_CLONE,    /* a struct clone_message, from the client that launched the clone */
	/* From the client, afterwards: */
	MESSAGE_WRITTEN, /* how many more bytes of output it has passed on */
	MESSAGE_PING,    /* nothing */
	MESSAGE_TIMEOUT, /* nothing; ends the command as SIGKILL does, and asks what held it up */
	/* From the agent: */
	MESSAGE_PONG,           /* nothing; answers MESSAGE_CLONE and MESSAGE_PING */
	MESSAGE_KERNEL_EVENT,   /* an enum kernel_event; its lines follow */
	MESSAGE_KERNEL_LINE,    /* text from the kernel's log, without a newline */
	MESSAGE_KERNEL_OMITTED, /* how many errors got no MESSAGE_KERNEL_EVENT */
};

/* Added to a signal's number. Without it, that of a container goes to its first process alone. */
#define SIGNAL_TO_GROUP 0x100

struct message_header {
	uint32_t type, size;
};

#define JOB_MAX_SHARES 34 /* with the root and the working directory */

/* A root that is read-only gets an overlay. */
struct share_message {
	uint64_t key;     /* the same for shares that can stand in for each other */
	uint64_t changes; /* for a root: names the guest's writes to it, on any host */
	uint32_t server, read_only;
	/* The mount point follows. */
};

/* Where a share comes from, so that the agent can tell which server has the same files. */
struct origin_message {
	uint64_t inode; /* as the guest sees it */
	uint64_t user;
	uint64_t view; /* the same for clients that have the same mounts and groups */
		       /* The path on the host follows. */
};

/* What follows an error in the guest's kernel. */
enum kernel_errors {
	KERNEL_ERRORS_REPORT,
	KERNEL_ERRORS_FAIL,
	KERNEL_ERRORS_IGNORE,
};

enum kernel_event {
	KERNEL_NO_EVENT,
	/* Errors: */
	KERNEL_WARNING,
	KERNEL_BUG,
	KERNEL_OOPS,
	KERNEL_LOCKUP, /* also a hung task, or an RCU stall */
	KERNEL_SANITIZER,
	KERNEL_LOCKDEP,
	KERNEL_OOM,
	KERNEL_CGROUP_OOM,
	/* Records were overwritten before the agent had read them: */
	KERNEL_OVERFLOW,
	/* The answers to MESSAGE_TIMEOUT: */
	KERNEL_LAST_LINES,
	KERNEL_BLOCKED_TASKS,
	NR_KERNEL_EVENTS,
};

struct clone_message {
	uint32_t shows_console, continues_on_panic;
};

struct options_message {
	uint64_t max_open_files[2]; /* the caller's soft and hard limits */
	uint32_t keeps_mounts;
	uint32_t kernel_errors; /* enum kernel_errors */
};

enum command_kind {
	COMMAND_PLAIN,
	COMMAND_CONTAINER, /* it is process 1 of new namespaces. A guest has at most one */
	COMMAND_EXEC,      /* it joins those, and has no shares */
};

/*
 * What a container's process does before it runs its program, in the order given. After STEP_ROOT
 * and until STEP_DIRECTORY, absolute paths are the container's and relative ones the guest's.
 * The comments name the values, and then the data. Texts end with a NUL each.
 */
enum step_kind {
	STEP_CARD,      /* MTU, or 0 to leave it down; MAC. eth0 loses its addresses */
	STEP_NETLINK,   /* where eth0's index goes; a request to rtnetlink */
	STEP_WRITE,     /* path, text. It makes the file's directory */
	STEP_ROOT,      /* enters the first share, or the container's namespaces */
	STEP_MOUNT,     /* MS_ flags; target, source, type, options */
	STEP_SHARE,     /* MS_ flags; the target of one of the shares */
	STEP_LINK,      /* path, where it leads. One that exists stays */
	STEP_MASK,      /* path, which then looks empty. It need not exist */
	STEP_READ_ONLY, /* path, likewise */
	STEP_DIRECTORY, /* changes to the working directory, which it makes if need be */
	STEP_LIMIT,     /* resource, soft, hard */
	STEP_USER,      /* user, group, whether no_new_privs; struct capabilities, 32-bit groups */
	STEP_FILTER,    /* a BPF program for seccomp */
};

struct step {
	uint64_t kind, values[3];
	/* The data follows. */
};

struct capabilities {
	uint64_t bounding, effective, permitted, inheritable, ambient;
};

/* Since version 2, a job without arguments only sets the clock and the seed, and exits with 0. */
struct start_message {
	uint8_t is_terminal[3]; /* for each stream */
	uint8_t is_raw;         /* the client's terminal leaves echo and editing to the guest's */
	uint8_t is_merged;      /* standard error is standard output */
	uint8_t is_last;        /* the guest ends with this command */
	uint8_t kind;           /* enum command_kind */
	uint32_t umask;
	struct winsize window;
	int64_t seconds, nanoseconds; /* the host's time */
	uint8_t seed[32];             /* random, so that clones differ */
				      /* The working directory follows. */
};

#endif
