#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include "vmm/boot/cmdline.h"

#define OURS "buddyvm.dtb=0x10"

static void our_words_go_where_linux_takes_them_for_its_own(void **state)
{
	static const char *const cases[][2] = {
		{ "", OURS },
		{ "a", "a " OURS },
		{ "-- b", OURS " -- b" },
		{ "a\n-- b", "a\n " OURS " -- b" },
		{ "a\t--\r\nb", "a\t " OURS " --\r\nb" },
		{ "a \"--\" b", "a " OURS " \"--\" b" },
		{ "a=\"x -- y\" b", "a=\"x -- y\" b " OURS },
		{ "a=\"x -- y", "a=\"x -- y\" " OURS },
		{ "a-- --b --=c", "a-- --b --=c " OURS },
		{ "a -- b -- \"c", "a " OURS " -- b -- \"c" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		char *cmdline = cmdline_compose(cases[i][0], 0, 0x10);

		assert_string_equal(cmdline, cases[i][1]);
		free(cmdline);
	}
}

static void only_the_kernels_own_words_are_harmful(void **state)
{
	(void)state;
	assert_string_equal(cmdline_find_harmful("ro\nnoapic"), "noapic");
	assert_string_equal(cmdline_find_harmful("acpi=\"off\" ro"), "acpi=off");
	assert_null(cmdline_find_harmful("noapictimer a=\"b noapic\" -- acpi=off"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(our_words_go_where_linux_takes_them_for_its_own),
		cmocka_unit_test(only_the_kernels_own_words_are_harmful),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
