#include "tests/unit/mm/host_calls.h"

#include <errno.h>
#include <linux/userfaultfd.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#define UFFDIO_MOVE_NUMBER 0x05
#define MADV_COLLAPSE_NUMBER 25

int __real_ioctl(int fd, unsigned long request, void *argument);
int __real_madvise(void *start, size_t size, int advice);
int __real_mincore(void *start, size_t size, unsigned char *resident);
void *__real_mmap(void *start, size_t size, int protection, int flags, int fd, off_t offset);
ssize_t __real_pread(int fd, void *data, size_t size, off_t offset);
ssize_t __real_pwrite(int fd, const void *data, size_t size, off_t offset);

static struct {
	_Atomic unsigned rate, nr_waiting;
	_Atomic uint64_t nr_failures;
	_Atomic bool stalled;
} calls[NR_HOST_CALLS];

void host_fail(enum host_call call, unsigned per_mille)
{
	calls[call].rate = per_mille;
}

void host_fail_none(void)
{
	for (unsigned call = 0; call < NR_HOST_CALLS; call++)
		calls[call].rate = 0;
}

uint64_t host_nr_failures(enum host_call call)
{
	return calls[call].nr_failures;
}

void host_stall(enum host_call call, bool stalled)
{
	calls[call].stalled = stalled;
}

unsigned host_nr_waiting(enum host_call call)
{
	return calls[call].nr_waiting;
}

static bool fails(enum host_call call, int code)
{
	while (calls[call].stalled) {
		calls[call].nr_waiting++;
		while (calls[call].stalled)
			usleep(1000);
		calls[call].nr_waiting--;
	}
	if (!calls[call].rate || random() % ALWAYS >= calls[call].rate)
		return false;
	calls[call].nr_failures++;
	errno = code;
	return true;
}

/* A move's request is laid out as a copy's. */
static int transfer(int fd, unsigned long request, struct uffdio_copy *run)
{
	bool is_move = request != UFFDIO_COPY;

	if (is_move ? fails(HOST_MOVE, EFAULT) : fails(HOST_COPY, ENOMEM))
		return -1;

	bool cut = run->len > PAGE_BYTES && fails(HOST_CUT_SHORT, EAGAIN);

	if (cut)
		run->len = (1 + random() % (run->len / PAGE_BYTES - 1)) * PAGE_BYTES;
	if (__real_ioctl(fd, request, run))
		return -1;
	if (is_move && fails(HOST_MOVE_LIES, EEXIST)) {
		run->copy = -EEXIST;
		return -1;
	}
	errno = EAGAIN;
	return cut ? -1 : 0;
}

int __wrap_ioctl(int fd, unsigned long request, void *argument)
{
	if (request == UFFDIO_COPY ||
	    (_IOC_TYPE(request) == UFFDIO && _IOC_NR(request) == UFFDIO_MOVE_NUMBER))
		return transfer(fd, request, argument);
	if (request == UFFDIO_WRITEPROTECT &&
	    (((struct uffdio_writeprotect *)argument)->mode & UFFDIO_WRITEPROTECT_MODE_WP) &&
	    fails(HOST_PROTECT, ENOMEM))
		return -1;
	return __real_ioctl(fd, request, argument);
}

int __wrap_madvise(void *start, size_t size, int advice)
{
	if ((advice == MADV_POPULATE_WRITE && fails(HOST_POPULATE, ENOMEM)) ||
	    (advice == MADV_COLLAPSE_NUMBER && fails(HOST_COLLAPSE, ENOMEM)))
		return -1;
	return __real_madvise(start, size, advice);
}

int __wrap_mincore(void *start, size_t size, unsigned char *resident)
{
	if (!fails(HOST_SWAPS, 0))
		return __real_mincore(start, size, resident);
	memset(resident, 0, size / PAGE_BYTES);
	return 0;
}

void *__wrap_mmap(void *start, size_t size, int protection, int flags, int fd, off_t offset)
{
	if (fails(HOST_MAP, ENOMEM))
		return MAP_FAILED;
	return __real_mmap(start, size, protection, flags, fd, offset);
}

/* Only the swap file is read and written in whole pages. */
ssize_t __wrap_pread(int fd, void *data, size_t size, off_t offset)
{
	if (size % PAGE_BYTES == 0 && fails(HOST_READ, EIO))
		return -1;
	return __real_pread(fd, data, size, offset);
}

ssize_t __wrap_pwrite(int fd, const void *data, size_t size, off_t offset)
{
	if (size % PAGE_BYTES == 0 && fails(HOST_WRITE, ENOSPC))
		return -1;
	return __real_pwrite(fd, data, size, offset);
}

uint64_t __real_XXH3_64bits_withSeed(const void *data, size_t size, uint64_t seed);

uint64_t __wrap_XXH3_64bits_withSeed(const void *data, size_t size, uint64_t seed)
{
	uint64_t hash = __real_XXH3_64bits_withSeed(data, size, seed);

	return fails(HOST_HASH, 0) ? hash % 4 : hash;
}
