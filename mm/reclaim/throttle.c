#include "mm/reclaim/throttle.h"

#include "mm/reclaim/state.h"

#define BUDGET_US (THROTTLE_BUDGET_MS * UINT64_C(1000))
#define REFILL_US_PER_MS 50
#define REFILL_US_PER_FRAME 16

/* Returns the ms that are left. */
static uint64_t settle(struct pool *pool, uint64_t waited_ms)
{
	struct throttle *throttle = &pool->reclaim->throttle;

	pthread_mutex_lock(&throttle->lock);
	uint64_t now = now_ms();
	/* What only repays the reserve has gained the pool nothing. */
	uint64_t delivered = MAX(excess(pool->counters[COUNT_balloon_returned],
					pool->counters[COUNT_pgfault_reserve]) +
					 pool->counters[COUNT_snapshot_drop],
				 throttle->nr_delivered);
	uint64_t earned_us = (now - throttle->refilled_ms) * REFILL_US_PER_MS +
			     (delivered - throttle->nr_delivered) * REFILL_US_PER_FRAME;

	throttle->refilled_ms = now;
	throttle->nr_delivered = delivered;
	throttle->spent_us =
		MIN(excess(throttle->spent_us + 1000 * waited_ms, earned_us), BUDGET_US);
	throttle->exhausted = throttle->spent_us > (throttle->exhausted ? 0.5 : 0.9) * BUDGET_US;
	uint64_t left_ms = throttle->exhausted ? 0 : (BUDGET_US - throttle->spent_us) / 1000;

	pthread_mutex_unlock(&throttle->lock);
	return left_ms;
}

uint64_t throttle_left_ms(struct pool *pool)
{
	return settle(pool, 0);
}

void throttle_charge(struct pool *pool, uint64_t waited_ms)
{
	settle(pool, waited_ms);
}
