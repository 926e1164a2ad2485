/* The limits: the least that any program must ask of the host. */
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "tests/bench/mm/bench.h"

struct bare_range {
	uint8_t *start;
	int uffd;
};

uint8_t *map_blocks(size_t size)
{
	uint8_t *start = mmap(NULL, size + BLOCK_BYTES, PROT_READ | PROT_WRITE,
			      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	assert(start != MAP_FAILED);
	start += -(uintptr_t)start % BLOCK_BYTES;
	madvise(start, size, MADV_HUGEPAGE);
	return start;
}

void warm_host(size_t size)
{
	uint8_t *start = map_blocks(size);

	touch(start, size / PAGE_BYTES, BLOCK_PAGES);
	munmap(start, size);
}

void bare_touch(void)
{
	report("touch", touch(map_blocks(GIB), WORK_PAGES, 1) / 1000);
}

void bare_drop(void)
{
	uint8_t *start = map_blocks(GIB);

	touch(start, WORK_PAGES, 1);
	double begun_us = wall_us();

	for (size_t offset = 0; offset < GIB; offset += BLOCK_BYTES)
		madvise(start + offset, BLOCK_BYTES, MADV_DONTNEED);
	report("host", (wall_us() - begun_us) / 1000);
}

static struct bare_range open_range(uint64_t nr_pages)
{
	int device = open("/dev/userfaultfd", O_RDWR);
	struct bare_range range = { map_blocks(nr_pages * PAGE_BYTES),
				    ioctl(device, USERFAULTFD_IOC_NEW, 0) };
	struct uffdio_register request = { .range = { (uintptr_t)range.start,
						      nr_pages * PAGE_BYTES },
					   .mode = UFFDIO_REGISTER_MODE_MISSING };

	if (ioctl(range.uffd, UFFDIO_API, &(struct uffdio_api){ .api = UFFD_API }) ||
	    ioctl(range.uffd, UFFDIO_REGISTER, &request))
		abort();
	return range;
}

static void copy_zeros(int uffd, uintptr_t address, uint64_t mode)
{
	static _Alignas(4096) const uint8_t zeros[PAGE_BYTES];
	struct uffdio_copy request = {
		.dst = address, .src = (uintptr_t)zeros, .len = PAGE_BYTES, .mode = mode
	};

	if (ioctl(uffd, UFFDIO_COPY, &request))
		abort();
}

static void serve_faults(void *argument)
{
	struct bare_range *range = argument;
	struct uffd_msg message;

	while (read(range->uffd, &message, sizeof(message)) > 0)
		copy_zeros(range->uffd, align_down(message.arg.pagefault.address, PAGE_BYTES), 0);
}

void bare_scatter(void)
{
	static struct bare_range faulting;
	struct bare_range range = open_range(SCATTER_PAGES);
	struct writer writer;
	struct error error;

	writer_start(&writer, map_blocks(BLOCK_BYTES), 1);
	double begun_us = wall_us();

	for (uint64_t page = 0; page < SCATTER_PAGES; page += 2)
		copy_zeros(range.uffd, (uintptr_t)range.start + page * PAGE_BYTES,
			   UFFDIO_COPY_MODE_DONTWAKE);
	report("fill", (wall_us() - begun_us) * 2 / SCATTER_PAGES);
	faulting = open_range(DEMAND_PAGES);
	rig_expect_success(thread_spawn("fault", serve_faults, &faulting, &error), &error);
	report("demand", touch_across_blocks(faulting.start));
	writer_stop(&writer);
}
