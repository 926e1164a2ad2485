/* No guest sees another's bytes. */
#include "mm/block.h"
#include "mm/check.h"
#include "mm/evict.h"
#include "tests/unit/mm/fixture.h"

#define SECRET 0x5a

static void a_block_that_swap_took_half_of_is_cleared_for_the_next_guest(void **state)
{
	struct pool *pool = make_pool(64 * MIB, MIB);
	struct guest *first = make_guest(pool, BLOCK_BYTES + PAGE_BYTES);
	struct guest *second = make_guest(pool, 56 * MIB);

	(void)state;
	memset(first->base, SECRET, BLOCK_BYTES + PAGE_BYTES);
	while (!first->blocks[0].nr_swapped)
		evict(pool, 1, BUDDY_ZONE_MOVABLE);
	assert_int_equal(*(volatile uint8_t *)first->base, SECRET);
	guest_destroy(first);
	assert_int_equal(count_nonzero_pages(second), 0);
	guest_destroy(second);
	end_pool(pool);
}

static void a_block_that_the_host_would_not_map_afresh_is_cleared_later(void **state)
{
	struct arena *arena;
	struct error error;

	(void)state;
	assert_int_equal(arena_create(BLOCK_PAGES, false, &arena, &error), 0);
	assert_int_equal(arena_prepare(arena, 0, 8, ARENA_ANY), 0);
	memset(arena_address(arena, 0), SECRET, 8 * PAGE_BYTES);
	arena_retire(arena, 0, 8);
	host_fail(HOST_MAP, ALWAYS);
	assert_int_equal(arena_prepare(arena, 0, BLOCK_PAGES, ARENA_ZEROED), -ENOMEM);
	host_fail_none();
	assert_int_equal(arena_prepare(arena, 0, BLOCK_PAGES, ARENA_ZEROED), 0);
	assert_true(all_bytes_are(arena_address(arena, 0), BLOCK_BYTES, 0));
	arena_destroy(arena);
}

static void check_finds_a_page_that_the_arena_takes_for_absent(void **state)
{
	struct pool *pool = make_pool(64 * MIB, 0);
	struct error error;

	(void)state;
	*arena_address(pool->arena, BLOCK_PAGES) = SECRET;
	assert_int_equal(check_pool(pool, &error), -EUCLEAN);
	assert_non_null(strstr(error.text, "free frame 0x200"));
	pool_destroy(pool);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_block_that_swap_took_half_of_is_cleared_for_the_next_guest),
		cmocka_unit_test(a_block_that_the_host_would_not_map_afresh_is_cleared_later),
		cmocka_unit_test(check_finds_a_page_that_the_arena_takes_for_absent),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
