#include "mm/reclaim/oom.h"

#include <unistd.h>

#include "mm/balloon/policy.h"
#include "mm/core/lifecycle.h"
#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/reclaim/charge.h"
#include "mm/reclaim/evict.h"
#include "mm/reclaim/reclaim.h"
#include "mm/reclaim/state.h"

/* The longest that balloons and busy blocks can put off the verdict while nothing is freed. */
#define HOPE_MS 5000
#define HOPEFUL_RETRY_MS 20
/* Nothing tells a paused guest when a disk has room again, or a neighbour's pages compress. */
#define PAUSED_RETRY_MS 250
#define PAUSED_MS_PER_MS_OF_PASS 200 /* of CPU time */

static int alloc_slowly(struct reclaim_caller *caller, guest_page_t page, buddy_pfn_t *pfn)
{
	struct buddy_request request = placement_request(caller->guest, page, 0);

	request.flags |= BUDDY_KERNEL | BUDDY_NORETRY;
	request.caller = caller;
	return pool_alloc(caller->guest->pool, &request, pfn);
}

/* After a pass that freed nothing. `is_stale`: frames or slots have been freed since it began. */
static bool is_worth_retrying(const struct reclaim_caller *caller, uint64_t *verdict_ms,
			      bool is_stale)
{
	struct guest *guest = caller->guest;

	if (!*verdict_ms) {
		*verdict_ms = now_ms() + HOPE_MS;
		balloon_policy_ask_all(guest->pool);
	}
	return now_ms() < *verdict_ms &&
	       (!caller->found_nothing || is_stale ||
		reclaim_has_hope(guest->pool, guest_allowed_nodes(guest), guest));
}

int frame_alloc_once(struct guest *guest, guest_page_t page, buddy_pfn_t *pfn)
{
	for (uint64_t verdict_ms = 0; !guest->killed;) {
		struct reclaim_caller caller = { .guest = guest };

		if (!alloc_slowly(&caller, page, pfn))
			return 0;
		if (caller.nr_freed)
			verdict_ms = 0;
		else if (is_worth_retrying(&caller, &verdict_ms, pressure_spare_for(guest)))
			usleep(HOPEFUL_RETRY_MS * 1000);
		else
			break;
	}
	return -ENOMEM;
}

/* Returns false if no guest may be ended that would free anything there. */
static bool kill_largest_guest(struct pool *pool, const struct waiter *waiter)
{
	struct charges charges;
	struct error message;

	pthread_mutex_lock(&pool->reclaim->kill_lock);
	charges_gather(pool, waiter->nodes, waiter->highest_zone, &charges);
	/* That has taken a while, in which a guest may have left. */
	bool is_settled = charges.one_is_ending || pressure_spare_for(waiter->guest);

	if (charges.victim && !is_settled) {
		error_set(&message, 0,
			  "out of memory on node %s: ended as the largest guest, with %s",
			  LIST_TEXT(waiter->nodes & pool->online),
			  PAGES_TEXT(charges.victim_pages));
		charges_explain(pool, &charges, &message);
		pool_count(pool, COUNT_oom_kill, guest_kill(charges.victim, message.text));
	}
	is_settled |= !!charges.victim;
	charges_release(&charges);
	pthread_mutex_unlock(&pool->reclaim->kill_lock);
	return is_settled;
}

static void give_up_hope(struct pool *pool, struct waiter *waiter)
{
	struct charges charges;
	struct error message;

	charges_gather(pool, waiter->nodes, waiter->highest_zone, &charges);
	error_set(&message, 0, "out of memory on node %s: paused until there is some",
		  LIST_TEXT(waiter->nodes & pool->online));
	charges_explain(pool, &charges, &message);
	charges_release(&charges);
	waiter_give_up_hope(pool, waiter, &message);
}

static void pause_guest(struct waiter *waiter)
{
	struct guest *guest = waiter->guest;

	if (!waiter_pause_guest(guest->pool, waiter))
		return;
	pool_count(guest->pool, COUNT_oom_pause, 1);
	guest->notify(guest->notify_context, GUEST_PAUSED, waiter->why.text);
}

static bool helps_itself(struct guest *guest)
{
	balloon_policy_ask(guest, UINT64_MAX);
	return guest->killed || balloon_may_use_reserve(guest);
}

/* Its turn has brought no frame. Returns how long to sleep. */
static uint64_t after_failure(struct frame_wait *wait, const struct reclaim_caller *caller,
			      uint64_t start_cpu_us)
{
	struct waiter *waiter = &wait->waiter;
	struct guest *guest = waiter->guest;
	struct pool *pool = guest->pool;

	if (caller->nr_freed)
		wait->verdict_ms = wait->next_pass_ms = 0;
	if (caller->nr_freed || guest->killed || balloon_may_use_reserve(guest))
		return 0;
	if (pressure_spare_for(guest) ||
	    is_worth_retrying(caller, &wait->verdict_ms, waiter_was_woken(pool, waiter)))
		return HOPEFUL_RETRY_MS;
	pressure_note_severe(pool, waiter->nodes);
	if (helps_itself(guest))
		return 0;
	if (caller->skips_eviction)
		return PAUSED_RETRY_MS;
	if (pool->tunables.oom_action == OOM_KILL && kill_largest_guest(pool, waiter)) {
		wait->verdict_ms = 0;
		return PAUSED_RETRY_MS;
	}
	/* The first pass has compressed what there was to compress, so its time says nothing. */
	if (waiter->hopeless)
		wait->next_pass_ms = now_ms() + (thread_cpu_us() - start_cpu_us) *
							PAUSED_MS_PER_MS_OF_PASS / 1000;
	else
		give_up_hope(pool, waiter);
	wait->verdict_ms = now_ms();
	pause_guest(waiter);
	return PAUSED_RETRY_MS;
}

void frame_wait_end(struct frame_wait *wait)
{
	if (wait->waiter.guest)
		waiter_leave(wait->waiter.guest->pool, &wait->waiter);
	*wait = (struct frame_wait){ 0 };
}

bool frame_wait_has_turn(struct frame_wait *wait)
{
	struct guest *guest = wait->waiter.guest;

	return guest && waiter_place(guest->pool, &wait->waiter) == WAITER_HAS_TURN;
}

bool frame_wait_round(struct frame_wait *wait, struct guest *guest, guest_page_t page,
		      buddy_pfn_t *pfn)
{
	struct reclaim_caller caller = { .guest = guest,
					 .wants_working_set = wait->wants_working_set,
					 .skips_eviction = now_ms() < wait->next_pass_ms };
	buddy_nodes_t nodes = guest_allowed_nodes(guest);
	struct waiter *waiter = &wait->waiter;
	struct pool *pool = guest->pool;
	uint64_t deadline_ms = NEVER;

	/* At first, and when its policy has changed. The caller then looks at everything again. */
	if (waiter->nodes != nodes) {
		frame_wait_end(wait);
		*waiter = (struct waiter){ .guest = guest,
					   .nodes = nodes,
					   .highest_zone = placement_highest_zone(guest) };
		waiter_join(pool, waiter);
		return false;
	}

	enum waiter_place place = waiter_place(pool, waiter);

	if (place == WAITER_HAS_TURN) {
		uint64_t start_cpu_us = thread_cpu_us();

		if (!alloc_slowly(&caller, page, pfn))
			return true;
		deadline_ms = now_ms() + after_failure(wait, &caller, start_cpu_us);
	} else if (place == WAITER_BEHIND_HOPELESS) {
		if (helps_itself(guest))
			return false;
		pause_guest(waiter);
	}
	waiter_sleep(pool, waiter, deadline_ms);
	return false;
}
