#include "mm/uffd.h"

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The interface of Linux 6.8, which older headers lack. */
#ifndef UFFDIO_MOVE
#define UFFD_FEATURE_MOVE (1 << 16)
struct uffdio_move {
	__u64 dst, src, len, mode;
	__s64 move;
};
#define UFFDIO_MOVE _IOWR(UFFDIO, 0x05, struct uffdio_move)
#endif

#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)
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

int uffd_open(int *uffd, struct error *error)
{
	struct uffdio_api api = { .api = UFFD_API, .features = UFFD_FEATURE_MOVE };
	int fd = open_descriptor();

	*uffd = -1;
	if (fd < 0 && errno == EPERM)
		return fail(error, EPERM,
			    "no permission to use userfaultfd; join the kvm group and, as root, "
			    "run 'chgrp kvm /dev/userfaultfd; chmod 660 /dev/userfaultfd'");
	if (fd < 0 && errno == ENOSYS)
		return fail(error, ENOSYS,
			    "this kernel has no userfaultfd; boot Linux 6.8 or later with "
			    "CONFIG_USERFAULTFD");
	if (fd < 0)
		return fail_errno(error, "cannot open a userfaultfd");
	if (ioctl(fd, UFFDIO_API, &api)) {
		close(fd);
		return fail(error, ENOSYS,
			    "this kernel has no UFFDIO_MOVE; boot Linux 6.8 or later "
			    "(on Debian 12, install linux-image-6.12-amd64)");
	}
	*uffd = fd;
	return 0;
}

int uffd_remap(int uffd, enum uffd_range kind, uint8_t *start, size_t size)
{
	/* Nothing is ever write-protected: that mode only makes the range a valid destination. */
	struct uffdio_register request = {
		.range = { (uintptr_t)start, size },
		.mode = kind == UFFD_FAULTING ? UFFDIO_REGISTER_MODE_MISSING
					      : UFFDIO_REGISTER_MODE_WP,
	};

	if (mmap(start, size, PROT_READ | PROT_WRITE, ANONYMOUS | MAP_FIXED, -1, 0) == MAP_FAILED)
		return negative_errno();
	/* A host without huge pages refuses the first; pages shared with a child cannot move. */
	madvise(start, size, MADV_HUGEPAGE);
	if (madvise(start, size, MADV_DONTFORK) || madvise(start, size, MADV_DONTDUMP))
		return negative_errno();
	if (uffd >= 0 && ioctl(uffd, UFFDIO_REGISTER, &request))
		return negative_errno();
	return 0;
}

uint8_t *uffd_map(int uffd, enum uffd_range kind, size_t size)
{
	uint8_t *reserved = mmap(NULL, size + BLOCK_BYTES, PROT_NONE, ANONYMOUS, -1, 0);

	if (reserved == MAP_FAILED)
		return NULL;

	size_t lead = align_up((uintptr_t)reserved, BLOCK_BYTES) - (uintptr_t)reserved;
	uint8_t *start = reserved + lead;

	if (lead)
		munmap(reserved, lead);
	munmap(start + size, BLOCK_BYTES - lead);
	int ret = uffd_remap(uffd, kind, start, size);

	if (ret) {
		munmap(start, size);
		errno = -ret;
		return NULL;
	}
	return start;
}

static bool is_present(uint8_t *page)
{
	unsigned char present = 0;

	return !mincore(page, PAGE_BYTES, &present) && (present & 1);
}

int uffd_move(int uffd, uint8_t *to, uint8_t *from, size_t size, size_t *moved)
{
	unsigned tries = 0;

	for (*moved = 0; *moved < size;) {
		struct uffdio_move request = {
			.dst = (uintptr_t)to + *moved,
			.src = (uintptr_t)from + *moved,
			.len = size - *moved,
		};
		int ret = ioctl(uffd, UFFDIO_MOVE, &request) ? negative_errno() : 0;

		if (request.move > 0) {
			*moved += request.move;
		} else if (is_present(to + *moved) && !is_present(from + *moved)) {
			/* Linux 6.18 can move a run of small pages and yet answer EEXIST. */
			uffd_wake(uffd, to + *moved, PAGE_BYTES);
			*moved += PAGE_BYTES;
		} else if ((ret == -EAGAIN || ret == -EBUSY || ret == -ENOMEM) &&
			   ++tries < BUSY_TRIES) {
			usleep(BUSY_PAUSE_US);
		} else {
			return ret;
		}
	}
	return 0;
}

int uffd_copy(int uffd, uint8_t *to, const uint8_t *from, size_t size)
{
	for (size_t copied = 0; copied < size;) {
		struct uffdio_copy request = {
			.dst = (uintptr_t)to + copied,
			.src = (uintptr_t)from + copied,
			.len = size - copied,
		};

		if (ioctl(uffd, UFFDIO_COPY, &request) && errno != EAGAIN)
			return negative_errno();
		if (request.copy > 0)
			copied += request.copy;
	}
	return 0;
}

void uffd_wake(int uffd, uint8_t *start, size_t size)
{
	struct uffdio_range range = { (uintptr_t)start, size };

	ioctl(uffd, UFFDIO_WAKE, &range);
}

void uffd_zero(int uffd, uint8_t *page)
{
	struct uffdio_zeropage request = { .range = { (uintptr_t)page, PAGE_BYTES } };

	if (ioctl(uffd, UFFDIO_ZEROPAGE, &request))
		uffd_wake(uffd, page, PAGE_BYTES);
}

bool uffd_next_fault(int uffd, uintptr_t *address)
{
	struct uffd_msg message;

	if (read(uffd, &message, sizeof(message)) != sizeof(message))
		return false;
	*address = message.arg.pagefault.address;
	return true;
}

void *map_sparse(size_t size)
{
	void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, ANONYMOUS, -1, 0);

	if (start == MAP_FAILED)
		return NULL;
	madvise(start, size, MADV_NOHUGEPAGE);
	return start;
}
