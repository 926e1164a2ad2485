#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include "vmm/machine/cpuid.h"

/* An Intel host with AMX, as KVM describes it, less the leaves that are passed on as they are. */
static const struct kvm_cpuid_entry2 intel[] = {
	{ .function = 0, .eax = 0x1f, .ebx = 0x756e6547 },
	{ .function = 1, .ebx = 0x05800800 },
	{ .function = 4, .index = 0, .eax = 0xfc004121 },
	{ .function = 4, .index = 3, .eax = 0xfc1fc163 },
	{ .function = 7, .index = 0, .edx = 0x03c00010 },
	{ .function = 0xb },
	{ .function = 0xd, .eax = 0x602e7 },
	{ .function = 0x1d, .eax = 1 },
};

static struct kvm_cpuid_entry2 ask(const struct vm_config *config, unsigned cpu, uint32_t function,
				   uint32_t index)
{
	struct kvm_cpuid2 *supported = cpuid_create();
	struct cpu_topology topology = cpu_topology(config);
	struct kvm_cpuid_entry2 found = { .function = UINT32_MAX };

	supported->nent = ARRAY_SIZE(intel);
	memcpy(supported->entries, intel, sizeof(intel));

	struct kvm_cpuid2 *cpuid = cpuid_for_cpu(supported, &topology, cpu);

	for (unsigned i = 0; i < cpuid->nent; i++)
		if (cpuid->entries[i].function == function && cpuid->entries[i].index == index)
			found = cpuid->entries[i];
	free(cpuid);
	free(supported);
	assert_int_equal(found.function, function);
	return found;
}

static void each_node_is_a_socket_that_shares_its_last_cache(void **state)
{
	const struct vm_config config = { .nr_cpus = 5, .cpu_node = { 1, 0, 1, 0, 1 } };
	struct kvm_cpuid_entry2 cores = ask(&config, 3, 0xb, 1);

	(void)state;
	assert_memory_equal(cpu_topology(&config).apic_id, ((uint8_t[]){ 0, 4, 1, 5, 2 }), 5);
	assert_int_equal(ask(&config, 3, 1, 0).ebx, 0x05040800);
	assert_int_equal(ask(&config, 3, 4, 0).eax, 0x0c000121);
	assert_int_equal(ask(&config, 3, 4, 3).eax, 0x0c00c163);
	assert_int_equal(cores.eax, 2);
	assert_int_equal(cores.ebx, 2);
	assert_int_equal(cores.edx, 5);
	assert_int_equal(ask(&config, 3, 0xb, 2).ecx, 2);
}

static void the_most_uneven_guest_has_distinct_ids_and_no_socket_spans_nodes(void **state)
{
	struct vm_config config = { .nr_cpus = VM_MAX_CPUS };

	(void)state;
	for (unsigned node = 0; node < GUEST_MAX_NODES; node++)
		config.cpu_node[node] = node;

	struct cpu_topology topology = cpu_topology(&config);

	for (unsigned a = 0; a < VM_MAX_CPUS; a++) {
		assert_int_not_equal(topology.apic_id[a], 0xff);
		for (unsigned b = 0; b < a; b++) {
			unsigned differing = topology.apic_id[a] ^ topology.apic_id[b];

			assert_true(differing);
			assert_true(differing >> topology.core_bits ||
				    config.cpu_node[a] == config.cpu_node[b]);
		}
	}
}

static void amx_is_not_announced(void **state)
{
	const struct vm_config config = { .nr_cpus = 1 };

	(void)state;
	assert_int_equal(ask(&config, 0, 7, 0).edx, 0x00800010);
	assert_int_equal(ask(&config, 0, 0xd, 0).eax, 0x2e7);
	assert_int_equal(ask(&config, 0, 0x1d, 0).eax, 0);
}

static void a_host_must_have_every_feature_that_a_guest_has_seen(void **state)
{
	struct kvm_cpuid2 *saved = cpuid_create(), *host = cpuid_create();
	struct error error;

	(void)state;
	saved->nent = host->nent = ARRAY_SIZE(intel);
	memcpy(saved->entries, intel, sizeof(intel));
	memcpy(host->entries, intel, sizeof(intel));
	host->entries[4].edx = 0x00800030; /* one more, and no AMX, which the guest never saw */
	assert_int_equal(cpuid_check_offers(host, saved, &error), 0);
	assert_int_equal(cpuid_check_offers(saved, host, &error), -ENOTSUP);
	assert_non_null(strstr(error.text, "CPUID 0x7.0 EDX, bit 5"));
	host->entries[0].ebx++;
	assert_int_equal(cpuid_check_offers(host, saved, &error), -ENOTSUP);
	assert_non_null(strstr(error.text, "vendor"));
	free(saved);
	free(host);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_node_is_a_socket_that_shares_its_last_cache),
		cmocka_unit_test(the_most_uneven_guest_has_distinct_ids_and_no_socket_spans_nodes),
		cmocka_unit_test(amx_is_not_announced),
		cmocka_unit_test(a_host_must_have_every_feature_that_a_guest_has_seen),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
