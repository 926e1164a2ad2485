/*
 * The protocol between the virtio-fs device and its file servers.
 *
 * The guest mounts one file system, whose root belongs to the device. Each server is a directory in
 * it, named by the server's id in decimal. A server puts that id in the top bits of its node ids,
 * and by those the device routes each request. LOOKUP and RMDIR in the root go by the name, and
 * SYNCFS goes to all. The socket carries one FUSE request or reply in each message.
 */
#ifndef DEVICES_VIRTIO_FS_PROTOCOL_H
#define DEVICES_VIRTIO_FS_PROTOCOL_H

#define FS_SERVER_SHIFT 40
/* The minor version of FUSE whose structures both sides use. */
#define FS_FUSE_MINOR 31
#define FS_MAX_DATA_BYTES (128 * 1024)
#define FS_MAX_MESSAGE_BYTES (FS_MAX_DATA_BYTES + 4096)

/*
 * virtio-fs cannot notify a guest. So the agent asks, by reading these attributes of a server's
 * directory:
 *
 *	CHANGES		a command is about to start. The answer lists what has changed on the host
 *			among the files that the guest may have cached. Each record is an enum
 *			fs_change, a path and a NUL. An answer of FS_CHANGES_BYTES is continued by
 *			the next.
 *	UNUSED		for a root: its last command has ended
 *	NO_SYNC		the guest is about to end, and its last SYNCFS is not the command's
 *
 * It also sets one:
 *
 *	REMOVED		to the path of a root's directory that has gone, once the overlay has let go
 *			of it. If the host makes it again, it needs a new node
 */
#define FS_XATTR_CHANGES "trusted.buddyvm.changes"
#define FS_XATTR_UNUSED "trusted.buddyvm.unused"
#define FS_XATTR_NO_SYNC "trusted.buddyvm.no_sync"
#define FS_XATTR_REMOVED "trusted.buddyvm.removed"
#define FS_CHANGES_BYTES 4096

enum fs_change {
	FS_CHANGE_STATUS = 's',  /* the same file has other times or contents */
	FS_CHANGE_ACCESS = 'a',  /* a directory has another mode or owner */
	FS_CHANGE_NAME = 'n',    /* the name needs a new lookup; a root's old node has no links */
	FS_CHANGE_TOO_MUCH = '!' /* a path or the list is too long */
};

/*
 * A server tells the device these in the error field of a reply to request 0. It is idle while no
 * command uses it and no file is open, and the guest can then be saved.
 */
enum fs_notice {
	FS_NOTICE_BUSY = 1,
	FS_NOTICE_IDLE,
};

#endif
