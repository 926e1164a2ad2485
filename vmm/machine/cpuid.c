#include "vmm/machine/cpuid.h"

#include <cpuid.h>

#define LEAF_FEATURES 0x1
#define LEAF_CACHES 0x4
#define LEAF_MORE_FEATURES 0x7
#define LEAF_TOPOLOGY 0xb
#define LEAF_XSAVE 0xd
#define LEAF_TILES 0x1d
#define LEAF_TILE_MULTIPLY 0x1e
#define LEAF_TOPOLOGY_V2 0x1f
#define LEAF_KVM_FEATURES 0x40000001
#define LEAF_AMD_FEATURES 0x80000001
#define LEAF_POWER 0x80000007
#define LEAF_SIZES 0x80000008
#define LEAF_AMD_CACHES 0x8000001d
#define LEAF_AMD_MORE_FEATURES 0x80000021

#define ECX_VMX BIT(5)
#define ECX_TSC_DEADLINE BIT(24)
#define ECX_HYPERVISOR BIT(31)
#define EDX_MANY_THREADS BIT(28)
#define ECX_7_0_SHADOW_STACK BIT(7)
#define EDX_7_0_AMX (BIT(22) | BIT(24) | BIT(25))
#define EAX_7_1_AMX BIT(21)
#define EDX_7_1_AMX BIT(8)
#define XSAVE_AMX (BIT(17) | BIT(18))
#define AMD_ECX_MANY_CORES BIT(1)
#define AMD_ECX_SVM BIT(2)
#define AMD_ECX_TOPOLOGY BIT(22)
#define AMD_CORE_BITS_SHIFT 12
#define CACHE_LEVEL(eax) ((eax) >> 5 & 7)
#define CACHE_SHARING_SHIFT 14
#define CACHE_CORES_SHIFT 26

#define DEFAULT_ADDRESS_BITS 36
#define BROADCAST_APIC_ID 0xff
/* Threads, cores, and the one that ends the list. */
#define TOPOLOGY_LEVELS 3

/* Returns whether the IDs fit. CPU 0 gets ID 0, which is the one that KVM starts. */
static bool assign_ids(const struct vm_config *config, struct cpu_topology *topology)
{
	unsigned next_id[GUEST_MAX_NODES] = { 0 }, socket_size = BIT(topology->core_bits);
	unsigned nr_sockets = 0;

	for (unsigned cpu = 0; cpu < config->nr_cpus; cpu++) {
		unsigned *id = &next_id[config->cpu_node[cpu]];

		if (*id % socket_size == 0)
			*id = nr_sockets++ * socket_size;
		if (*id >= BROADCAST_APIC_ID)
			return false;
		topology->apic_id[cpu] = (*id)++;
	}
	return true;
}

struct cpu_topology cpu_topology(const struct vm_config *config)
{
	unsigned on_node[GUEST_MAX_NODES] = { 0 };
	struct cpu_topology topology = { 0 };

	for (unsigned cpu = 0; cpu < config->nr_cpus; cpu++)
		if (++on_node[config->cpu_node[cpu]] > BIT(topology.core_bits))
			topology.core_bits++;
	/* Only many nodes beside a very large one do not fit. That one gets several sockets. */
	while (!assign_ids(config, &topology) && topology.core_bits)
		topology.core_bits--;
	for (unsigned cpu = 0; cpu < config->nr_cpus; cpu++)
		for (unsigned other = 0; other < config->nr_cpus; other++)
			topology.nr_siblings[cpu] +=
				!((topology.apic_id[cpu] ^ topology.apic_id[other]) >>
				  topology.core_bits);
	return topology;
}

/*
 * A guest that ran guests of its own could pin pages, so it may not. AMX would need a permission
 * that costs every vCPU 8 KiB, and without which KVM announces the instructions but not their
 * state. A snapshot has no shadow stack pointer.
 */
static void hide_features(struct kvm_cpuid_entry2 *leaf)
{
	switch (leaf->function) {
	case LEAF_FEATURES:
		leaf->ecx = (leaf->ecx & ~ECX_VMX) | ECX_HYPERVISOR;
		break;
	case LEAF_MORE_FEATURES:
		if (leaf->index == 0) {
			leaf->ecx &= ~ECX_7_0_SHADOW_STACK;
			leaf->edx &= ~EDX_7_0_AMX;
		}
		if (leaf->index == 1) {
			leaf->eax &= ~EAX_7_1_AMX;
			leaf->edx &= ~EDX_7_1_AMX;
		}
		break;
	case LEAF_XSAVE:
		if (leaf->index == 0)
			leaf->eax &= ~XSAVE_AMX;
		break;
	case LEAF_TILES:
	case LEAF_TILE_MULTIPLY:
		leaf->eax = leaf->ebx = leaf->ecx = leaf->edx = 0;
		break;
	case LEAF_AMD_FEATURES:
		leaf->ecx &= ~(AMD_ECX_SVM | AMD_ECX_TOPOLOGY);
		break;
	}
}

static uint32_t with_bit(uint32_t word, uint32_t bit, bool value)
{
	return value ? word | bit : word & ~bit;
}

/* A socket's cores share its last cache, and nothing else. */
static void describe_socket(struct kvm_cpuid_entry2 *leaf, const struct cpu_topology *topology,
			    unsigned cpu, bool is_amd)
{
	uint32_t nr_ids = BIT(topology->core_bits), level = CACHE_LEVEL(leaf->eax);

	switch (leaf->function) {
	case LEAF_FEATURES:
		leaf->ebx = (uint32_t)topology->apic_id[cpu] << 24 | nr_ids << 16 |
			    (leaf->ebx & 0xffff);
		leaf->edx = with_bit(leaf->edx, EDX_MANY_THREADS, nr_ids > 1);
		break;
	case LEAF_CACHES:
	case LEAF_AMD_CACHES:
		leaf->eax &= BIT(CACHE_SHARING_SHIFT) - 1;
		if (level >= 3)
			leaf->eax |= (nr_ids - 1) << CACHE_SHARING_SHIFT;
		if (level && leaf->function == LEAF_CACHES)
			leaf->eax |= (nr_ids - 1) << CACHE_CORES_SHIFT;
		break;
	case LEAF_AMD_FEATURES:
		leaf->ecx = with_bit(leaf->ecx, AMD_ECX_MANY_CORES, is_amd && nr_ids > 1);
		break;
	case LEAF_SIZES:
		leaf->ecx = is_amd ? topology->core_bits << AMD_CORE_BITS_SHIFT |
					     (topology->nr_siblings[cpu] - 1)
				   : 0;
		break;
	}
}

static void add_levels(struct kvm_cpuid2 *cpuid, uint32_t function,
		       const struct cpu_topology *topology, unsigned cpu)
{
	const struct {
		uint32_t shift, count, type;
	} levels[TOPOLOGY_LEVELS] = {
		{ 0, 1, 1 },
		{ topology->core_bits, topology->nr_siblings[cpu], 2 },
	};

	for (uint32_t i = 0; i < TOPOLOGY_LEVELS; i++)
		cpuid->entries[cpuid->nent++] = (struct kvm_cpuid_entry2){
			.function = function,
			.index = i,
			.flags = KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
			.eax = levels[i].shift,
			.ebx = levels[i].count,
			.ecx = levels[i].type << 8 | i,
			.edx = topology->apic_id[cpu],
		};
}

struct kvm_cpuid2 *cpuid_create(void)
{
	/* With room for the levels that replace the host's, in two leaves. */
	return zalloc(sizeof(struct kvm_cpuid2) +
		      (CPUID_MAX_LEAVES + 2 * TOPOLOGY_LEVELS) * sizeof(struct kvm_cpuid_entry2));
}

struct kvm_cpuid2 *cpuid_for_cpu(const struct kvm_cpuid2 *supported,
				 const struct cpu_topology *topology, unsigned cpu)
{
	struct kvm_cpuid2 *cpuid = cpuid_create();
	/* The vendor's name starts in EBX of the first leaf: AuthenticAMD or HygonGenuine. */
	bool is_amd = !memcmp(&supported->entries[0].ebx, "Auth", 4) ||
		      !memcmp(&supported->entries[0].ebx, "Hygo", 4);

	for (unsigned i = 0; i < supported->nent; i++) {
		struct kvm_cpuid_entry2 leaf = supported->entries[i];

		if (leaf.function != LEAF_TOPOLOGY && leaf.function != LEAF_TOPOLOGY_V2) {
			hide_features(&leaf);
			describe_socket(&leaf, topology, cpu, is_amd);
			cpuid->entries[cpuid->nent++] = leaf;
		} else if (!leaf.index) {
			add_levels(cpuid, leaf.function, topology, cpu);
		}
	}
	return cpuid;
}

void cpuid_add_tsc_deadline(struct kvm_cpuid2 *supported)
{
	for (unsigned i = 0; i < supported->nent; i++)
		if (supported->entries[i].function == LEAF_FEATURES)
			supported->entries[i].ecx |= ECX_TSC_DEADLINE;
}

/* As a guest sees it; all zero if there is none. */
static struct kvm_cpuid_entry2 find_leaf(const struct kvm_cpuid2 *cpuid, uint32_t function,
					 uint32_t index)
{
	for (unsigned i = 0; i < cpuid->nent; i++) {
		struct kvm_cpuid_entry2 leaf = cpuid->entries[i];

		if (leaf.function == function && leaf.index == index) {
			hide_features(&leaf);
			return leaf;
		}
	}
	return (struct kvm_cpuid_entry2){ 0 };
}

static uint32_t register_of(struct kvm_cpuid_entry2 leaf, char name)
{
	return (uint32_t[]){ leaf.eax, leaf.ebx, leaf.ecx, leaf.edx }[name - 'A'];
}

int cpuid_check_offers(const struct kvm_cpuid2 *supported, const struct kvm_cpuid2 *other,
		       struct error *error)
{
	/* The registers that are sets of features. */
	static const struct {
		uint32_t function, index;
		const char *names;
	} sets[] = {
		{ LEAF_FEATURES, 0, "CD" },
		{ LEAF_MORE_FEATURES, 0, "BCD" },
		{ LEAF_MORE_FEATURES, 1, "ABCD" },
		{ LEAF_MORE_FEATURES, 2, "D" },
		{ LEAF_XSAVE, 0, "AD" },
		{ LEAF_XSAVE, 1, "ACD" },
		{ LEAF_KVM_FEATURES, 0, "A" },
		{ LEAF_AMD_FEATURES, 0, "CD" },
		{ LEAF_POWER, 0, "D" },
		{ LEAF_SIZES, 0, "B" },
		{ LEAF_AMD_MORE_FEATURES, 0, "A" },
	};

	if (find_leaf(supported, 0, 0).ebx != find_leaf(other, 0, 0).ebx)
		return fail(error, ENOTSUP, "this host's is of another vendor");
	for (size_t i = 0; i < ARRAY_SIZE(sets); i++) {
		uint32_t function = sets[i].function, index = sets[i].index;

		for (const char *name = sets[i].names; *name; name++) {
			uint32_t lacking =
				register_of(find_leaf(other, function, index), *name) &
				~register_of(find_leaf(supported, function, index), *name);

			if (lacking)
				return fail(error, ENOTSUP,
					    "this host's lacks CPUID %#x.%u E%cX, bit %s", function,
					    index, *name, LIST_TEXT(lacking));
		}
	}
	return 0;
}

unsigned cpuid_address_bits(const struct kvm_cpuid2 *supported)
{
	for (unsigned i = 0; i < supported->nent; i++)
		if (supported->entries[i].function == LEAF_SIZES)
			return supported->entries[i].eax & 0xff;
	return DEFAULT_ADDRESS_BITS;
}

bool cpuid_host_virtualises(void)
{
	unsigned eax, ebx, ecx, edx;

	return (__get_cpuid(LEAF_FEATURES, &eax, &ebx, &ecx, &edx) && (ecx & ECX_VMX)) ||
	       (__get_cpuid(LEAF_AMD_FEATURES, &eax, &ebx, &ecx, &edx) && (ecx & AMD_ECX_SVM));
}
