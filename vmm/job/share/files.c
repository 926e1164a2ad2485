/* Open files and directories. The guest knows each by our descriptor. */
#include <dirent.h>
#include <fcntl.h>
#include <unistd.h>

#include "vmm/job/share/server.h"

#define KEPT_FLAGS (O_ACCMODE | O_TRUNC | O_SYNC | O_DSYNC)

static struct node *node_of(const struct server *server, const struct fuse_file_info *file)
{
	return file->fh < server->max_open_files ? server->open_files[file->fh] : NULL;
}

int files_find(const struct server *server, const struct fuse_file_info *file, mode_t type)
{
	const struct node *node = node_of(server, file);

	return node && (!type || node->type == type) ? (int)file->fh : -EBADF;
}

static void track_open(struct server *server, struct node *node, int fd,
		       struct fuse_file_info *file)
{
	size_t known = server->max_open_files;

	if ((size_t)fd >= known) {
		server->max_open_files = 2 * (size_t)fd + 1;
		server->open_files = must(reallocarray(server->open_files, server->max_open_files,
						       sizeof(struct node *)));
		memset(server->open_files + known, 0,
		       (server->max_open_files - known) * sizeof(struct node *));
	}
	server->open_files[fd] = node;
	node->nr_open++;
	server->nr_open_files++;
	file->fh = fd;
	file->noflush = (file->flags & O_ACCMODE) == O_RDONLY;
}

/*
 * Lets the guest keep a root's pages if the file is as it was when they were read. If the guest's
 * status of it is out of date, ESTALE has Linux look it up again and retry, but only once.
 */
static int check_cache(fuse_req_t request, struct node *node, struct fuse_file_info *file,
		       uint64_t *ctime_ns)
{
	struct server *server = fuse_req_userdata(request);
	bool *was_refused = &server->was_refused[(unsigned)fuse_req_ctx(request)->pid %
						 ARRAY_SIZE(server->was_refused)];
	struct stat status;

	if (fstat(node->fd, &status))
		return negative_errno();

	struct version now = version_of(&status);

	*was_refused = !*was_refused && server->is_checked && !node->is_gone &&
		       versions_look_different(&node->told, &now);
	if (*was_refused)
		return -ESTALE;
	file->keep_cache = now.ctime_ns && now.ctime_ns == node->cached_ctime_ns;
	*ctime_ns = now.ctime_ns;
	return 0;
}

/*
 * Before the guest's overlay changes a file of the root, it opens it: to copy it, and to ask for
 * its flags. That must work even if the client may not read it. Only an open for the contents has
 * O_NOATIME.
 */
static bool can_do_without_file(const struct node *node, int error,
				const struct fuse_file_info *file)
{
	if (node->type == S_IFDIR)
		return error == -EACCES || error == -ENOENT;
	return error == -EACCES && (!node->told.size || !(file->flags & O_NOATIME));
}

static int open_node(fuse_req_t request, fuse_ino_t id, mode_t type, struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	int flags = type == S_IFDIR ? O_RDONLY : file->flags & KEPT_FLAGS;
	bool is_root = server->share->is_root;
	uint64_t ctime_ns = 0;
	struct node *node;
	int ret =
		server_node(server, id, flags & (O_ACCMODE | O_TRUNC) ? TO_CHANGE : TO_READ, &node);

	if (!node)
		return ret;
	if (node->type != type)
		return type == S_IFDIR ? -ENOTDIR : node->type == S_IFDIR ? -EISDIR : -EACCES;
	if (ret >= 0 && is_root && type == S_IFREG)
		ret = check_cache(request, node, file, &ctime_ns);
	if (ret >= 0)
		ret = server->is_full ? -EMFILE
				      : checked(open(FD_PATH(node->fd), flags | O_CLOEXEC));
	if (ret >= 0)
		track_open(server, node, ret, file);
	else if (is_root && can_do_without_file(node, ret, file))
		file->fh = NO_FILE;
	else
		return ret;
	node->cached_ctime_ns = ctime_ns;
	return 0;
}

void files_reopen(struct server *server)
{
	for (int fd = 0; (size_t)fd < server->max_open_files; fd++) {
		const struct node *node = server->open_files[fd];
		int again = node ? open(FD_PATH(node->fd), fcntl(fd, F_GETFL) & KEPT_FLAGS) : -1;

		if (again >= 0)
			dup2(again, fd);
		close_fd(again);
	}
}

static void reply_open(fuse_req_t request, fuse_ino_t id, mode_t type, struct fuse_file_info *file)
{
	int ret = open_node(request, id, type, file);

	if (ret)
		reply_status(request, ret);
	else
		fuse_reply_open(request, file);
}

static void open_file(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	reply_open(request, id, S_IFREG, file);
}

static void open_directory(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	reply_open(request, id, S_IFDIR, file);
}

static bool is_unnamed(const struct fuse_file_info *file)
{
	return (file->flags & O_TMPFILE) == O_TMPFILE;
}

static int create_file(fuse_req_t request, struct node *parent, const char *name, mode_t mode,
		       struct fuse_file_info *file, struct fuse_entry_param *entry)
{
	struct server *server = fuse_req_userdata(request);
	int flags = (file->flags & KEPT_FLAGS) | (is_unnamed(file) ? O_TMPFILE : O_CREAT | O_EXCL);
	int fd = server->is_full ? -EMFILE
				 : checked(openat(parent->fd, is_unnamed(file) ? "." : name,
						  flags | O_CLOEXEC, mode & ALLPERMS));
	struct node *node;

	/*
	 * The host has made the file since the guest looked it up. ESTALE has the guest look again.
	 */
	if (fd == -EEXIST && !(file->flags & O_EXCL))
		return -ESTALE;
	if (fd < 0)
		return fd;

	int ret = names_adopt(request, parent, name, is_unnamed(file) ? fd : -1, mode, entry);

	if (ret >= 0 && (ret = server_node(server, entry->ino, TO_READ, &node)) < 0)
		names_forget(server, entry->ino, 1);
	if (ret < 0)
		close(fd);
	else
		track_open(server, node, fd, file);
	return ret;
}

static void create(fuse_req_t request, fuse_ino_t id, const char *name, mode_t mode,
		   struct fuse_file_info *file)
{
	struct fuse_entry_param entry = { 0 };
	struct node *parent;

	/* Any name will do, since a node is found again only under a name that leads to it. */
	if (is_unnamed(file))
		name = "(unnamed)";

	int ret = names_directory(fuse_req_userdata(request), id, name, TO_CHANGE, &parent);

	if (ret >= 0)
		ret = create_file(request, parent, name, mode, file, &entry);
	if (ret < 0)
		reply_status(request, ret);
	else
		fuse_reply_create(request, &entry, file);
}

/* NFS reports a full disk only when a file is closed. */
static void flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	int fd = files_find(fuse_req_userdata(request), file, S_IFREG);

	(void)id;
	if (fd >= 0)
		fd = checked(dup(fd));
	reply_status(request, file->fh == NO_FILE ? 0 : fd < 0 ? fd : checked(close(fd)));
}

static void release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	struct node *node = node_of(server, file);

	(void)id;
	reply_status(request, node || file->fh == NO_FILE ? 0 : -EBADF);
	if (!node)
		return;
	close((int)file->fh);
	server->open_files[file->fh] = NULL;
	server->nr_open_files--;
	node->nr_open--;
	node_release(&server->nodes, node);
}

static void reply_data(fuse_req_t request, int size)
{
	if (size < 0)
		reply_status(request, size);
	else
		fuse_reply_buf(request, ((struct server *)fuse_req_userdata(request))->reply, size);
}

static void read_file(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		      struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	int fd = size > FS_MAX_DATA_BYTES ? -EINVAL : files_find(server, file, S_IFREG);
	struct node *node;

	if (file->fh == NO_FILE && server_node(server, id, TO_READ, &node) >= 0)
		reply_data(request, node->told.size ? -EACCES : 0);
	else
		reply_data(request, fd < 0 ? fd : checked(pread(fd, server->reply, size, offset)));
}

/* Writes in append mode go to the end that the host knows, in case another guest appends too. */
static int write_all(int fd, const char *data, size_t size, off_t offset, bool append)
{
	size_t done = 0;

	if (offset < 0 || offset > INT64_MAX - FS_MAX_MESSAGE_BYTES)
		return -EFBIG;
	while (done < size) {
		struct iovec rest = { (char *)data + done, size - done };
		int ret = checked(
			pwritev2(fd, &rest, 1, offset + (off_t)done, append ? RWF_APPEND : 0));

		if (ret <= 0)
			return ret;
		done += ret;
	}
	return (int)done;
}

static void write_file(fuse_req_t request, fuse_ino_t id, const char *data, size_t size,
		       off_t offset, struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	int ret = server_has_data(server, data, size) ? files_find(server, file, S_IFREG) : -EINVAL;

	(void)id;
	if (ret >= 0 && node_of(server, file)->read_only)
		ret = -EROFS;
	if (ret >= 0)
		ret = write_all(ret, data, size, offset,
				(file->flags & O_APPEND) && !file->writepage);
	if (ret < 0)
		reply_status(request, ret);
	else
		fuse_reply_write(request, ret);
}

static void synchronize(fuse_req_t request, fuse_ino_t id, int data_only,
			struct fuse_file_info *file)
{
	int fd = files_find(fuse_req_userdata(request), file, 0);

	(void)id;
	reply_status(request, fd < 0 ? fd : checked(data_only ? fdatasync(fd) : fsync(fd)));
}

static int sync_file_system(struct server *server, struct node *node)
{
	int fd = node_fd(&server->nodes, node);

	/* The host has unmounted it, and so synced it. */
	if (fd == -ESTALE)
		return 0;
	if (fd >= 0)
		fd = checked(open(FD_PATH(fd), O_RDONLY | O_CLOEXEC));

	int ret = fd < 0 ? fd : checked(syncfs(fd));

	close_fd(fd);
	return ret;
}

/* Version 1 of the agent syncs after every command that ends its guest, and would wait for this. */
int files_sync(struct server *server)
{
	int first_error = 0;

	if (!server->is_checked || server->skips_sync || server->share->read_only)
		return 0;
	for (uint64_t number = 0; number < server->nodes.size; number++) {
		struct node *node = nodes_at(&server->nodes, number);

		if (node && (!number || node->is_kept) &&
		    (node->type == S_IFDIR || node->type == S_IFREG)) {
			int ret = sync_file_system(server, node);

			first_error = first_error ? first_error : ret;
			server_trim(server);
		}
	}
	return first_error;
}

static void allocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t size,
		     struct fuse_file_info *file)
{
	struct server *server = fuse_req_userdata(request);
	int fd = server->share->read_only ? -EROFS : files_find(server, file, S_IFREG);

	(void)id;
	reply_status(request, fd < 0 ? fd : checked(fallocate(fd, mode, offset, size)));
}

static void seek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
		 struct fuse_file_info *file)
{
	int fd = files_find(fuse_req_userdata(request), file, S_IFREG);

	(void)id;
	if (fd < 0 || (offset = lseek(fd, offset, whence)) < 0)
		reply_status(request, fd < 0 ? fd : negative_errno());
	else
		fuse_reply_lseek(request, offset);
}

/* Returns the room that the entry takes, and adds it only if it fits. */
static size_t add_entry(fuse_req_t request, struct node *directory, const struct dirent64 *found,
			char *to, size_t room, bool with_attributes)
{
	struct server *server = fuse_req_userdata(request);
	const char *name = found->d_name;
	struct fuse_entry_param entry = { 0 };

	if (!with_attributes || !strcmp(name, ".") || !strcmp(name, "..") ||
	    fuse_add_direntry_plus(request, NULL, 0, name, &entry, 0) > room ||
	    names_look_up(server, directory, name, &entry))
		entry.attr = (struct stat){
			.st_ino = share_inode(
				(struct file_id){ directory->file.device, found->d_ino },
				server->usual_device),
			.st_mode = DTTOIF(found->d_type),
		};
	return with_attributes
		       ? fuse_add_direntry_plus(request, to, room, name, &entry, found->d_off)
		       : fuse_add_direntry(request, to, room, name, &entry.attr, found->d_off);
}

static void list(fuse_req_t request, size_t size, off_t offset, struct fuse_file_info *file,
		 bool with_attributes)
{
	struct server *server = fuse_req_userdata(request);
	_Alignas(struct dirent64) char found[PAGE_BYTES];
	int ret = files_find(server, file, S_IFDIR);
	size_t used = 0, room = MIN(size, FS_MAX_DATA_BYTES);

	if (ret >= 0)
		ret = lseek(ret, offset, SEEK_SET) < 0
			      ? negative_errno()
			      : checked(getdents64(ret, found, sizeof(found)));
	if (file->fh == NO_FILE)
		ret = 0;
	for (int at = 0; at < ret;) {
		const struct dirent64 *entry = (void *)(found + at);
		size_t needed = add_entry(request, node_of(server, file), entry,
					  server->reply + used, room - used, with_attributes);

		if (needed > room - used)
			break;
		used += needed;
		at += entry->d_reclen;
		server_trim(server);
	}
	reply_data(request, ret < 0 ? ret : (int)used);
}

static void list_names(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		       struct fuse_file_info *file)
{
	(void)id;
	list(request, size, offset, file, false);
}

static void list_with_attributes(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
				 struct fuse_file_info *file)
{
	(void)id;
	list(request, size, offset, file, true);
}

void files_add_operations(struct fuse_lowlevel_ops *ops)
{
	ops->open = open_file;
	ops->opendir = open_directory;
	ops->create = create;
	ops->release = ops->releasedir = release;
	ops->flush = flush;
	ops->read = read_file;
	ops->write = write_file;
	ops->fsync = ops->fsyncdir = synchronize;
	ops->fallocate = allocate;
	ops->lseek = seek;
	ops->readdir = list_names;
	ops->readdirplus = list_with_attributes;
}
