/*
 * Everything at once against a model, while the host's calls fail and swap fills. Each vCPU thread
 * records what its pages hold. No write may be lost, a guest may see only its own bytes or zeros,
 * and nothing may hang. Guests are saved, and clones start with what the model had then.
 * MODEL_SECONDS and MODEL_SEED choose how long, and what; the seed fixes each
 * thread's choices, though not how they interleave.
 */
#include <stdatomic.h>
#include <unistd.h>

#include "mm/reclaim/evict.h"
#include "mm/store/writeback.h"
#include "tests/unit/mm/host_calls.h"
#include "tests/unit/mm/rig.h"

#define NR_OWNERS 3
#define NR_VCPUS 2
/* Each vCPU has every other stripe, so they share some blocks and have others to themselves. */
#define STRIPE_PAGES 768
#define MAX_GUEST_PAGES (12 * BLOCK_PAGES)
#define PAGE_WORDS (PAGE_BYTES / sizeof(uint64_t))
/* The low bits of a stamp. Stamps that are not unique are the same in every guest. */
#define STAMP_NOISY 1
#define STAMP_UNIQUE 2
#define NR_SHARED_STAMPS 64
#define MAX_SNAPSHOTS 4
#define ROUND_MS 1000
#define HANG_SECONDS 240

/* A guest as it was saved. The last of a round also serves the next, so that has clones from its
 * start. */
struct snapshot {
	struct saved_memory memory;
	uint64_t nr_pages, stamps[MAX_GUEST_PAGES];
};

struct round {
	struct pool *pool;
	struct snapshot *_Atomic snapshots[MAX_SNAPSHOTS];
	_Atomic unsigned nr_saves;
	bool has_store;
	_Atomic bool over;
};

struct vcpu {
	struct thread thread;
	struct life *life;
	unsigned index, seed;
};

/* One boot of a guest. */
struct life {
	struct round *round;
	struct guest *guest;
	uint64_t nr_pages, stamps[MAX_GUEST_PAGES]; /* 0 for a page of zeros */
	bool is_last;
	struct vcpu vcpus[NR_VCPUS];
	_Atomic unsigned nr_running;
	_Atomic bool killed;
};

static _Atomic uint64_t next_stamp, nr_completed, nr_pages_verified, nr_killed, nr_clones_saved;

static unsigned below(unsigned *seed, unsigned limit)
{
	return rand_r(seed) % limit;
}

/* A page that must not compress has noise between its stamps. */
static uint64_t filler(uint64_t stamp, size_t word)
{
	uint64_t noise = (stamp * PAGE_WORDS + word) * 0x9e3779b97f4a7c15;

	return stamp & STAMP_NOISY ? (noise ^ noise >> 29) * 0xbf58476d1ce4e5b9 : 0;
}

static void stamp_page(volatile uint64_t *words, uint64_t stamp, uint64_t old_stamp)
{
	for (size_t word = 1; ((stamp | old_stamp) & STAMP_NOISY) && word < PAGE_WORDS; word++)
		words[word] = filler(stamp, word);
	words[0] = words[PAGE_WORDS / 2] = words[PAGE_WORDS - 1] = stamp;
}

/* With a store, some pages are equal to those of other guests, and some blocks do not compress. */
static uint64_t make_stamp(const struct life *life, uint64_t page)
{
	uint64_t serial = ++next_stamp, noisy = (page / 700 + life->nr_pages) % 3 == 0;

	if (!life->round->has_store)
		return serial << 2 | STAMP_UNIQUE;
	return (serial % 3 ? serial << 2 | STAMP_UNIQUE : (1 + serial % NR_SHARED_STAMPS) << 2) |
	       noisy;
}

/* Few writes have the same stamp, so a page of another guest, or an older one, shows. */
static void expect(struct life *life, uint64_t page, const volatile uint64_t *words, bool or_zeros)
{
	uint64_t seen[] = { words[0], words[PAGE_WORDS / 2], words[PAGE_WORDS - 1], words[1] };

	/* A dying guest's faults end with zeros, in the middle of a page if they must. */
	bool dying = guest_is_dying(life->guest);

	if (or_zeros && !seen[0])
		life->stamps[page] = 0;
	for (size_t i = 0; i < ARRAY_SIZE(seen); i++) {
		if (seen[i] == (i < 3 ? life->stamps[page] : filler(life->stamps[page], 1)) ||
		    (dying && !seen[i]))
			continue;
		fprintf(stderr, "page %#lx has %#lx, not %#lx\n", page, seen[i],
			life->stamps[page]);
		abort();
	}
	nr_pages_verified++;
}

static void verify(struct life *life, uint64_t first, uint64_t end, bool or_zeros)
{
	for (uint64_t page = first; page < end && !guest_is_dying(life->guest); page++)
		expect(life, page, (uint64_t *)rig_page(life->guest, page), or_zeros);
}

static void write_pages(struct life *life, uint64_t first, uint64_t end)
{
	for (uint64_t page = first; page < end && !guest_is_dying(life->guest); page++) {
		uint64_t stamp = make_stamp(life, page);

		stamp_page((uint64_t *)rig_page(life->guest, page), stamp, life->stamps[page]);
		life->stamps[page] = stamp;
	}
}

/* As a disk does. Either call may fail, and must then have changed nothing. */
static void use_the_map(struct life *life, uint64_t page)
{
	uint64_t words[PAGE_WORDS] = { 0 }, stamp = make_stamp(life, page);
	struct error error;

	if (!guest_read(life->guest, page * PAGE_BYTES, words, sizeof(words), &error))
		expect(life, page, words, false);
	stamp_page(words, stamp, life->stamps[page]);
	if (!guest_write(life->guest, page * PAGE_BYTES, words, sizeof(words), &error))
		life->stamps[page] = stamp;
}

static void surrender(struct life *life, uint64_t first, uint64_t end, unsigned *seed)
{
	unsigned stride = 1 + below(seed, 4) / 3, count = 0;
	uint32_t pfns[STRIPE_PAGES];

	for (uint64_t page = first; page < end; page += stride)
		pfns[count++] = page;
	balloon_inflate(life->guest, pfns, count);
	if (below(seed, 2))
		balloon_flush(life->guest);
	balloon_deflate(life->guest, pfns, count);
	for (uint64_t page = first; page < end; page++)
		verify(life, page, page + 1, (page - first) % stride == 0);
}

static void step(struct vcpu *vcpu)
{
	struct life *life = vcpu->life;
	unsigned *seed = &vcpu->seed;
	uint64_t stripe = below(seed, div_up(life->nr_pages, STRIPE_PAGES)) / NR_VCPUS * NR_VCPUS +
			  vcpu->index;
	uint64_t first = stripe * STRIPE_PAGES + (below(seed, 2) ? below(seed, STRIPE_PAGES) : 0);
	unsigned length = below(seed, 3) ? STRIPE_PAGES : 1 + below(seed, 40);
	uint64_t end = MIN(MIN((stripe + 1) * STRIPE_PAGES, life->nr_pages), first + length);
	unsigned action = below(seed, 10);

	if (first >= end)
		return;
	if (action < 4) {
		verify(life, first, first + 1, false);
		write_pages(life, first, end);
	} else if (action < 7) {
		verify(life, first, end, false);
	} else if (action == 7) {
		use_the_map(life, first);
	} else if (action == 8) {
		surrender(life, first, end, seed);
	} else {
		balloon_report_free(life->guest, guest_page(first), end - first);
		memset(&life->stamps[first], 0, (end - first) * sizeof(uint64_t));
	}
}

static void vcpu_main(void *argument)
{
	struct vcpu *vcpu = argument;
	struct life *life = vcpu->life;

	for (unsigned n = 5 + below(&vcpu->seed, 40); n && !guest_is_dying(life->guest); n--)
		step(vcpu);
	for (uint64_t first = vcpu->index * STRIPE_PAGES; first < life->nr_pages;
	     first += NR_VCPUS * STRIPE_PAGES)
		verify(life, first, MIN(first + STRIPE_PAGES, life->nr_pages), false);
	life->nr_running--;
}

static void note_event(void *life, enum guest_event event, const char *message)
{
	(void)message;
	if (event == GUEST_KILLED)
		((struct life *)life)->killed = true;
}

static void discard(struct snapshot *snapshot)
{
	if (snapshot)
		rig_discard(&snapshot->memory);
	free(snapshot);
}

/* Its vCPUs have stopped, but reclaim and the meddling go on. Reading it may fail. */
static void save(struct life *life)
{
	struct round *round = life->round;
	struct snapshot *snapshot = zalloc(sizeof(*snapshot));

	snapshot->nr_pages = life->nr_pages;
	memcpy(snapshot->stamps, life->stamps, sizeof(life->stamps));
	if (round->nr_saves >= MAX_SNAPSHOTS || !rig_save(life->guest, &snapshot->memory)) {
		free(snapshot);
		return;
	}

	unsigned place = round->nr_saves++;

	nr_clones_saved += !!guest_config(life->guest)->snapshot;
	if (place < MAX_SNAPSHOTS)
		round->snapshots[place] = snapshot;
	else
		discard(snapshot);
}

/* A guest that is paused for memory is ended, sooner or later, except the last of a round. */
static void live(struct life *life, unsigned *seed)
{
	struct error error;

	life->nr_running = NR_VCPUS;
	balloon_attach(life->guest, false, below(seed, 4));
	/* The model does not follow targets, so nobody may wait for one. */
	balloon_set_size(life->guest, life->nr_pages, &error);
	for (unsigned i = 0; i < NR_VCPUS; i++) {
		life->vcpus[i] = (struct vcpu){ .life = life, .index = i, .seed = rand_r(seed) };
		rig_expect_success(thread_start(&life->vcpus[i].thread, THREAD_CONTROL, "vcpu",
						vcpu_main, &life->vcpus[i], &error),
				   &error);
	}
	while (life->nr_running && !life->killed &&
	       (life->is_last || !guest_is_paused_for_memory(life->guest) || below(seed, 8)))
		usleep(1000);
	nr_completed += !life->nr_running;
	nr_killed += life->killed;
	if (!life->nr_running && !life->killed)
		save(life);
	guest_set_dying(life->guest);
	for (unsigned i = 0; i < NR_VCPUS; i++)
		thread_join(&life->vcpus[i].thread);
}

static int load_nothing(void *context, struct error *error)
{
	struct life *life = context;

	(void)error;
	memset(life->stamps, 0, sizeof(life->stamps));
	life->killed = false;
	return 0;
}

struct owner {
	struct thread thread;
	struct round *round;
	unsigned index, seed;
};

static void owner_main(void *argument)
{
	struct owner *owner = argument;
	struct life *life = zalloc(sizeof(*life));
	struct round *round = life->round = owner->round;
	unsigned *seed = &owner->seed;
	struct error error;

	/* The first owner's last guest starts in the crowd, and must finish once that has gone. */
	while (!round->over || (!owner->index && !life->is_last)) {
		struct guest_config config = rig_guest_config((struct guest_config){
			.nr_pages = MAX_GUEST_PAGES - below(seed, MAX_GUEST_PAGES * 3 / 4),
			.policy = { BUDDY_POLICY_PREFERRED, BIT(below(seed, 2)) },
			.populate = !below(seed, 16) });
		struct snapshot *snapshot =
			below(seed, 2) ? round->snapshots[below(
						 seed, MAX(MIN(round->nr_saves, MAX_SNAPSHOTS), 1))]
				       : NULL;

		memset(life->stamps, 0, sizeof(life->stamps));
		life->killed = false;
		if (snapshot) {
			config.snapshot = &snapshot->memory;
			config.nr_pages = snapshot->nr_pages;
			memcpy(life->stamps, snapshot->stamps, sizeof(life->stamps));
		}
		if (guest_create(round->pool, &config, note_event, life, &life->guest, &error))
			continue;
		life->nr_pages = config.nr_pages;
		do {
			life->is_last = !owner->index && round->over;
			live(life, seed);
		} while (!round->over && !below(seed, 3) &&
			 !guest_restart(life->guest, load_nothing, life, &error));
		guest_destroy(life->guest);
	}
	free(life);
}

static void change_the_weather(unsigned *seed)
{
	static const unsigned rates[] = { 0, 0, 0, 0, 10, 50, 200, 500 };

	for (unsigned call = 0; call < NR_HOST_CALLS; call++)
		host_fail(call, call == HOST_SWAPS ? 0 : rates[below(seed, ARRAY_SIZE(rates))]);
	/* Now and then for long enough to kill a guest. */
	if (!below(seed, 40)) {
		host_fail(below(seed, 2) ? HOST_READ : HOST_COPY, ALWAYS);
		usleep(300000);
	}
}

static void meddle(struct pool *pool, unsigned *seed, bool may_change_weather)
{
	unsigned node = below(seed, 2), action = below(seed, 14);
	struct error error;
	buddy_pfn_t pfn;
	uint64_t moved;

	if (action < 4) {
		for_each_guest(guest, pool)
			if (below(seed, 2))
				migrate_between_nodes(guest, node, !node, &moved, NULL, &error);
	} else if (action == 4) {
		pool_compact(pool, pool_all_nodes(pool), &moved, NULL, &error);
	} else if (action == 5) {
		migrate_offline(pool, node, &moved, NULL, &error);
		migrate_online(pool, node, &error);
	} else if (action == 6) {
		holds_alloc_contig(pool, 1 + below(seed, BLOCK_PAGES), &pfn, NULL, &error);
		holds_free_all(pool);
	} else if (action < 9) {
		evict(pool, pool_all_nodes(pool), BUDDY_ZONE_MOVABLE,
		      action == 8 ? &(struct reclaim_caller){ 0 } : NULL);
	} else if (action == 9 && may_change_weather) {
		change_the_weather(seed);
	} else if (action < 12) {
		for_each_guest(guest, pool)
			if (below(seed, 2))
				idle_store_guest(guest, &moved, NULL, &error);
	} else {
		rig_expect_success(check_pool(pool, &error), &error);
	}
	usleep(below(seed, 4000));
}

static void play_round(unsigned number, unsigned seed, struct snapshot **last,
		       uint64_t counters[NR_COUNTERS])
{
	bool has_store = number % 2;
	/* Under a sanitizer the weather changes too seldom to make every call fail by chance. */
	bool is_stormy = number % 3 == 1;
	/* Nodes that end within a block, and swap that fills in the middle of one. */
	uint64_t swap_mib = is_stormy ? 31 : 1 + 2 * below(&seed, number % 4 == 2 ? 1 : 4);
	struct round round = {
		.pool = POOL(number % 5 == 4 ? 160 * MIB : (has_store ? 17 : 29) * MIB, 2,
			     number % 8 == 3 ? 0 : swap_mib * MIB,
			     number % 7 == 3 || number % 7 == 6, has_store,
			     .dedup = has_store && number % 6 != 5),
		.snapshots = { *last },
		.nr_saves = !!*last,
		.has_store = has_store,
	};
	/* Reclaim nearly always finds a way, so it takes this to have guests paused. */
	struct guest *hog =
		number % 4 == 2 ? GUEST(round.pool, 24 * MIB, .populate = true, .pin = true) : NULL;
	struct owner owners[NR_OWNERS];
	struct error error;

	alarm(HANG_SECONDS);
	for (unsigned call = 0; is_stormy && call < NR_HOST_CALLS; call++)
		host_fail(call, call == HOST_SWAPS ? 0 : 200);
	tunable_set(round.pool, "idle_seconds", has_store ? "1" : "0", &error);
	for (unsigned i = 0; i < NR_OWNERS; i++) {
		owners[i] = (struct owner){ .round = &round, .index = i, .seed = rand_r(&seed) };
		rig_expect_success(thread_start(&owners[i].thread, THREAD_CONTROL, "owner",
						owner_main, &owners[i], &error),
				   &error);
	}
	for (uint64_t end_ms = now_ms() + ROUND_MS; now_ms() < end_ms;) {
		meddle(round.pool, &seed, !is_stormy);
		if (pool_has_store(round.pool) && pool_has_swap(round.pool))
			writeback_oldest(
				round.pool,
				(struct writeback_request){ .nodes = BIT(below(&seed, 2)),
							    .last_resort = below(&seed, 2) },
				&(int){ 0 });
	}
	host_fail_none();
	if (hog)
		guest_destroy(hog);
	round.over = true;
	for (unsigned i = NR_OWNERS; i--;)
		thread_join(&owners[i].thread);
	for (unsigned counter = 0; counter < NR_COUNTERS; counter++)
		counters[counter] += pool_counter(round.pool, counter);
	rig_end_pool(round.pool);
	*last = NULL;
	for (unsigned i = 0; i < MIN(round.nr_saves, MAX_SNAPSHOTS); i++) {
		discard(*last);
		*last = round.snapshots[i];
	}
}

/* Whether the run has been through what it is for. */
static bool has_covered(const uint64_t counters[NR_COUNTERS])
{
	bool moves = rig_backing == BACKING_MOVE;

	return nr_completed && nr_clones_saved && counters[COUNT_snapshot_drop] &&
	       counters[COUNT_pswpin] && counters[COUNT_swpout_fail] && counters[COUNT_zswpin] &&
	       counters[COUNT_zswpwb] && counters[COUNT_zswpout_reject] &&
	       host_nr_failures(HOST_HASH) && counters[COUNT_balloon_returned] &&
	       counters[COUNT_oom_pause] && host_nr_failures(moves ? HOST_MOVE : HOST_PROTECT) &&
	       host_nr_failures(moves ? HOST_POPULATE : HOST_COLLAPSE) &&
	       host_nr_failures(HOST_COPY) && host_nr_failures(HOST_MAP) &&
	       host_nr_failures(HOST_WRITE) && host_nr_failures(HOST_READ);
}

int main(int argc, char **argv)
{
	uint64_t end_ms = now_ms() + 1000 * (uint64_t)rig_setting("MODEL_SECONDS", 10);
	uint64_t counters[NR_COUNTERS] = { 0 };
	unsigned seed = rig_setting("MODEL_SEED", 1), number = 0;
	struct snapshot *last = NULL;

	rig_backing = argc > 1 && !strcmp(argv[1], "copy") ? BACKING_COPY : BACKING_MOVE;
	srandom(seed);
	for (; now_ms() < end_ms || !has_covered(counters); number++) {
		assert(now_ms() < end_ms + 1000 * HANG_SECONDS);
		play_round(number, rand_r(&seed), &last, counters);
	}
	discard(last);
	printf("%u rounds: %lu guests ran to their end and %lu were killed; %lu pages verified, "
	       "%lu from the store, %lu swapped in, %lu from snapshots, %lu pauses\n",
	       number, (uint64_t)nr_completed, (uint64_t)nr_killed, (uint64_t)nr_pages_verified,
	       counters[COUNT_zswpin], counters[COUNT_pswpin], counters[COUNT_snapshot_in],
	       counters[COUNT_oom_pause]);
	return 0;
}
