/*
 * The file server, on libfuse. Every request is hostile: it names a node, an open file or one
 * component of a path, and each is checked. No symbolic link is ever followed, and only regular
 * files and directories are opened. The working directory must be /proc/self/fd.
 */
#ifndef VMM_JOB_SHARE_SERVER_H
#define VMM_JOB_SHARE_SERVER_H

#define FUSE_USE_VERSION 34
#include <fuse3/fuse_lowlevel.h>

#include "base/codec.h"
#include "base/thread.h"
#include "devices/virtio/fs_protocol.h"
#include "vmm/job/share/nodes.h"

#define SHARE_TIMEOUT_MS UINT64_C(1000)
/* Stands for an open file that has no descriptor, and nothing to read. */
#define NO_FILE UINT64_MAX

struct server {
	/* The caller sets these: */
	const struct share *share;
	struct tree tree;
	int socket;
	uint64_t usual_device; /* for share_inode() */
	bool keeps_owners;     /* sets them on the host; otherwise they exist only in the nodes */
	unsigned max_fds;      /* for nodes and open files together */

	struct fuse_session *session;
	struct nodes nodes;
	struct node **open_files; /* by descriptor */
	size_t max_open_files, nr_open_files;
	bool is_full;          /* no further file may be opened */
	bool was_refused[256]; /* by the guest's process id: its last OPEN got ESTALE */
	char *request, *request_end;
	char *reply; /* FS_MAX_DATA_BYTES */
	struct codec changes;
	size_t changes_sent;
	int mount_error; /* why the host's latest mounts are missing, or 0 */

	bool is_claimed;  /* the guest has asked for it */
	bool is_checked;  /* and for its changes, which version 1 of the agent never does */
	bool is_unused;   /* for a root: no command has it */
	bool is_released; /* it ends with its last open file */
	bool is_idle;     /* as the device was last told */
	bool skips_sync;
};

/* Takes over top. */
int server_open(struct server *server, int top, struct error *error);
void server_close(struct server *server);
/* Answers one request. Returns false when the server is to end. */
bool server_serve(struct server *server);

/* Between the files of this directory. Those that return int give a negative errno. */

void names_add_operations(struct fuse_lowlevel_ops *ops);
void files_add_operations(struct fuse_lowlevel_ops *ops);
void attributes_add_operations(struct fuse_lowlevel_ops *ops);

enum intent {
	TO_READ,
	TO_CHANGE
};

/* Finds a node, and returns its descriptor. */
int server_node(struct server *server, fuse_ino_t id, enum intent intent, struct node **node);
/* Whether an open file, such as a loop device's, keeps it from ending. */
bool server_is_held(const struct server *server);
/* Closes the nodes' descriptors that are too many. */
void server_trim(struct server *server);
/* Whether the request really has these bytes. */
bool server_has_data(const struct server *server, const char *data, size_t size);
/* Sends the error, or success for 0. */
void reply_status(fuse_req_t request, int ret);

/* A path to a descriptor's file, which leads to a symbolic link itself. */
struct fd_path {
	char text[16];
};

struct fd_path format_fd(int fd);

#define FD_PATH(fd) (format_fd(fd).text)

/* For a call that returns -1 on failure. */
static inline int checked(ssize_t result)
{
	return result < 0 ? negative_errno() : (int)result;
}

/* names.c */
int names_look_up(struct server *server, struct node *parent, const char *name,
		  struct fuse_entry_param *entry);
/* Returns the directory's descriptor, if name is one that may be used in it. */
int names_directory(struct server *server, fuse_ino_t id, const char *name, enum intent intent,
		    struct node **directory);
/*
 * Looks up a file that the request has just made with this mode, and gives it to the request's
 * user. A file without a name is given by `unnamed`, a descriptor; otherwise that is -1.
 */
int names_adopt(fuse_req_t request, struct node *parent, const char *name, int unnamed, mode_t mode,
		struct fuse_entry_param *entry);
void names_forget(struct server *server, fuse_ino_t id, uint64_t count);

/* files.c. Returns the descriptor, if it is open and of this type; 0 is any. */
int files_find(const struct server *server, const struct fuse_file_info *file, mode_t type);
/* Opens every open file again, through its node's descriptor. */
void files_reopen(struct server *server);
/* Syncs the host's file systems that the guest can have changed. */
int files_sync(struct server *server);

/* revalidate.c. Puts the next part of the answer to FS_XATTR_CHANGES in reply, and gives its size.
 */
int revalidate_files(struct server *server, size_t room);
/* For FS_XATTR_REMOVED. */
void revalidate_removed(struct server *server, const char *path, size_t size);
/* Whether stat() in the guest would show a difference, apart from the ctime. */
bool versions_look_different(const struct version *old, const struct version *new);
/* Call this when the host's mounts have changed. */
void revalidate_mounts(struct server *server);

/* attributes.c. Notes that the guest gets this status, and returns how many seconds it is valid. */
double attributes_tell(const struct server *server, struct node *node, const struct stat *status);
int attributes_set_mode(struct server *server, struct node *node, mode_t mode);
/* Makes the host's status of a node what the guest is to see. */
void attributes_present(const struct server *server, const struct node *node, struct stat *status);
int attributes_set_owner(struct server *server, struct node *node, uid_t uid, gid_t gid);

#endif
