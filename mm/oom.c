#include "mm/oom.h"

#include "mm/block.h"
#include "mm/reclaim.h"
#include "mm/steer.h"

static void pause_guest(struct guest *guest, buddy_nodes_t nodes)
{
	struct error message;

	if (atomic_exchange(&guest->starved, true))
		return;
	pool_count(guest->pool, COUNT_oom_pause, 1);
	error_set(&message, 0,
		  "out of memory on node %s: paused until there is some; "
		  "end or balloon a guest, or next time add --swap",
		  LIST_TEXT(nodes));
	guest->notify(guest->notify_context, GUEST_STARVED, message.text);
}

/* Returns false if ending a guest would free nothing on these nodes. */
static bool end_largest_guest(struct pool *pool, buddy_nodes_t nodes)
{
	uint64_t largest = 0, victim_owner = 0;
	bool one_is_ending = false;

	for_each_guest(guest, pool) {
		uint64_t resident = guest_resident_on(guest, nodes);

		one_is_ending |= resident && guest->ending;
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
	pool_count(pool, COUNT_oom_kill, guest_lose(victim, message.text));
	guest_put(victim);
	return true;
}

int oom_handle(void *context, const struct buddy_shortage *shortage)
{
	struct guest *guest = shortage->request->caller;
	struct pool *pool = context;

	/* The fault thread waits and asks again, so the allocation itself can always fail. */
	if (!guest || guest->ending || reclaim_spare_for(guest) || reclaim_may_use_reserve(guest))
		return -ENOMEM;
	if (steer_ask_own_balloon(guest) && reclaim_may_use_reserve(guest))
		return -ENOMEM;
	if (pool->oom_action != OOM_KILL || !end_largest_guest(pool, shortage->nodes))
		pause_guest(guest, shortage->nodes & pool->online);
	return -ENOMEM;
}

void oom_fed(struct guest *guest)
{
	if (guest->starved && atomic_exchange(&guest->starved, false))
		guest->notify(guest->notify_context, GUEST_FED, "memory is available again");
}
