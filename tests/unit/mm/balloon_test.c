/* The balloon's state, with the test as its driver. */
#include "tests/unit/mm/fixture.h"

static void a_driver_that_does_not_tell_first_keeps_what_it_writes(void **state)
{
	struct pool *pool = make_pool(64 * MIB, 0);
	struct guest *guest = make_guest(pool, 8 * MIB);
	const uint32_t pfn = 5;
	volatile uint8_t *byte = guest->base + pfn * PAGE_BYTES;

	(void)state;
	balloon_attach(guest, false, false);
	memset(guest->base, 1, BLOCK_BYTES);
	balloon_inflate(guest, &pfn, 1);
	*byte = 42;
	balloon_settle(guest);
	balloon_deflate(guest, &pfn, 1);
	assert_int_equal(*byte, 42);
	guest_destroy(guest);
	end_pool(pool);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_driver_that_does_not_tell_first_keeps_what_it_writes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
