#include "mm/backing/uffd.h"

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "mm/backing/host_pages.h"

/* The interface of Linux 6.8, which older headers lack. */
#ifndef UFFDIO_MOVE
#define UFFD_FEATURE_MOVE (1 << 16)
#define UFFDIO_MOVE_MODE_DONTWAKE 1
struct uffdio_move {
	__u64 dst, src, len, mode;
	__s64 move;
};
#define UFFDIO_MOVE _IOWR(UFFDIO, 0x05, struct uffdio_move)
#endif

/* The kernel holds a page for a moment when it migrates, splits or reads it. */
#define BUSY_TRIES 200
#define BUSY_PAUSE_US 100

static int open_descriptor(void)
{
	int device = open("/dev/userfaultfd", O_RDWR | O_CLOEXEC);

	/* Not UFFD_USER_MODE_ONLY, which anyone may use: KVM faults in kernel mode. */
	if (device < 0)
		return (int)syscall(SYS_userfaultfd, O_CLOEXEC | O_NONBLOCK);

	int uffd = ioctl(device, USERFAULTFD_IOC_NEW, O_CLOEXEC | O_NONBLOCK);

	close(device);
	return uffd;
}

int uffd_open(enum backing kind, int *uffd, struct error *error)
{
	struct uffdio_api api = { .api = UFFD_API,
				  .features = kind == BACKING_MOVE ? UFFD_FEATURE_MOVE : 0 };
	int fd = open_descriptor();

	*uffd = -1;
	if (fd < 0 && errno == EPERM)
		return fail(error, EPERM,
			    "no permission to use userfaultfd; join the kvm group and, as root, "
			    "run 'chgrp kvm /dev/userfaultfd; chmod 660 /dev/userfaultfd'");
	if (fd < 0 && errno != ENOSYS)
		return fail_errno(error, "cannot open a userfaultfd");
	/* The answer lists every feature that the kernel has. */
	if (fd >= 0 && !ioctl(fd, UFFDIO_API, &api) &&
	    (api.features & UFFD_FEATURE_PAGEFAULT_FLAG_WP)) {
		*uffd = fd;
		return 0;
	}
	if (fd >= 0)
		close(fd);
	if (fd >= 0 && kind == BACKING_MOVE)
		return fail(error, ENOTSUP,
			    "this kernel has no UFFDIO_MOVE; boot Linux 6.8 or later, or use "
			    "--backing copy");
	return fail(
		error, ENOSYS,
		"this kernel has no userfaultfd with write protection; boot Linux 6.1 or later, "
		"with CONFIG_USERFAULTFD");
}

int uffd_register(int uffd, uint8_t *start, size_t size, bool missing)
{
	struct uffdio_register request = {
		.range = { (uintptr_t)start, size },
		.mode = UFFDIO_REGISTER_MODE_WP | (missing ? UFFDIO_REGISTER_MODE_MISSING : 0),
	};

	return ioctl(uffd, UFFDIO_REGISTER, &request) ? negative_errno() : 0;
}

unsigned uffd_move(int uffd, uint8_t *to, uint8_t *from, unsigned nr_pages, int pagemap_fd)
{
	size_t moved = 0;

	for (unsigned tries = 0; moved < nr_pages * PAGE_BYTES && tries < BUSY_TRIES;) {
		struct uffdio_move request = {
			.dst = (uintptr_t)to + moved,
			.src = (uintptr_t)from + moved,
			.len = nr_pages * PAGE_BYTES - moved,
			.mode = UFFDIO_MOVE_MODE_DONTWAKE,
		};
		int code = ioctl(uffd, UFFDIO_MOVE, &request) ? errno : 0;

		if (request.move > 0) {
			moved += request.move;
		} else if (host_page_exists(pagemap_fd, to + moved) &&
			   !host_page_exists(pagemap_fd, from + moved)) {
			/* Linux 6.18 can move a run of small pages and yet answer EEXIST. */
			moved += PAGE_BYTES;
		} else if (code == EAGAIN || code == EBUSY || code == ENOMEM) {
			tries++;
			usleep(BUSY_PAUSE_US);
		} else {
			break;
		}
	}
	return moved / PAGE_BYTES;
}

unsigned uffd_copy(int uffd, uint8_t *to, const uint8_t *from, unsigned nr_pages)
{
	size_t copied = 0;

	while (copied < nr_pages * PAGE_BYTES) {
		struct uffdio_copy request = {
			.dst = (uintptr_t)to + copied,
			.src = (uintptr_t)from + copied,
			.len = nr_pages * PAGE_BYTES - copied,
			.mode = UFFDIO_COPY_MODE_DONTWAKE,
		};

		if (ioctl(uffd, UFFDIO_COPY, &request) && errno != EAGAIN)
			break;
		if (request.copy > 0)
			copied += request.copy;
	}
	return copied / PAGE_BYTES;
}

int uffd_protect(int uffd, uint8_t *start, unsigned nr_pages, bool protect)
{
	struct uffdio_writeprotect request = {
		.range = { (uintptr_t)start, nr_pages * PAGE_BYTES },
		.mode = protect ? UFFDIO_WRITEPROTECT_MODE_WP : UFFDIO_WRITEPROTECT_MODE_DONTWAKE,
	};

	return ioctl(uffd, UFFDIO_WRITEPROTECT, &request) ? negative_errno() : 0;
}

void uffd_wake(int uffd, uint8_t *start, unsigned nr_pages)
{
	struct uffdio_range range = { (uintptr_t)start, nr_pages * PAGE_BYTES };

	ioctl(uffd, UFFDIO_WAKE, &range);
}

void uffd_zero(int uffd, uint8_t *page)
{
	struct uffdio_zeropage request = { .range = { (uintptr_t)page, PAGE_BYTES } };

	if (ioctl(uffd, UFFDIO_ZEROPAGE, &request))
		uffd_wake(uffd, page, 1);
}

bool uffd_next_fault(int uffd, uintptr_t *address)
{
	struct uffd_msg message;

	if (read(uffd, &message, sizeof(message)) != sizeof(message))
		return false;
	*address = message.arg.pagefault.address;
	return true;
}
