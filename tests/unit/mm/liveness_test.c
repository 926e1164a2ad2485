/*
 * Work that fits finishes, and work that cannot fit gets its verdict. Each case draws a pool and
 * its guests, and works out from those inputs alone what frames the work needs: It fits if the most
 * that it could need is within 3/4 of the memory that reclaim can use. It cannot fit if the least
 * that it could need is over 9/8 of the pool. A case in between is drawn again. LIVENESS_CASES and
 * LIVENESS_SEED choose how many, and which; the seed fixes the inputs, though not how the threads
 * interleave.
 */
#include "tests/unit/mm/kit.h"

#define MAX_GUESTS 4
/* The min watermarks, the store's partly filled frames, and the last pages of waiting guests. */
#define UNUSABLE_MIB 6
/* A guest with a balloon uses so much, and is never asked for a margin of 16 MiB above that. */
#define BALLOON_USED_MIB 4
#define BALLOON_KEEPS_MIB (BALLOON_USED_MIB + 16 + 2)
#define CLONE_WRITES_ONE_IN 4

enum role {
	PLAIN,
	GUARANTEED, /* half of its size */
	PINNED,
	EQUAL,  /* it has the same pages as any other of this role */
	CLONE,  /* it writes some of its pages, and reads the rest */
	LOW,    /* it is confined to the DMA zone */
	HONEST, /* these three fill their memory before the others start, and then free most of it
		 */
	SLOW,
	DEAF,
	NR_ROLES
};

struct member {
	enum role role;
	unsigned mib, nr_noisy; /* pages of each block that do not compress */
	size_t noise_bytes;     /* in the others */

	struct guest *guest;
	struct saved_memory snapshot;
	struct events events;
	struct driver driver;
	struct task task;
	bool is_second_half;
	_Atomic bool saw_wrong_page;
};

struct scenario {
	struct pool_plan pool;
	bool is_bound; /* guest n to node n % 2 */
	bool kills;
	unsigned nr_guests;
	struct member guests[MAX_GUESTS];
};

#define PICK(seed, ...)                                                                            \
	((const unsigned[]){ __VA_ARGS__ }[rand_r(seed) % (sizeof((unsigned[]){ __VA_ARGS__ }) /   \
							   sizeof(unsigned))])

static bool has_balloon(const struct member *member)
{
	return member->role >= HONEST;
}

static struct scenario draw(unsigned *seed)
{
	struct scenario scenario = { .pool.size_bytes = PICK(seed, 48, 64, 96) * MIB };
	unsigned store = PICK(seed, 0, 1, 1, 2, 2);

	scenario.pool.nr_nodes = PICK(seed, 1, 1, 2);
	scenario.pool.swap_bytes = PICK(seed, 0, 0, 0, 16, 48, 400) * MIB;
	scenario.pool.compress = store;
	scenario.pool.dedup = store == 2;
	scenario.pool.dma_bytes = PICK(seed, 0, 16) * MIB;
	scenario.is_bound = scenario.pool.nr_nodes == 2 && PICK(seed, 0, 1);
	scenario.kills = PICK(seed, 0, 1);
	scenario.nr_guests = PICK(seed, 1, 2, 3, MAX_GUESTS);
	for (unsigned n = 0; n < scenario.nr_guests; n++) {
		struct member *member = &scenario.guests[n];

		member->role = rand_r(seed) % NR_ROLES;
		member->mib = member->role == PINNED || member->role == LOW
				      ? 8
				      : PICK(seed, 24, 32, 48, 64, 96);
		member->nr_noisy = member->role == EQUAL ? 1 : PICK(seed, 0, 1, 1, 100, 470, 512);
		member->noise_bytes = member->role == EQUAL ? 1024 : PICK(seed, 200, 480, 2048);
	}
	return scenario;
}

/* The model */

/* The frames that one of its compressible pages takes. LZ4 and size classes add up to 128 bytes. */
static double packed_cost(const struct scenario *scenario, const struct member *member, bool most)
{
	return scenario->pool.compress
		       ? (double)(member->noise_bytes + (most ? 128 : 0)) / PAGE_BYTES
		       : 1;
}

static double reserved_mib(const struct member *member)
{
	if (member->role == GUARANTEED)
		return member->mib / 2.0;
	return member->role == PINNED ? member->mib : 0;
}

/* What has to be kept somewhere of a guest, beyond what is reserved for it. */
static double kept_mib(const struct member *member, bool most, bool with_balloons)
{
	if (member->role == CLONE)
		return (double)member->mib / CLONE_WRITES_ONE_IN;
	if (with_balloons && (member->role == HONEST || member->role == SLOW))
		return most ? BALLOON_KEEPS_MIB : BALLOON_USED_MIB;
	return member->mib - reserved_mib(member);
}

/* In MiB. */
struct need {
	double reserved, frames;
	double cheapest; /* the fewest frames that swapping a page could free */
};

/* Of the guests on a node, or of all if that is -1. */
static struct need add_up(const struct scenario *scenario, int node, bool most, bool second_half)
{
	struct need need = { .cheapest = 1 };
	double shared_mib = 0;

	for (unsigned n = 0; n < scenario->nr_guests; n++) {
		const struct member *member = &scenario->guests[n];
		double mib = kept_mib(member, most, second_half), noisy = member->nr_noisy / 512.0;

		if ((node >= 0 && n % 2 != (unsigned)node) ||
		    (!second_half && !has_balloon(member)))
			continue;
		/* A guarantee can keep up to a block more than it says. */
		need.reserved +=
			reserved_mib(member) + (most && member->role == GUARANTEED ? 2 : 0);
		need.frames += most ? mib * noisy : 0;
		if (member->role == EQUAL && scenario->pool.dedup) {
			double new_mib = MAX(mib - shared_mib, 0);

			shared_mib += new_mib;
			mib = new_mib;
		}
		need.frames += mib * ((most ? 0 : noisy) +
				      (1 - noisy) * packed_cost(scenario, member, most));
		if (member->nr_noisy < BLOCK_PAGES)
			need.cheapest = MIN(need.cheapest, packed_cost(scenario, member, false));
	}
	return need;
}

static bool has_role(const struct scenario *scenario, enum role role)
{
	for (unsigned n = 0; n < scenario->nr_guests; n++)
		if (scenario->guests[n].role == role)
			return true;
	return false;
}

static double mib_of(uint64_t size_bytes)
{
	return (double)size_bytes / MIB;
}

/* Reclaim never moves a neighbour to make room, so only swap can be sure to empty the DMA zone. */
static bool fits_on(const struct scenario *scenario, int node, bool second_half)
{
	struct need need = add_up(scenario, node, true, second_half);
	double usable = mib_of(scenario->pool.size_bytes) / (node < 0 ? 1 : 2) - need.reserved -
			UNUSABLE_MIB;
	double swap = mib_of(scenario->pool.swap_bytes), all_mib = 0;

	for (unsigned n = 0; n < scenario->nr_guests; n++)
		all_mib += scenario->guests[n].mib;
	if (usable < 4 || (has_role(scenario, LOW) && (need.reserved > 0 || swap < all_mib)))
		return false;
	return swap >= all_mib ||
	       need.frames - (node < 0 ? swap * need.cheapest : 0) <= usable * 3 / 4;
}

static bool fits(const struct scenario *scenario, bool second_half)
{
	if (scenario->is_bound)
		return fits_on(scenario, 0, second_half) && fits_on(scenario, 1, second_half);
	return fits_on(scenario, -1, second_half);
}

static bool cannot_fit(const struct scenario *scenario)
{
	struct need need = add_up(scenario, -1, false, true);

	return need.reserved + need.frames - mib_of(scenario->pool.swap_bytes) >
	       mib_of(scenario->pool.size_bytes) * 9 / 8;
}

/* It can be launched, its first half fits, and it asks for more than the pool has. */
static bool is_worth_playing(const struct scenario *scenario)
{
	double pool_mib = mib_of(scenario->pool.size_bytes), all_mib = 0;

	for (unsigned n = 0; n < scenario->nr_guests; n++)
		all_mib += scenario->guests[n].mib;
	return all_mib > pool_mib && fits(scenario, false) &&
	       (!has_role(scenario, LOW) || (scenario->pool.dma_bytes && !scenario->is_bound)) &&
	       add_up(scenario, -1, true, true).reserved <
		       pool_mib / scenario->pool.nr_nodes * 2 / 3;
}

/* The work */

static bool writes(const struct member *member, uint64_t page)
{
	return member->role != CLONE || page % CLONE_WRITES_ONE_IN == 0;
}

static void make_page(const struct member *member, void *bytes, uint64_t page)
{
	uint64_t seed = member->role == EQUAL ? 0 : guest_id(member->guest) + 1;

	if (writes(member, page))
		rig_make_page(bytes, seed << 32 | page,
			      page * 127 % BLOCK_PAGES < member->nr_noisy ? PAGE_BYTES
									  : member->noise_bytes);
	else /* as fill() made the snapshot */
		rig_make_page(bytes, (uint64_t)POOL_MAX_GUESTS << 32 | page, PAGE_BYTES);
}

static void work(void *argument)
{
	struct member *member = argument;
	struct guest *guest = member->guest;
	bool only_reads = has_balloon(member) && member->is_second_half;
	uint64_t end = PAGES((only_reads ? BALLOON_USED_MIB : member->mib) * MIB);
	uint64_t expected[PAGE_BYTES / sizeof(uint64_t)];

	for (uint64_t page = 0; !only_reads && page < end && !guest_is_dying(guest); page++)
		if (writes(member, page))
			make_page(member, rig_page(guest, page), page);
	for (uint64_t n = 0; member->is_second_half && n < 2 * end && !guest_is_dying(guest); n++) {
		make_page(member, expected, n % end);
		if (memcmp(expected, rig_page(guest, n % end), PAGE_BYTES) != 0 &&
		    !guest_is_dying(guest))
			member->saw_wrong_page = true;
	}
}

static void make_snapshot(struct member *member)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB);

	member->snapshot = save(filled_guest(pool, member->mib * MIB, POOL_MAX_GUESTS, PAGE_BYTES));
	end_all(pool);
}

static void launch(struct pool *pool, const struct scenario *scenario, struct member *member)
{
	struct guest_config config = rig_guest_config((struct guest_config){
		.nr_pages = PAGES(member->mib * MIB),
		.min_pages = member->role == GUARANTEED ? PAGES(member->mib * MIB) / 2 : 0,
		.populate = member->role == PINNED,
		.pin = member->role == PINNED,
		.snapshot = member->role == CLONE ? &member->snapshot : NULL });

	if (scenario->is_bound)
		config.policy =
			(struct policy){ BUDDY_POLICY_BIND, BIT((member - scenario->guests) % 2) };
	if (member->role == LOW)
		config.highest_zone = BUDDY_ZONE_DMA;
	member->guest = watched_guest_of(pool, config, &member->events);
}

#define for_each_member_of(member, scenario)                                                       \
	for (struct member * (member) = (scenario)->guests;                                        \
	     (member) < (scenario)->guests + (scenario)->nr_guests; (member)++)

static bool all_done(struct scenario *scenario)
{
	for_each_member_of(member, scenario)
		if (member->task.run && !member->task.done)
			return false;
	return true;
}

/* A pause that ends by itself is allowed, since a balloon can be slower than reclaim's hope. */
static void expect_to_finish(struct pool *pool, struct scenario *scenario)
{
	wait_for(all_done(scenario) || pool_counter(pool, COUNT_oom_kill));
	for_each_member_of(member, scenario) {
		assert_string_equal(member->events.why_killed, "");
		thread_join(&member->task.thread);
	}
}

static void play(struct scenario *scenario, bool should_fit)
{
	struct error error;

	for_each_member_of(member, scenario)
		if (member->role == CLONE)
			make_snapshot(member);

	struct pool *pool = rig_pool(scenario->pool);

	rig_expect_success(
		tunable_set(pool, "oom_action", scenario->kills ? "kill" : "pause", &error),
		&error);
	for_each_member_of(member, scenario)
		launch(pool, scenario, member);
	for_each_member_of(member, scenario)
		if (has_balloon(member))
			task_start(&member->task, work, member);
	expect_to_finish(pool, scenario);
	for_each_member_of(member, scenario) {
		member->is_second_half = true;
		member->driver = (struct driver){ .guest = member->guest,
						  .step_pages = member->role == DEAF ? 0 : 256,
						  .step_ms = member->role == SLOW ? 30 : 1 };
		if (has_balloon(member))
			driver_start(&member->driver);
		task_start(&member->task, work, member);
	}
	if (should_fit)
		expect_to_finish(pool, scenario);
	else
		wait_for(pool_counter(pool, COUNT_oom_kill) || pool_counter(pool, COUNT_oom_pause));
	for_each_member_of(member, scenario)
		guest_set_dying(member->guest);
	for_each_member_of(member, scenario) {
		task_finish(&member->task);
		assert_false(member->saw_wrong_page);
		if (has_balloon(member))
			driver_stop(&member->driver);
	}
	end_all(pool);
	for_each_member_of(member, scenario)
		if (member->role == CLONE)
			rig_discard(&member->snapshot);
}

static void describe(struct scenario *scenario, unsigned seed, bool should_fit)
{
	static const char *const roles[] = { "plain", "guaranteed", "pinned", "equal", "clone",
					     "low",   "honest",     "slow",   "deaf" };
	const struct pool_plan *pool = &scenario->pool;

	printf("seed %u %s: pool %.0fM, %u nodes%s, swap %.0fM%s%s%s%s", seed,
	       should_fit ? "fits" : "cannot fit", mib_of(pool->size_bytes), pool->nr_nodes,
	       scenario->is_bound ? " bound" : "", mib_of(pool->swap_bytes),
	       pool->dma_bytes ? ", DMA" : "", pool->compress ? ", store" : "",
	       pool->dedup ? ", dedup" : "", scenario->kills ? ", kills" : "");
	for_each_member_of(member, scenario)
		printf("; %s %uM %u/%zu", roles[member->role], member->mib, member->nr_noisy,
		       member->noise_bytes);
	printf("\n");
}

TEST(work_that_fits_finishes_and_other_work_gets_its_verdict)
{
	unsigned first = rig_setting("LIVENESS_SEED", 1);

	for (unsigned seed = first; seed < first + rig_setting("LIVENESS_CASES", 16); seed++) {
		unsigned random_state = seed * 2654435761u;
		bool should_fit = seed % 4;
		struct scenario scenario;

		do
			scenario = draw(&random_state);
		while (!is_worth_playing(&scenario) ||
		       !(should_fit ? fits(&scenario, true) : cannot_fit(&scenario)));
		describe(&scenario, seed, should_fit);
		alarm(HANG_SECONDS);
		play(&scenario, should_fit);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(work_that_fits_finishes_and_other_work_gets_its_verdict),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
