#include "mm/fault/threads.h"

#include <poll.h>

#include "mm/balloon/policy.h"
#include "mm/core/lifecycle.h"
#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/fault/access.h"
#include "mm/fault/around.h"
#include "mm/fault/fill.h"
#include "mm/reclaim/oom.h"
#include "mm/reclaim/reclaim.h"

#define MAX_SLOW_THREADS 8
#define MAX_PENDING 128
#define SLOW_THREAD_IDLE_MS 1000

struct slow_thread {
	struct thread thread;
	struct guest *guest;
	bool running;
};

struct pending {
	guest_page_t page;
	bool cluster;
};

struct faults {
	struct thread thread;
	int stop_doorbell;

	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct pending pending[MAX_PENDING];
	unsigned first_pending, nr_pending, nr_idle;
	bool stopping;
	struct slow_thread slow[MAX_SLOW_THREADS];
};

static bool would_overtake(struct guest *guest)
{
	return waiters_exist(guest->pool) &&
	       waiters_would_cover(guest->pool, guest_allowed_nodes(guest),
				   placement_highest_zone(guest));
}

void guest_lend_reserve(struct guest *guest, uint64_t nr_frames)
{
	guest->nr_lent = nr_frames;
	waiters_wake_guest(guest);
}

static int borrow(struct fault *fault)
{
	struct fault single = { .guest = fault->guest,
				.page = fault->page,
				.from_reserve = true,
				.window = fault->window,
				.wait = fault->wait,
				.frame = NO_FRAME };
	int ret = fault_fill(&single);
	uint64_t nr_lent = fault->guest->nr_lent;

	while (!atomic_compare_exchange_weak(&fault->guest->nr_lent, &nr_lent,
					     excess(nr_lent, single.nr_filled)))
		;
	return ret;
}

/* Tries what comes easily, and then the reserve. */
static int try_fault(struct fault *fault)
{
	struct guest *guest = fault->guest;
	int ret = fault_fill(fault);

	if (ret == -ENOMEM && balloon_may_use_reserve(guest)) {
		fault->from_reserve = true;
		ret = fault_fill(fault);
		fault->from_reserve = false;
		if (!ret || ret == -ENOMEM)
			balloon_charge_reserve(guest, ret ? 0 : MAX(fault->nr_filled, 1));
		/* Its other faults may have been for these pages. */
		if (!ret)
			waiters_wake_guest(guest);
	}
	if (ret == -ENOMEM && guest->nr_lent)
		ret = borrow(fault);
	reclaim_watch(guest);
	return ret;
}

/* A killed guest must not go on without its page, until it has been halted. */
static void wait_until_dying(struct guest *guest)
{
	struct waiter listener = { .guest = guest };

	waiter_join(guest->pool, &listener);
	while (guest->killed && !guest->dying)
		waiter_sleep(guest->pool, &listener, NEVER);
	waiter_leave(guest->pool, &listener);
}

/* The map does not know of this page of zeros. Only a reset or the guest's end removes it. */
static void end_with_zeros(struct guest *guest, guest_page_t page)
{
	struct block *block = block_lock(guest, page_block_index(page));

	pages_activate(guest, block, &ALL_PAGES);
	mapping_wake_with_zeros(guest->mapping, page);
	block_unlock(block);
}

/* Not inlined, since its buffer would then be resident in every fault thread's stack. */
static __attribute__((noinline)) void serve_slowly(struct guest *guest, struct pending pending)
{
	_Alignas(4096) uint8_t buffer[CLUSTER_PAGES * PAGE_BYTES];
	struct swap_window window = { .data = buffer, .max_pages = CLUSTER_PAGES };
	struct frame_wait wait = { 0 };
	struct fault fault = { .guest = guest,
			       .page = pending.page,
			       .cluster = pending.cluster,
			       .window = &window,
			       .wait = &wait,
			       .frame = NO_FRAME };
	int ret = -ENOMEM;

	while (ret == -ENOMEM && (!guest->killed || fault.frame != NO_FRAME)) {
		fault.may_allocate = frame_wait_has_turn(&wait) || !would_overtake(guest);
		ret = try_fault(&fault);
		/* The host's shortage may pass, and nothing is lost by waiting for that. */
		if (ret == -ENOBUFS)
			ret = -ENOMEM;
		else if (ret == -ENOMEM &&
			 !frame_wait_round(&wait, guest, fault.page, &fault.frame))
			fault.frame = NO_FRAME;
	}
	if (ret && ret != -ENOMEM)
		guest_kill(guest, fault_explain(guest, ret).text);
	frame_wait_end(&wait);
	if (!ret) {
		mapping_wake(guest->mapping, fault.page);
		/* Its other faults may have been for these pages. */
		waiters_wake_guest(guest);
		return;
	}
	wait_until_dying(guest);
	end_with_zeros(guest, fault.page);
}

static void slow_main(void *argument)
{
	struct slow_thread *slow = argument;
	struct faults *faults = slow->guest->faults;

	pthread_mutex_lock(&faults->lock);
	for (;;) {
		uint64_t deadline_ms = now_ms() + SLOW_THREAD_IDLE_MS;

		while (!faults->nr_pending && !faults->stopping &&
		       cond_wait_until(&faults->changed, &faults->lock, deadline_ms))
			;
		faults->nr_idle--;
		if (!faults->nr_pending)
			break;

		struct pending pending = faults->pending[faults->first_pending++ % MAX_PENDING];

		faults->nr_pending--;
		pthread_mutex_unlock(&faults->lock);
		serve_slowly(slow->guest, pending);
		pthread_mutex_lock(&faults->lock);
		faults->nr_idle++;
	}
	slow->running = false;
	pthread_mutex_unlock(&faults->lock);
}

/* Returns whether any runs afterwards. */
static bool add_slow_thread(struct guest *guest)
{
	struct faults *faults = guest->faults;
	struct slow_thread *unused = NULL;
	bool any = false;
	struct error ignored;

	assert_locked(&faults->lock);
	for (struct slow_thread *slow = faults->slow; slow < faults->slow + MAX_SLOW_THREADS;
	     slow++) {
		any |= slow->running;
		if (!slow->running && !unused)
			unused = slow;
	}
	if (!unused)
		return true;
	thread_join(&unused->thread);
	unused->guest = guest;
	unused->running = !thread_start(&unused->thread, THREAD_CONTROL, "slow-fault", slow_main,
					unused, &ignored);
	faults->nr_idle += unused->running;
	return any || unused->running;
}

/* Returns false if nobody can take it: too many are pending, or no thread can be started. */
static bool hand_over(struct guest *guest, struct pending pending)
{
	struct faults *faults = guest->faults;

	pthread_mutex_lock(&faults->lock);
	bool taken = faults->nr_pending < MAX_PENDING &&
		     (faults->nr_idle > faults->nr_pending || add_slow_thread(guest));

	if (taken) {
		faults->pending[(faults->first_pending + faults->nr_pending++) % MAX_PENDING] =
			pending;
		pthread_cond_signal(&faults->changed);
	}
	pthread_mutex_unlock(&faults->lock);
	return taken;
}

static bool serve_quickly(struct guest *guest, struct pending pending, struct around *around)
{
	uint64_t index = page_block_index(pending.page);
	struct fault fault = { .guest = guest,
			       .page = pending.page,
			       .cluster = pending.cluster,
			       .may_allocate = !would_overtake(guest),
			       .frame = NO_FRAME };

	if (guest->killed)
		return false;
	if (fault.may_allocate)
		fault_around(guest, around, index);
	if (try_fault(&fault))
		return false;
	mapping_wake(guest->mapping, pending.page);
	return true;
}

static void fault_main(void *argument)
{
	struct guest *guest = argument;
	struct pollfd fds[] = { { mapping_fault_fd(guest->mapping), POLLIN, 0 },
				{ guest->faults->stop_doorbell, POLLIN, 0 } };
	uint64_t last_block = UINT64_MAX;
	struct around around = { 0 };
	guest_page_t page;

	while (poll(fds, ARRAY_SIZE(fds), -1) < 0 || !fds[1].revents) {
		while (mapping_next_fault(guest->mapping, &page)) {
			/* After a second fault in one block, its neighbours will follow. */
			struct pending pending = { page, page_block_index(page) == last_block };

			last_block = page_block_index(page);
			pool_count(guest->pool, COUNT_pgfault, 1);
			if (!serve_quickly(guest, pending, &around) && !hand_over(guest, pending))
				serve_slowly(guest, pending);
		}
	}
}

int faults_start(struct guest *guest, struct error *error)
{
	guest->faults = zalloc(sizeof(*guest->faults));
	int ret = doorbell_create(&guest->faults->stop_doorbell, error);

	return ret ? ret
		   : thread_start(&guest->faults->thread, THREAD_CONTROL, "fault", fault_main,
				  guest, error);
}

void faults_stop(struct guest *guest)
{
	struct faults *faults = guest->faults;

	assert(guest->dying);
	if (!faults)
		return;
	doorbell_ring(faults->stop_doorbell);
	thread_join(&faults->thread);
	pthread_mutex_lock(&faults->lock);
	faults->stopping = true;
	pthread_cond_broadcast(&faults->changed);
	pthread_mutex_unlock(&faults->lock);
	for (unsigned i = 0; i < MAX_SLOW_THREADS; i++)
		thread_join(&faults->slow[i].thread);
	close_fd(faults->stop_doorbell);
	free(faults);
	guest->faults = NULL;
}
