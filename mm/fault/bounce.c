#include "mm/backing/arena.h"
#include "mm/core/pool.h"
#include "mm/fault/access.h"

#define BOUNCE_BUFFERS 4

struct bounce {
	pthread_mutex_t lock;
	unsigned nr_users;
	buddy_pfn_t buffers[BOUNCE_BUFFERS];
	unsigned free; /* a bit for each */
};

void bounce_create(struct pool *pool)
{
	pool->bounce = pool_zalloc(pool, sizeof(*pool->bounce));
}

static void free_buffers(struct pool *pool, unsigned count)
{
	for (unsigned i = 0; i < count; i++) {
		arena_retire(pool->arena, pool->bounce->buffers[i], BIT(BOUNCE_ORDER));
		buddy_free(pool->buddy, pool->bounce->buffers[i], BOUNCE_ORDER, 0);
	}
	pool_frames_freed(pool, count << BOUNCE_ORDER);
}

static int alloc_buffer(struct pool *pool, buddy_pfn_t *pfn)
{
	struct buddy_request request = {
		.order = BOUNCE_ORDER,
		.flags = BUDDY_KERNEL | BUDDY_DMA32 | BUDDY_NOWARN,
		.owner = owner_make(OWNER_BOUNCE, 0),
	};
	int ret = pool_alloc(pool, &request, pfn);

	if (!ret && (ret = arena_prepare(pool->arena, *pfn, BIT(BOUNCE_ORDER), ARENA_ZEROED)))
		buddy_free(pool->buddy, *pfn, BOUNCE_ORDER, 0);
	return ret;
}

int bounce_attach(struct pool *pool, struct error *error)
{
	struct bounce *bounce = pool->bounce;
	int ret = 0;

	pthread_mutex_lock(&bounce->lock);
	for (unsigned i = 0; !ret && !bounce->nr_users && i < BOUNCE_BUFFERS; i++) {
		ret = alloc_buffer(pool, &bounce->buffers[i]);
		if (ret)
			free_buffers(pool, i);
	}
	if (!ret && !bounce->nr_users++)
		bounce->free = BIT(BOUNCE_BUFFERS) - 1;
	pthread_mutex_unlock(&bounce->lock);
	if (ret)
		return fail(error, ENOMEM,
			    "a direct disk needs %s of bounce buffers in the DMA32 zone, "
			    "which is full; free some or leave out 'direct'",
			    SIZE_TEXT(BOUNCE_BUFFERS * BOUNCE_BYTES));
	return 0;
}

void bounce_detach(struct pool *pool)
{
	pthread_mutex_lock(&pool->bounce->lock);
	if (!--pool->bounce->nr_users)
		free_buffers(pool, BOUNCE_BUFFERS);
	pthread_mutex_unlock(&pool->bounce->lock);
}

void *bounce_get(struct pool *pool)
{
	struct bounce *bounce = pool->bounce;

	pthread_mutex_lock(&bounce->lock);
	unsigned i = bounce->free ? __builtin_ctz(bounce->free) : BOUNCE_BUFFERS;

	bounce->free &= ~BIT(i);
	pthread_mutex_unlock(&bounce->lock);
	pool_count(pool, COUNT_bounce_wait, i == BOUNCE_BUFFERS);
	return i < BOUNCE_BUFFERS ? arena_address(pool->arena, bounce->buffers[i]) : NULL;
}

void bounce_put(struct pool *pool, void *buffer)
{
	struct bounce *bounce = pool->bounce;

	pthread_mutex_lock(&bounce->lock);
	for (unsigned i = 0; i < BOUNCE_BUFFERS; i++)
		if (arena_address(pool->arena, bounce->buffers[i]) == buffer)
			bounce->free |= BIT(i);
	pthread_mutex_unlock(&bounce->lock);
}
