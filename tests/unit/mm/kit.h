/*
 * What the packages' tests share. They assert on counts, order and state, never on time, and only
 * the main thread asserts.
 */
#ifndef TESTS_UNIT_MM_KIT_H
#define TESTS_UNIT_MM_KIT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include <unistd.h>

#include "mm/core/pages.h"
#include "tests/unit/mm/host_calls.h"
#include "tests/unit/mm/rig.h"

#define PAGES(size_bytes) ((size_bytes) / PAGE_BYTES)
#define TEST(name) static void name(void **state __attribute__((unused)))

/* For a main thread that is stuck in a fault or on a lock. */
#define HANG_SECONDS 600

/* The arguments are a backing, move or copy, and perhaps a pattern for the tests' names. */
void kit_start(int argc, char **argv);

#define DEADLINE_MS 60000
#define wait_for(condition)                                                                        \
	for (uint64_t end_ms_ = now_ms() + DEADLINE_MS; !(condition); usleep(1000))                \
	_assert_true(now_ms() < end_ms_, "waiting for " #condition, __FILE__, __LINE__)

/* A function that runs in a thread of its own. */
struct task {
	struct thread thread;
	void (*run)(void *argument);
	void *argument;
	_Atomic bool done;
};

void task_start(struct task *task, void (*run)(void *argument), void *argument);
void task_finish(struct task *task);

/* These touch a guest's memory, as a vCPU does. */
void write_pages(struct guest *guest, uint64_t first, uint64_t count, uint8_t byte);
bool pages_contain(struct guest *guest, uint64_t first, uint64_t count, uint8_t byte);

/* Pages from 0 on, as rig_make_page() makes them. Each page of a seed is different. */
void fill(struct guest *guest, uint64_t nr_pages, uint64_t seed, size_t noise_bytes);
void verify(struct guest *guest, uint64_t nr_pages, uint64_t seed, size_t noise_bytes);
struct guest *filled_guest(struct pool *pool, uint64_t size_bytes, uint64_t seed,
			   size_t noise_bytes);
/* As the monitor's `reclaim` does. Returns the pages. */
uint64_t store_all(struct guest *guest);
struct saved_memory save(struct guest *guest);

/* write_pages() in a task, for when it may have to wait. It writes TOUCH_BYTE. */
#define TOUCH_BYTE 0x77

struct toucher {
	struct task task;
	struct guest *guest;
	uint64_t first, count;
};

void touch_start(struct toucher *toucher, struct guest *guest, uint64_t first, uint64_t count);
/* Starts one and finishes it. */
void touch(struct guest *guest, uint64_t first, uint64_t count);

/* What a guest's owner has been told. */
struct events {
	_Atomic unsigned count[GUEST_KILLED + 1];
	char why_killed[512], why_paused[512];
};

/* config is complete, as from rig_guest_config(). */
struct guest *watched_guest_of(struct pool *pool, struct guest_config config,
			       struct events *events);
struct guest *watched_guest(struct pool *pool, uint64_t size_bytes, struct events *events);
/* Every page holds `byte`. */
struct guest *written_guest(struct pool *pool, uint64_t size_bytes, uint8_t byte);
/* A guest that has taken every frame that a fault could get, in a pool without swap. */
struct guest *hog_guest(struct pool *pool);
/* Destroys the guests that are left, and then checks and destroys the pool. */
void end_all(struct pool *pool);

void deactivate_block(struct guest *guest, uint64_t index);
/* As an eviction does. Returns the failure, if a page had to stay. */
int swap_out_block(struct guest *guest, uint64_t index);

void expect_sound(struct pool *pool);
void expect_unsound(struct pool *pool, const char *message);
void expect_text(const char *text, const char *part);

void inflate(struct guest *guest, uint64_t first, uint64_t count);
void deflate(struct guest *guest, uint64_t first, uint64_t count);

/* A balloon driver that calls nearly all its memory free, and surrenders it from the top down. */
struct driver {
	struct guest *guest;
	unsigned step_pages, step_ms; /* how much it surrenders at once, and how often */

	struct task task;
	_Atomic bool stopping;
};

void driver_start(struct driver *driver);
void driver_stop(struct driver *driver);

#endif
