#include "mm/store/swap_file.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdatomic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "base/thread.h"

#define MAX_SLOTS BIT(30)

static const char magic[] = "buddyvm swap: scratch space, safe to delete when not in use\n";

struct swap {
	char *path;
	int fd;
	bool direct;
	uint64_t nr_slots;
	_Atomic uint64_t nr_used;

	pthread_mutex_t slots_lock;
	bitmap_word_t *used;  /* a bit for each slot */
	uint64_t lowest_free; /* none is free below it, which keeps the file short */
	uint64_t end_written; /* the file has held every slot below it */

	pthread_mutex_t audit_lock;
	bitmap_word_t *unclaimed, *claimed; /* under slots_lock; NULL outside an audit */
};

/* Removes what a process of ours left behind when it was killed, and nothing else. */
static int remove_stale(const char *path, struct error *error)
{
	int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC), ret = 0;
	char header[sizeof(magic)];
	struct stat status;

	if (fd < 0 && errno == ENOENT)
		return 0;
	if (fd < 0 || fstat(fd, &status) || !S_ISREG(status.st_mode) ||
	    status.st_uid != geteuid() || read_at(fd, header, sizeof(header), 0) ||
	    memcmp(header, magic, sizeof(magic)) != 0)
		ret = fail(error, EEXIST,
			   "%s exists and is not a swap file of buddyvm; name a new file", path);
	else if (flock(fd, LOCK_EX | LOCK_NB))
		ret = fail(error, EBUSY, "another pool is using the swap file %s; name another",
			   path);
	else if (unlink(path))
		ret = fail_errno(error, "cannot replace the old swap file %s", path);
	close_fd(fd);
	return ret;
}

static bool is_in_memory(int fd)
{
	struct statfs status;

	return !fstatfs(fd, &status) &&
	       (status.f_type == TMPFS_MAGIC || status.f_type == RAMFS_MAGIC);
}

int swap_create(struct pool *pool, struct error *error)
{
	uint64_t nr_slots = pool->config.swap_bytes / PAGE_BYTES;
	const char *path = pool->config.swap_path;

	if (!path)
		return 0;
	if (!nr_slots || nr_slots > MAX_SLOTS)
		return fail(error, EINVAL, "the swap size must be from 4K to %s",
			    PAGES_TEXT(MAX_SLOTS));

	int ret = remove_stale(path, error);

	if (ret)
		return ret;

	int fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

	if (fd < 0)
		return fail_errno(error, "cannot create the swap file %s", path);
	if (flock(fd, LOCK_EX | LOCK_NB) || write_at(fd, magic, sizeof(magic), 0)) {
		ret = fail_errno(error, "cannot write the swap file %s", path);
		unlink(path);
		close(fd);
		return ret;
	}

	struct swap *swap = pool->swap = zalloc(sizeof(*swap));

	swap->path = must(strdup(path));
	swap->fd = fd;
	/* The host's page cache is memory outside the budget, and would hide failed writes. */
	swap->direct = !fcntl(fd, F_SETFL, O_DIRECT);
	swap->nr_slots = nr_slots;
	swap->used = bitmap_create(nr_slots);
	if (is_in_memory(fd))
		pool_log(pool,
			 "warning: the swap file %s is on tmpfs or ramfs, so swapping frees "
			 "none of the host's memory; put it on a disk",
			 path);
	return 0;
}

void swap_destroy(struct pool *pool)
{
	struct swap *swap = pool->swap;
	struct stat ours, named;

	if (!swap)
		return;
	if (!fstat(swap->fd, &ours) && !lstat(swap->path, &named) && ours.st_dev == named.st_dev &&
	    ours.st_ino == named.st_ino)
		unlink(swap->path);
	close(swap->fd);
	free(swap->path);
	free((void *)swap->used);
	free(swap);
}

static unsigned take_slots(struct swap *swap, unsigned wanted, uint32_t *first)
{
	unsigned count = 0;

	pthread_mutex_lock(&swap->slots_lock);
	uint64_t slot = swap->lowest_free;

	while (slot < swap->nr_slots && bitmap_test(swap->used, slot))
		slot = swap->used[slot / 64] == UINT64_MAX ? align_up(slot + 1, 64) : slot + 1;
	*first = slot;
	for (; count < wanted && slot < swap->nr_slots && !bitmap_test(swap->used, slot);
	     count++, slot++)
		bitmap_assign(swap->used, slot, true);
	swap->lowest_free = slot;
	swap->nr_used += count;
	pthread_mutex_unlock(&swap->slots_lock);
	return count;
}

void swap_free(struct pool *pool, uint32_t slot)
{
	struct swap *swap = pool->swap;

	pthread_mutex_lock(&swap->slots_lock);
	assert(bitmap_test(swap->used, slot));
	bitmap_assign(swap->used, slot, false);
	if (swap->claimed) {
		bitmap_assign(swap->unclaimed, slot, false);
		bitmap_assign(swap->claimed, slot, false);
	}
	swap->lowest_free = MIN(swap->lowest_free, slot);
	if (!--swap->nr_used)
		swap->end_written = 0;
	pthread_mutex_unlock(&swap->slots_lock);
}

static uint64_t offset_of(uint32_t slot)
{
	return (slot + UINT64_C(1)) * PAGE_BYTES;
}

static void drop_cached(const struct swap *swap, uint32_t slot, unsigned nr_pages)
{
	if (!swap->direct)
		posix_fadvise(swap->fd, (off_t)offset_of(slot), (off_t)(nr_pages * PAGE_BYTES),
			      POSIX_FADV_DONTNEED);
}

int swap_store(struct pool *pool, const void *data, unsigned nr_pages, uint32_t *slot)
{
	struct swap *swap = pool->swap;
	unsigned count = take_slots(swap, nr_pages, slot);

	if (!count)
		return -EDQUOT;

	int ret = write_at(swap->fd, data, count * PAGE_BYTES, offset_of(*slot));

	if (!ret && !swap->direct && fdatasync(swap->fd))
		ret = negative_errno();
	drop_cached(swap, *slot, count);
	for (unsigned n = 0; ret && n < count; n++)
		swap_free(pool, *slot + n);
	if (ret)
		return ret;
	pthread_mutex_lock(&swap->slots_lock);
	swap->end_written = MAX(swap->end_written, *slot + count);
	pthread_mutex_unlock(&swap->slots_lock);
	return (int)count;
}

int swap_read(struct pool *pool, uint32_t slot, void *data, unsigned nr_pages)
{
	struct swap *swap = pool->swap;
	int ret = read_at(swap->fd, data, nr_pages * PAGE_BYTES, offset_of(slot));

	drop_cached(swap, slot, nr_pages);
	/* No page of zeros is ever stored, so somebody has cut a hole in the file. */
	for (unsigned n = 0; !ret && n < nr_pages; n++)
		if (all_bytes_are((uint8_t *)data + n * PAGE_BYTES, PAGE_BYTES, 0))
			ret = -EIO;
	return ret;
}

uint64_t swap_total_slots(const struct pool *pool)
{
	return pool->swap ? pool->swap->nr_slots : 0;
}

uint64_t swap_used_slots(const struct pool *pool)
{
	return pool->swap ? pool->swap->nr_used : 0;
}

uint64_t swap_free_slots(const struct pool *pool)
{
	return swap_total_slots(pool) - swap_used_slots(pool);
}

void swap_audit_begin(struct pool *pool)
{
	struct swap *swap = pool->swap;

	pthread_mutex_lock(&swap->audit_lock);
	pthread_mutex_lock(&swap->slots_lock);
	swap->claimed = bitmap_create(swap->nr_slots);
	swap->unclaimed = bitmap_create(swap->nr_slots);
	/* Words of zeros are left alone, so that they cost no memory. */
	for (size_t word = 0; word < BITMAP_WORDS(swap->nr_slots); word++)
		if (swap->used[word])
			swap->unclaimed[word] = swap->used[word];
	pthread_mutex_unlock(&swap->slots_lock);
}

bool swap_audit_claim(struct pool *pool, uint32_t slot)
{
	struct swap *swap = pool->swap;

	if (slot >= swap->nr_slots)
		return false;
	pthread_mutex_lock(&swap->slots_lock);
	bool sound = bitmap_test(swap->used, slot) && !bitmap_test(swap->claimed, slot);

	bitmap_assign(swap->claimed, slot, true);
	bitmap_assign(swap->unclaimed, slot, false);
	pthread_mutex_unlock(&swap->slots_lock);
	return sound;
}

static int judge_slots(struct swap *swap, struct error *error)
{
	uint64_t nr_used = 0;
	struct stat status;

	assert_locked(&swap->slots_lock);
	for (size_t word = 0; word < BITMAP_WORDS(swap->nr_slots); word++) {
		for_each_bit(bit, swap->unclaimed[word])
			return fail(error, EUCLEAN, "swap slot %#lx is in no map", word * 64 + bit);
		nr_used += __builtin_popcountll(swap->used[word]);
	}
	if (nr_used != swap->nr_used)
		return fail(error, EUCLEAN, "the swap file miscounts its slots");
	if (swap->end_written &&
	    (fstat(swap->fd, &status) || (uint64_t)status.st_size < offset_of(swap->end_written)))
		return fail(error, EUCLEAN, "the swap file %s has been cut short", swap->path);
	return 0;
}

int swap_audit_end(struct pool *pool, bool complete, struct error *error)
{
	struct swap *swap = pool->swap;

	pthread_mutex_lock(&swap->slots_lock);
	int ret = complete ? judge_slots(swap, error) : 0;

	free((void *)swap->claimed);
	free((void *)swap->unclaimed);
	swap->claimed = swap->unclaimed = NULL;
	pthread_mutex_unlock(&swap->slots_lock);
	pthread_mutex_unlock(&swap->audit_lock);
	return ret;
}
