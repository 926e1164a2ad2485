/* Many threads at once, built under ThreadSanitizer. */
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#include "tests/unit/alloc/fixture.h"

#define NR_FRAMES 40000
#define NR_WORKERS 4
#define NR_GENERATIONS 6
#define NR_STEPS 12000
#define NR_SLOTS 1024
#define OWNER_TAG (UINT64_C(0xa110c) << 40)

/* cmocka's assertions work only in the main thread, so the others use assert(). */
struct arena {
	struct buddy *buddy;
	/* Blocks pass between threads through these: 0, or 1 + 16 x frame + order. */
	atomic_uint_fast64_t slots[NR_SLOTS];
	/* Not atomic, so that a frame held twice, or an unordered handover, shows as a race. */
	bool held[NR_FRAMES];
	atomic_bool stop;
	atomic_uint_fast64_t next_seed;
};

static const struct layout layout = {
	.memory = { { 3, 17000, 0 }, { 17000, 30001, 1 }, { 30100, NR_FRAMES, 0 } },
	.reserved = { { 5000, 5003, 0 } },
	.config = { .dma_end = 3000, .movable_frames = 5000, .cma_frames = 1024 },
};

static void mark(struct arena *arena, buddy_pfn_t pfn, unsigned order, bool held)
{
	assert(!memchr(&arena->held[pfn], held, 1U << order));
	memset(&arena->held[pfn], held, 1U << order);
}

static uint64_t free_entry(struct arena *arena, uint64_t entry)
{
	buddy_pfn_t pfn = (entry - 1) / 16;
	unsigned order = (entry - 1) % 16;
	int error;

	if (!entry)
		return 0;
	mark(arena, pfn, order, false);
	error = buddy_free(arena->buddy, pfn, order, entry % 7 ? 0 : BUDDY_COLD);
	assert(!error);
	return 1U << order;
}

static uint64_t reclaim_slots(void *context, const struct buddy_shortage *shortage)
{
	struct arena *arena = context;
	uint64_t freed = 0;

	for (unsigned i = 0; i < 8; i++)
		freed += free_entry(
			arena,
			atomic_exchange(&arena->slots[(shortage->request->index + i) % NR_SLOTS],
					0));
	return freed;
}

static bool compact_by_draining(void *context, unsigned node, enum buddy_zone zone, unsigned order,
				bool may_block)
{
	struct arena *arena = context;
	struct buddy_zone_info info;

	if (may_block)
		buddy_drain(arena->buddy);
	buddy_zone_info(arena->buddy, node, zone, &info);
	return buddy_fragmentation_index(&info, order) == -1000;
}

static void end_boosts(void *context, const struct buddy_shortage *shortage)
{
	buddy_reclaim_done(((struct arena *)context)->buddy, __builtin_ctzll(shortage->nodes));
}

static void expect_unheld(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	assert(!memchr(&((struct arena *)context)->held[pfn], true, nr_frames));
}

static const struct buddy_ops ops = {
	.wake = end_boosts,
	.reclaim = reclaim_slots,
	.compact = compact_by_draining,
	.zero = expect_unheld,
	.poison = expect_unheld,
};

static void work_once(struct arena *arena, uint64_t *random)
{
	static const unsigned flags[] = {
		BUDDY_HIGHUSER_MOVABLE,
		BUDDY_HIGHUSER_MOVABLE,
		BUDDY_KERNEL,
		BUDDY_ATOMIC,
		BUDDY_TRANSHUGE,
		BUDDY_DMA | BUDDY_ZERO,
		BUDDY_RECLAIMABLE | BUDDY_WRITE,
	};
	struct buddy_request request = { .owner = OWNER_TAG };
	buddy_pfn_t pfn;
	int error;

	request.order = random_below(random, 3) ? 0 : random_below(random, BUDDY_MAX_ORDER + 1);
	request.flags = flags[random_below(random, COUNT(flags))];
	request.node = random_below(random, 2);
	request.index = random_below(random, NR_SLOTS);
	pfn = random_below(random, NR_FRAMES) >> request.order << request.order;
	error = random_below(random, 20) ? buddy_alloc(arena->buddy, &request, &pfn)
					 : buddy_take(arena->buddy, &request, pfn);
	assert(!error || error == -ENOMEM || error == -EAGAIN || error == -EBUSY);
	if (error)
		return;
	mark(arena, pfn, request.order, true);
	if (request.order == 1 && !buddy_split(arena->buddy, pfn)) {
		request.order = 0;
		buddy_set_owner(arena->buddy, pfn, OWNER_TAG + 2);
		free_entry(arena, 1 + 16 * (pfn + 1));
	}
	free_entry(arena,
		   atomic_exchange(&arena->slots[request.index], 1 + 16 * pfn + request.order));
}

static void *work(void *argument)
{
	struct arena *arena = argument;
	uint64_t random = ++arena->next_seed;

	for (unsigned i = 0; i < NR_STEPS; i++)
		work_once(arena, &random);
	return NULL;
}

static void look(struct arena *arena, uint64_t *random)
{
	unsigned node = random_below(random, 2), zone = random_below(random, BUDDY_NR_ZONES);
	struct buddy_trace_record records[8];
	struct buddy_cache_info caches[2];
	struct buddy_zone_stats stats;
	struct buddy_frame_info info;
	char message[256];

	if (buddy_check(arena->buddy, message, sizeof(message))) {
		fprintf(stderr, "%s\n", message);
		abort();
	}
	for (unsigned i = 0; i < 2000; i++) {
		buddy_frame_info(arena->buddy, random_below(random, NR_FRAMES), &info);
		assert(info.state != BUDDY_FRAME_ALLOCATED ||
		       (info.refs == 1 && info.owner - OWNER_TAG <= 2));
	}
	buddy_zone_stats(arena->buddy, node, zone, &stats);
	assert(stats.cached <= NR_FRAMES && !stats.bad);
	buddy_zone_caches(arena->buddy, node, zone, caches, COUNT(caches));
	buddy_trace_read(arena->buddy, records, COUNT(records));
	buddy_note_reclaim(arena->buddy, node, zone, 1);
}

static void meddle(struct arena *arena, uint64_t *random)
{
	static const char *const switches[] = {
		"zone_fairness", "zone_reclaim_mode",           "debug_guardpage_minorder",
		"trace",         "fail_page_alloc.probability",
	};
	buddy_pfn_t start = random_below(random, NR_FRAMES);

	buddy_tunable_set(arena->buddy, switches[random_below(random, COUNT(switches))],
			  random_below(random, 8) ? "0" : "1");
	buddy_tunable_set(arena->buddy, "min_free_kbytes", start % 2 ? "500" : "3000");
	if (start % 8) {
		buddy_isolate(arena->buddy, start, start + 1500);
		look(arena, random);
		buddy_unisolate(arena->buddy, start, start + 1500);
	} else {
		buddy_isolate_node(arena->buddy, 1);
		for (unsigned i = 0; i < NR_SLOTS; i++)
			free_entry(arena, atomic_exchange(&arena->slots[i], 0));
		buddy_offline_node(arena->buddy, 1);
		look(arena, random);
		buddy_online_node(arena->buddy, 1);
	}
}

static void *oversee(void *argument)
{
	struct arena *arena = argument;
	uint64_t random = 0;

	while (!arena->stop)
		meddle(arena, &random);
	return NULL;
}

static void run_threads(void *(*function)(void *argument), void *argument)
{
	pthread_t threads[NR_WORKERS];

	for (unsigned i = 0; i < NR_WORKERS; i++)
		assert_int_equal(pthread_create(&threads[i], NULL, function, argument), 0);
	for (unsigned i = 0; i < NR_WORKERS; i++)
		pthread_join(threads[i], NULL);
}

static void assert_all_free(struct buddy *buddy)
{
	struct buddy_zone_info info;

	buddy_drain(buddy);
	assert_sound(buddy);
	for (unsigned node = 0; node < buddy_nr_nodes(buddy); node++) {
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
			buddy_zone_info(buddy, node, zone, &info);
			assert_int_equal(info.free, info.managed);
		}
	}
}

TEST(threads_share_an_instance_while_it_is_checked_tuned_and_isolated)
{
	static struct arena arena;
	pthread_t overseer;

	assert_int_equal(create_allocator(&layout, &ops, &arena, &arena.buddy), 0);
	assert_int_equal(pthread_create(&overseer, NULL, oversee, &arena), 0);
	for (unsigned generation = 1; generation <= NR_GENERATIONS; generation++) {
		/* Last, because it closes the shortcuts for good. */
		if (generation == NR_GENERATIONS)
			buddy_tunable_set(arena.buddy, "page_poison", "1");
		run_threads(work, &arena);
	}
	arena.stop = true;
	pthread_join(overseer, NULL);
	for (unsigned i = 0; i < NR_SLOTS; i++)
		free_entry(&arena, arena.slots[i]);
	assert_all_free(arena.buddy);
	buddy_destroy(arena.buddy);
}

static void *get_and_put(void *buddy)
{
	for (unsigned i = 0; i < NR_STEPS; i++) {
		int error = buddy_get(buddy, 1024 + i % 4);

		if (!error)
			error = buddy_free(buddy, 1024, 2, 0);
		assert(!error);
	}
	return NULL;
}

TEST(references_are_counted_across_threads)
{
	struct fixture *fixture = fixture_nodes(1, 4096);

	take(fixture, 1024, 2, BUDDY_COMP);
	run_threads(get_and_put, fixture->buddy);
	release(fixture, 1024, 2);
	assert_all_free(fixture->buddy);
	fixture_finish(fixture);
}

struct handover {
	struct buddy *buddy;
	pthread_barrier_t used;
};

static void *use_and_exit(void *argument)
{
	struct handover *handover = argument;
	buddy_pfn_t pfn;
	int error = buddy_alloc(handover->buddy, &(struct buddy_request){ 0 }, &pfn);

	assert(!error);
	pthread_barrier_wait(&handover->used);
	return NULL;
}

TEST(a_thread_may_exit_while_its_instance_is_destroyed)
{
	struct handover handover;
	pthread_t thread;

	pthread_barrier_init(&handover.used, NULL, 2);
	for (unsigned i = 0; i < 200; i++) {
		assert_int_equal(create_allocator(&layout, NULL, NULL, &handover.buddy), 0);
		assert_int_equal(pthread_create(&thread, NULL, use_and_exit, &handover), 0);
		pthread_barrier_wait(&handover.used);
		buddy_destroy(handover.buddy);
		pthread_join(thread, NULL);
	}
}
