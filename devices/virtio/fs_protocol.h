/*
 * The protocol between the virtio-fs device and its file servers.
 *
 * The guest mounts one file system, whose root belongs to the device. Each server is a directory in
 * it, named by the server's id in decimal. A server puts that id in the top bits of its node ids,
 * and by those the device routes each request. LOOKUP and RMDIR in the root go by the name. The
 * socket carries one FUSE request or reply in each message.
 */
#ifndef DEVICES_VIRTIO_FS_PROTOCOL_H
#define DEVICES_VIRTIO_FS_PROTOCOL_H

#define FS_SERVER_SHIFT 40
/* The minor version of FUSE whose structures both sides use. */
#define FS_FUSE_MINOR 31
#define FS_MAX_DATA_BYTES (128 * 1024)
#define FS_MAX_MESSAGE_BYTES (FS_MAX_DATA_BYTES + 4096)

#endif
