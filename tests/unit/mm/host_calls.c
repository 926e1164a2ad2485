#include "tests/unit/mm/host_calls.h"

#include <errno.h>
#include <linux/userfaultfd.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#define UFFDIO_MOVE_NUMBER 0x05

int __real_ioctl(int fd, unsigned long request, void *argument);
int __real_madvise(void *start, size_t size, int advice);
void *__real_mmap(void *start, size_t size, int protection, int flags, int fd, off_t offset);

static _Atomic unsigned rates[NR_HOST_CALLS];

void host_fail(enum host_call call, unsigned per_mille)
{
	rates[call] = per_mille;
}

void host_fail_none(void)
{
	for (unsigned call = 0; call < NR_HOST_CALLS; call++)
		rates[call] = 0;
}

static bool fails(enum host_call call)
{
	if (random() % ALWAYS >= rates[call])
		return false;
	errno = ENOMEM;
	return true;
}

int __wrap_ioctl(int fd, unsigned long request, void *argument)
{
	bool is_move = _IOC_TYPE(request) == UFFDIO && _IOC_NR(request) == UFFDIO_MOVE_NUMBER;

	if ((is_move && fails(HOST_MOVE)) || (request == UFFDIO_COPY && fails(HOST_COPY)))
		return -1;
	return __real_ioctl(fd, request, argument);
}

int __wrap_madvise(void *start, size_t size, int advice)
{
	if (advice == MADV_POPULATE_WRITE && fails(HOST_POPULATE))
		return -1;
	return __real_madvise(start, size, advice);
}

void *__wrap_mmap(void *start, size_t size, int protection, int flags, int fd, off_t offset)
{
	if ((flags & MAP_FIXED) && fails(HOST_MAP))
		return MAP_FAILED;
	return __real_mmap(start, size, protection, flags, fd, offset);
}
