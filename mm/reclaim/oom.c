#include "mm/reclaim/oom.h"

#include "mm/balloon/policy.h"
#include "mm/core/lifecycle.h"
#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/reclaim/state.h"
#include "mm/store/store.h"

/* Reclaim can come back with nothing by chance, as when its victim is touched. */
#define MAX_IDLE_ROUNDS 4
#define IDLE_PAUSE_MS 1
/* The longest that balloons can keep a fault waiting before the pool counts as out of memory. */
#define HOPE_MS 5000
/* Nothing tells us when a disk has room again. */
#define RETRY_MS 250

static int alloc_slowly(struct reclaim_caller *caller, uint64_t page, unsigned flags,
			buddy_pfn_t *pfn)
{
	struct buddy_request request = placement_request(caller->guest, page, 0);

	request.flags |= BUDDY_KERNEL | flags;
	request.caller = caller;
	return pool_alloc(caller->guest->pool, &request, pfn);
}

int frame_alloc_once(struct guest *guest, uint64_t page, buddy_pfn_t *pfn)
{
	return alloc_slowly(&(struct reclaim_caller){ .guest = guest }, page, 0, pfn);
}

/* Returns false if ending a guest would free nothing on these nodes. */
static bool kill_largest_guest(struct pool *pool, buddy_nodes_t nodes)
{
	uint64_t largest = 0, victim_owner = 0;
	bool one_is_ending = false;

	for_each_guest(guest, pool) {
		uint64_t resident = guest_resident_on(guest, nodes) + store_share_of(guest, nodes);

		one_is_ending |= resident && guest->killed;
		if (resident > largest && !guest->config.pin) {
			largest = resident;
			victim_owner = guest_owner(guest, 0);
		}
	}

	struct guest *victim = one_is_ending ? NULL : pool_get_guest(pool, victim_owner);
	struct error message;

	if (!victim)
		return one_is_ending;
	error_set(&message, 0, "out of memory on node %s: ended as the largest guest, with %s",
		  LIST_TEXT(nodes), PAGES_TEXT(largest));
	pool_count(pool, COUNT_oom_kill, guest_kill(victim, message.text));
	guest_put(victim);
	return true;
}

static void pause_guest(struct waiter *waiter)
{
	struct guest *guest = waiter->guest;
	struct error message;

	if (!waiter_pause_guest(guest->pool, waiter))
		return;
	pool_count(guest->pool, COUNT_oom_pause, 1);
	error_set(&message, 0,
		  "out of memory on node %s: paused until there is some; "
		  "end or balloon a guest, or next time add --swap",
		  LIST_TEXT(waiter->nodes & guest->pool->online));
	guest->notify(guest->notify_context, GUEST_PAUSED, message.text);
}

static bool helps_itself(struct guest *guest)
{
	balloon_policy_ask(guest);
	return guest->killed || balloon_may_use_reserve(guest);
}

/* Its turn has brought no frame. Returns how long to sleep. */
static uint64_t after_failure(struct frame_wait *wait, uint64_t nr_freed)
{
	struct waiter *waiter = &wait->waiter;
	struct guest *guest = waiter->guest;
	struct pool *pool = guest->pool;

	wait->idle_rounds = nr_freed ? 0 : wait->idle_rounds + 1;
	if (nr_freed || guest->killed || balloon_may_use_reserve(guest))
		return 0;
	if (wait->idle_rounds < MAX_IDLE_ROUNDS || pressure_spare_for(guest) ||
	    (now_ms() < wait->turn_ms + HOPE_MS && reclaim_has_hope(pool, waiter->nodes, guest)))
		return IDLE_PAUSE_MS;
	if (helps_itself(guest))
		return 0;
	if (pool->tunables.oom_action != OOM_KILL || !kill_largest_guest(pool, waiter->nodes)) {
		waiter_give_up_hope(pool, waiter);
		pause_guest(waiter);
	}
	return RETRY_MS;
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

bool frame_wait_round(struct frame_wait *wait, struct guest *guest, uint64_t page, buddy_pfn_t *pfn)
{
	struct reclaim_caller caller = { .guest = guest };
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
		wait->turn_ms = wait->turn_ms ? wait->turn_ms : now_ms();
		if (!alloc_slowly(&caller, page, BUDDY_NORETRY, pfn))
			return true;
		deadline_ms = now_ms() + after_failure(wait, caller.nr_freed);
	} else if (place == WAITER_BEHIND_HOPELESS) {
		if (helps_itself(guest))
			return false;
		pause_guest(waiter);
	}
	waiter_sleep(pool, waiter, deadline_ms);
	return false;
}
