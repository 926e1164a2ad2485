/* A file's status, owner and extended attributes. */
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/limits.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "vmm/job/share/server.h"

#define ROOT_TIMEOUT_SECONDS 86400
/* Other namespaces could give a file privileges on the host, or mislead the guest's overlay. */
#define XATTR_PREFIX "user."

double attributes_tell(const struct server *server, struct node *node, const struct stat *status)
{
	node->told = version_of(status);
	node->told_ms = now_ms();
	/* Nobody checks a file that has left the root, so its holders must ask by themselves. */
	return server->share->is_root && !node->is_gone ? ROOT_TIMEOUT_SECONDS
							: SHARE_TIMEOUT_MS / 1e3;
}

void attributes_present(const struct server *server, const struct node *node, struct stat *status)
{
	status->st_ino = share_inode((struct file_id){ status->st_dev, status->st_ino },
				     server->usual_device);
	if (!server->keeps_owners) {
		status->st_uid = node->has_owner ? node->uid : 0;
		status->st_gid = node->has_owner ? node->gid : 0;
	}
}

/*
 * Without CAP_FSETID, Linux drops the set-group-ID bit of a file whose group is not one of ours.
 * With it, a write would keep the set-ID bits. So it is in effect only while it is needed.
 */
static void use_fsetid(bool is_used)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3, 0 };
	struct __user_cap_data_struct sets[2];

	if (syscall(SYS_capget, &header, sets))
		return;
	sets[0].effective &= ~BIT(CAP_FSETID);
	sets[0].effective |= is_used ? sets[0].permitted & BIT(CAP_FSETID) : 0;
	syscall(SYS_capset, &header, sets);
}

int attributes_set_mode(struct server *server, struct node *node, mode_t mode)
{
	int ret = node->type == S_IFLNK ? -EOPNOTSUPP : node_fd(&server->nodes, node);

	if (ret < 0)
		return ret;
	use_fsetid(true);
	ret = checked(chmod(FD_PATH(ret), mode & ALLPERMS));
	use_fsetid(false);
	return ret;
}

int attributes_set_owner(struct server *server, struct node *node, uid_t uid, gid_t gid)
{
	const uid_t same = -1;
	int ret = node_fd(&server->nodes, node);

	/* Even a change to the same owner drops the set-user-ID bit, as the guest expects. */
	use_fsetid(true);
	if (ret >= 0)
		ret = checked(fchownat(ret, "", server->keeps_owners ? uid : same,
				       server->keeps_owners ? gid : same, AT_EMPTY_PATH));
	use_fsetid(false);
	if (!ret && !server->keeps_owners) {
		node->uid = uid == same ? node->uid : uid;
		node->gid = gid == same ? node->gid : gid;
		node->has_owner = node->uid || node->gid;
	}
	return ret;
}

static void get_status(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	struct stat status;
	struct node *node;
	int ret = server_node(server, id, TO_READ, &node);

	(void)file;
	if (!node || (ret = node_status(&server->nodes, node, &status))) {
		reply_status(request, ret);
		return;
	}

	double timeout = attributes_tell(server, node, &status);

	attributes_present(server, node, &status);
	fuse_reply_attr(request, &status, timeout);
}

static int set_size(struct server *server, struct node *node, off_t size,
		    struct fuse_file_info *file)
{
	if (node->type != S_IFREG)
		return -EINVAL;

	int fd = file ? files_find(server, file, S_IFREG)
		      : checked(open(FD_PATH(node->fd), O_WRONLY | O_CLOEXEC));
	int ret = fd < 0 ? fd : checked(ftruncate(fd, size));

	if (!file && fd >= 0)
		close(fd);
	return ret;
}

static struct timespec choose_time(struct timespec time, int changes, int given, int now)
{
	if (changes & now)
		return (struct timespec){ .tv_nsec = UTIME_NOW };
	return changes & given ? time : (struct timespec){ .tv_nsec = UTIME_OMIT };
}

static int change_status(struct server *server, struct node *node, const struct stat *wanted,
			 int changes, struct fuse_file_info *file)
{
	const struct timespec times[] = {
		choose_time(wanted->st_atim, changes, FUSE_SET_ATTR_ATIME, FUSE_SET_ATTR_ATIME_NOW),
		choose_time(wanted->st_mtim, changes, FUSE_SET_ATTR_MTIME, FUSE_SET_ATTR_MTIME_NOW),
	};
	int ret = 0;

	if (changes & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID))
		ret = attributes_set_owner(
			server, node, changes & FUSE_SET_ATTR_UID ? wanted->st_uid : (uid_t)-1,
			changes & FUSE_SET_ATTR_GID ? wanted->st_gid : (gid_t)-1);
	if (!ret && (changes & FUSE_SET_ATTR_MODE))
		ret = attributes_set_mode(server, node, wanted->st_mode);
	if (!ret && (changes & FUSE_SET_ATTR_SIZE))
		ret = set_size(server, node, wanted->st_size, file);
	if (!ret && (changes & (FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_MTIME)))
		ret = checked(utimensat(node->fd, "", times, AT_EMPTY_PATH));
	return ret;
}

static void set_status(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int changes,
		       struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	struct node *node;
	int ret = server_node(server, id, TO_CHANGE, &node);

	if (ret >= 0)
		ret = change_status(server, node, wanted, changes, file);
	if (ret)
		reply_status(request, ret);
	else
		get_status(request, id, NULL);
}

static void get_usage(fuse_req_t request, fuse_ino_t id)
{
	struct statvfs usage;
	struct node *node;
	int ret = server_node(fuse_req_userdata(request), id, TO_READ, &node);

	if (ret < 0 || (ret = checked(fstatvfs(ret, &usage))))
		reply_status(request, ret);
	else
		fuse_reply_statfs(request, &usage);
}

static bool is_passed_on(const char *name)
{
	return !strncmp(name, XATTR_PREFIX, strlen(XATTR_PREFIX));
}

static int find_xattr(fuse_req_t request, fuse_ino_t id, const char *name, enum intent intent)
{
	struct node *node;

	if (!is_passed_on(name))
		return intent == TO_READ ? -ENODATA : -EOPNOTSUPP;
	return server_node(fuse_req_userdata(request), id, intent, &node);
}

/* With no room, the guest asks for the size. */
static void reply_xattr(fuse_req_t request, int size, size_t room)
{
	if (size < 0 || (room && (size_t)size > room))
		reply_status(request, size < 0 ? size : -ERANGE);
	else if (!room)
		fuse_reply_xattr(request, size);
	else
		fuse_reply_buf(request, ((struct server *)fuse_req_userdata(request))->reply, size);
}

static void get_xattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t room)
{
	struct server *server = fuse_req_userdata(request);
	int ret = 0;

	if (!strcmp(name, FS_XATTR_CHANGES))
		ret = revalidate_files(server, room);
	else if (!strcmp(name, FS_XATTR_UNUSED))
		server->is_unused = true;
	else if (!strcmp(name, FS_XATTR_NO_SYNC))
		server->skips_sync = true;
	else if ((ret = find_xattr(request, id, name, TO_READ)) >= 0)
		ret = checked(getxattr(FD_PATH(ret), name, server->reply, XATTR_SIZE_MAX));
	reply_xattr(request, ret, room);
}

static void list_xattrs(fuse_req_t request, fuse_ino_t id, size_t room)
{
	struct server *server = fuse_req_userdata(request);
	int ret = find_xattr(request, id, XATTR_PREFIX, TO_READ), kept = 0;
	char *names = server->reply;

	if (ret >= 0)
		ret = checked(listxattr(FD_PATH(ret), names, XATTR_LIST_MAX));
	for (int at = 0, size; at < ret; at += size) {
		size = (int)strlen(names + at) + 1;
		if (is_passed_on(names + at)) {
			memmove(names + kept, names + at, size);
			kept += size;
		}
	}
	reply_xattr(request, ret < 0 ? ret : kept, room);
}

static void set_xattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
		      size_t size, int flags)
{
	struct server *server = fuse_req_userdata(request);
	int ret = 0;

	if (!server_has_data(server, value, size))
		ret = -EINVAL;
	else if (!strcmp(name, FS_XATTR_REMOVED))
		revalidate_removed(server, value, size);
	else if ((ret = find_xattr(request, id, name, TO_CHANGE)) >= 0)
		ret = checked(setxattr(FD_PATH(ret), name, value, size, flags));
	reply_status(request, ret);
}

static void remove_xattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
	int fd = find_xattr(request, id, name, TO_CHANGE);

	reply_status(request, fd < 0 ? fd : checked(removexattr(FD_PATH(fd), name)));
}

void attributes_add_operations(struct fuse_lowlevel_ops *ops)
{
	ops->getattr = get_status;
	ops->setattr = set_status;
	ops->statfs = get_usage;
	ops->getxattr = get_xattr;
	ops->listxattr = list_xattrs;
	ops->setxattr = set_xattr;
	ops->removexattr = remove_xattr;
}
