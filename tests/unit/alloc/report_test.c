#include "mm/inspect/report.h"

#include "tests/unit/alloc/fixture.h"

/* Prints a report as a client would: from its JSON after a round trip through text. */
static const char *render(json_t *report, void (*print)(FILE *out, json_t *report))
{
	static char text[16384];
	char *wire = json_dumps(report, 0);
	json_t *received = json_loads(wire, 0, NULL);
	FILE *out = fmemopen(text, sizeof(text), "w");

	assert_non_null(received);
	print(out, received);
	fclose(out);
	json_decref(received);
	json_decref(report);
	free(wire);
	return text;
}

#define RENDER(fixture, name) render(report_##name((fixture)->buddy), report_print_##name)

static void assert_contains(const char *text, const char *part)
{
	if (!strstr(text, part))
		fail_msg("expected\n%s\nin\n%s", part, text);
}

/* Free blocks by order: 1 0 0 1 2 1 1 0 1 1 3. */
static struct fixture *pc_dma_zone(void)
{
	return FIXTURE(.memory = { { 1, 2, 0 }, { 8, 32, 0 }, { 48, 160, 0 }, { 256, 4096, 0 } },
		       .config.dma_end = 4096);
}

TEST(buddyinfo_and_mem_count_free_blocks)
{
	struct fixture *fixture = pc_dma_zone();

	assert_string_equal(
		RENDER(fixture, buddyinfo),
		"Node 0, zone      DMA      1      0      0      1      2      1      1 "
		"     0      1      1      3 \n");
	assert_string_equal(RENDER(fixture, mem),
			    "Node 0 DMA: 1*4kB 0*8kB 0*16kB 1*32kB 2*64kB 1*128kB 1*256kB 0*512kB "
			    "1*1024kB 1*2048kB 3*4096kB = 15908kB\n");
	fixture_finish(fixture);
}

TEST(pagetypeinfo_has_a_section_for_each_node)
{
	struct fixture *fixture = fixture_nodes(2, 4096);
	const char *text;

	ALLOC(fixture, .order = 9, .node = 1);
	text = RENDER(fixture, pagetypeinfo);
	assert_contains(text,
			"Page block order: 9\nPages per block:  512\n\n"
			"Free pages count per migrate type at order       0      1      2      3 "
			"     4      5      6      7      8      9     10 \n"
			"Node    1, zone   Normal, type    Unmovable      0      0      0      0 "
			"     0      0      0      0      0      1      0 \n");
	assert_contains(text, "\n\nNumber of blocks type     Unmovable      Movable  Reclaimable "
			      "  HighAtomic          CMA      Isolate \n"
			      "Node 1, zone   Normal            2            6            0 "
			      "           0            0            0 \n");
	fixture_finish(fixture);
}

TEST(zoneinfo_shows_marks_counts_and_caches)
{
	struct fixture *fixture = fixture_nodes(1, 16384);
	const char *text;

	ALLOC(fixture, .flags = BUDDY_WRITE);
	text = RENDER(fixture, zoneinfo);
	assert_contains(text, "Node 0, zone    DMA32\n  pages free     0\n");
	assert_contains(text, "Node 0, zone   Normal\n"
			      "  per-node stats\n"
			      "      nr_dirty     1\n"
			      "  pages free     16381\n"
			      "        boost    0\n"
			      "        min      256\n"
			      "        low      320\n"
			      "        high     384\n"
			      "        spanned  16384\n"
			      "        present  16384\n"
			      "        managed  16384\n"
			      "        cma      0\n"
			      "        protection: (0, 0, 0, 0, 0)\n"
			      "      nr_free_pages 16381\n"
			      "      nr_zone_write_pending 1\n"
			      "      nr_free_cma  0\n"
			      "      numa_hit     1\n"
			      "      numa_miss    0\n"
			      "      numa_foreign 0\n"
			      "      numa_interleave 0\n"
			      "      numa_local   1\n"
			      "      numa_other   0\n"
			      "  pagesets\n"
			      "    cpu: 0\n"
			      "              count: 2\n"
			      "              high:  9\n"
			      "              batch: 3\n"
			      "  vm stats threshold: 4096\n"
			      "  node_unreclaimable:  0\n"
			      "  start_pfn:           0\n");
	fixture_finish(fixture);
}

TEST(numastat_and_zonelists_show_every_node)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 4096, 0 }, { 4096, 8192, 1 } }, .config.dma_end = 1024);

	ALLOC(fixture, .policy = BUDDY_POLICY_INTERLEAVE, .nodes = NODE(1));
	assert_string_equal(RENDER(fixture, numastat),
			    "                           node0           node1\n"
			    "numa_hit                       0               1\n"
			    "numa_miss                      0               0\n"
			    "numa_foreign                   0               0\n"
			    "interleave_hit                 0               1\n"
			    "local_node                     0               0\n"
			    "other_node                     0               1\n");
	assert_string_equal(RENDER(fixture, zonelists),
			    "Fallback order for Node 0: 0 1\n  zones: 0:Normal 0:DMA 1:Normal\n"
			    "Fallback order for Node 1: 1 0\n  zones: 1:Normal 0:Normal 0:DMA\n");
	fixture_finish(fixture);
}

TEST(extfrag_tells_fragmentation_from_a_block_that_fits)
{
	struct fixture *fixture = fixture_nodes(1, 2000);

	for (buddy_pfn_t pfn = 0; pfn < 2000; pfn += 2)
		take(fixture, pfn, 0, 0);
	assert_contains(RENDER(fixture, extfrag),
			"Node 0, zone   Normal -1.000  0.499  0.749  0.874 ");
	fill(fixture, 0, BUDDY_ZONE_NORMAL, 0);
	assert_contains(RENDER(fixture, extfrag), "Normal  0.000  0.000 ");
	fixture_finish(fixture);
}

TEST(vmstat_and_meminfo_add_up_the_zones)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 4096, 0 }, { 4096, 8192, 1 } },
					  .config = { .normal_end = 6144, .cma_frames = 512 });
	const char *text;

	ALLOC(fixture, .order = 3);
	release(fixture, ALLOC(fixture, .order = 2, .node = 1), 2);
	text = RENDER(fixture, vmstat);
	assert_contains(text, "nr_free_pages 8184\nnr_free_cma 512\n");
	assert_contains(text, "\npgalloc_normal 12\n");
	assert_contains(text, "\npgfree 4\n");
	assert_contains(text, "\ncompact_stall 0\n");
	text = RENDER(fixture, meminfo);
	assert_contains(text, "MemTotal:          32768 kB\nMemFree:           32736 kB\n");
	assert_contains(text, "HighTotal:          8192 kB\n");
	assert_contains(text, "CmaFree:            2048 kB\n");
	fixture_finish(fixture);
}

TEST(the_trace_prints_a_line_for_each_event)
{
	struct fixture *fixture = fixture_nodes(1, 4096);
	const char *text;

	set(fixture, "trace", "1");
	buddy_note_migration(fixture->buddy, ALLOC(fixture, .order = 1, .flags = BUDDY_KERNEL), 64,
			     1);
	text = RENDER(fixture, trace);
	assert_contains(text, " steal   pfn=0x0 order=10 node=0 zone=Normal from=Movable\n");
	assert_contains(text, " alloc   pfn=0x0 order=1 node=0 zone=Normal flags=kernel\n");
	assert_contains(text, " migrate pfn=0x0 order=1 node=0 zone=Normal new_pfn=0x40\n");
	fixture_finish(fixture);
}
