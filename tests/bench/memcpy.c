/* Prints the nanoseconds that memcpy takes for so many MiB, between resident huge pages. */
#include <stdio.h>
#include <sys/mman.h>
#include <time.h>

#include "base/util.h"

static uint8_t *resident_memory(size_t size)
{
	uint8_t *memory = must(aligned_alloc(BLOCK_BYTES, size));

	madvise(memory, size, MADV_HUGEPAGE);
	return memset(memory, 1, size);
}

static long long now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000LL + now.tv_nsec;
}

int main(int argc, char **argv)
{
	size_t size = align_up(argc > 1 ? strtoull(argv[1], NULL, 10) * MIB : GIB, BLOCK_BYTES);
	uint8_t *from = resident_memory(size), *to = resident_memory(size);
	long long start = now_ns();

	memcpy(to, from, size);
	__asm__ volatile("" : : "r"(to) : "memory");
	printf("%lld\n", now_ns() - start);
	free(from);
	free(to);
	return 0;
}
