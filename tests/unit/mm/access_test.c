/* Reading and writing a guest's memory from outside it. */
#include "mm/block.h"
#include "tests/unit/mm/fixture.h"

static void a_guest_whose_block_cannot_be_mapped_again_is_ended_and_nothing_hangs(void **state)
{
	struct pool *pool = make_pool(64 * MIB, 0);
	struct guest *guest = make_guest(pool, 8 * MIB);
	struct error error;
	uint8_t byte = 0;

	(void)state;
	memset(guest->base, 1, BLOCK_BYTES);
	assert_int_equal(block_park(guest, block_lock(guest, 0)), 0);
	block_unlock(&guest->blocks[0]);
	host_fail(HOST_MOVE, ALWAYS);
	host_fail(HOST_COPY, ALWAYS);
	assert_int_equal(guest_read(guest, 0, &byte, 1, &error), -EIO);
	host_fail_none();
	assert_true(guest->ending);
	assert_int_equal(guest_read(guest, 0, &byte, 1, &error), -EIO);
	assert_int_equal(guest_write(guest, 0, &byte, 1, &error), -EIO);
	guest_destroy(guest);
	assert_int_equal(pool->nr_resident, 0);
	end_pool(pool);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(
			a_guest_whose_block_cannot_be_mapped_again_is_ended_and_nothing_hangs),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
