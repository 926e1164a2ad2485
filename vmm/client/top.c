/* `top`: zones against their watermarks, rates, the guests, and a map of frames by owner. */
#include <curses.h>
#include <unistd.h>

#include "vmm/client/client.h"
#include "vmm/client/remote.h"
#include "vmm/monitor/map.h"

#define REFRESH_MS 1000
#define LABEL_COLUMNS 12
#define ZONE_TEXT_COLUMNS 58
#define MIN_MAP_ROWS 3

struct sample {
	json_t *map, *guests, *meminfo, *vmstat;
	uint64_t time_ms;
};

static const short palette[] = { COLOR_CYAN,    COLOR_YELLOW, COLOR_GREEN,
				 COLOR_MAGENTA, COLOR_BLUE,   COLOR_RED };

static chtype colour(short which)
{
	return COLOR_PAIR(which + 1);
}

static chtype owner_style(uint64_t owner)
{
	if (owner < MAP_FIRST_GUEST)
		return owner == MAP_FREE ? A_DIM : A_NORMAL;
	return colour(palette[(owner - MAP_FIRST_GUEST) % ARRAY_SIZE(palette)]) | A_BOLD;
}

/* Writes at the cursor, and cuts the text at the right edge instead of wrapping it. */
__attribute__((format(printf, 2, 3))) static void put(chtype style, const char *format, ...)
{
	char text[256];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	for (const char *c = text; *c && getcurx(stdscr) < COLS - 1; c++)
		addch((unsigned char)*c | style);
}

static bool begin_row(int *row)
{
	return move((*row)++, 0) == OK;
}

/* A counter's growth in a second. */
static double rate(const struct sample *now, const struct sample *before, const char *counter)
{
	if (!before->vmstat)
		return 0;

	uint64_t growth =
		excess(get_number(now->vmstat, counter), get_number(before->vmstat, counter));

	return (double)growth * 1000 / (double)MAX(now->time_ms - before->time_ms, 1);
}

static void draw_totals(int *row, const struct sample *now, const struct sample *before)
{
	static const char *const rates[][2] = { { "balloon", "balloon_returned" },
						{ "swap out", "pswpout" },
						{ "swap in", "pswpin" },
						{ "migrate", "pgmigrate_success" } };
	const json_t *meminfo = now->meminfo;

	begin_row(row);
	put(A_BOLD, "Pool %s", GET_SIZE(meminfo, "MemTotal"));
	put(A_NORMAL, "  free %s  promised %s  RSS %s", GET_SIZE(meminfo, "MemFree"),
	    GET_SIZE(meminfo, "Committed_AS"), GET_SIZE(meminfo, "ProcessRss"));
	put(A_DIM, "  q quits");
	begin_row(row);
	put(A_NORMAL, "Reclaim, MiB/s:");
	for (size_t i = 0; i < ARRAY_SIZE(rates); i++)
		put(A_NORMAL, " %s %.0f ", rates[i][0],
		    rate(now, before, rates[i][1]) * PAGE_BYTES / MIB);
	put(A_NORMAL, " faults/s %.0f", rate(now, before, "pgfault"));
	if (!get_number(now->map, "store_owner"))
		return;
	begin_row(row);
	put(A_NORMAL, "Store: %s in %s, saves %s;", GET_SIZE(meminfo, "Zswapped"),
	    GET_SIZE(meminfo, "Zswap"),
	    SIZE_TEXT(excess(get_number(meminfo, "Zswapped"), get_number(meminfo, "Zswap"))));
	put(A_NORMAL, "  MiB/s: in %.0f  out %.0f", rate(now, before, "zswpout") * PAGE_BYTES / MIB,
	    rate(now, before, "zswpin") * PAGE_BYTES / MIB);
}

/* The bar is what is in use; it turns yellow below the high watermark, and red below low. */
static void draw_zone(const json_t *zone)
{
	uint64_t managed = get_number(zone, "managed"), free = get_number(zone, "free");
	uint64_t low = get_number(zone, "low"), high = get_number(zone, "high");
	uint64_t width = MAX(COLS - ZONE_TEXT_COLUMNS - 4, 4);
	short shade = free > high ? COLOR_GREEN : (free > low ? COLOR_YELLOW : COLOR_RED);

	put(A_NORMAL, "%2lu %-8s %10s %10s %7.1f %7.1f %7.1f ", get_number(zone, "node"),
	    get_text(zone, "zone"), SIZE_TEXT(managed), SIZE_TEXT(free),
	    (double)get_number(zone, "min") / MIB, (double)low / MIB, (double)high / MIB);
	if (!managed) {
		put(A_DIM, " offline");
		return;
	}

	uint64_t used_columns = excess(managed, free) * width / managed;
	uint64_t low_column = MIN(excess(managed, low) * width / managed, width - 1);

	put(A_NORMAL, "[");
	for (uint64_t i = 0; i < width; i++) {
		if (i < used_columns)
			put(colour(shade), "|");
		else
			put(A_DIM, i == low_column ? ":" : " ");
	}
	put(A_NORMAL, "]");
}

static void draw_guest(const json_t *guest, json_t *map)
{
	size_t index = MAP_FREE;

	for_each_item(owner, json_object_get(map, "owners"))
		if (index_owner >= MAP_FIRST_GUEST &&
		    index_owner != get_number(map, "store_owner") &&
		    !strcmp(get_text(owner, "name"), get_text(guest, "name")))
			index = index_owner;
	put(owner_style(index), "%c %-13.13s", map_symbol(map, index, 100),
	    get_text(guest, "name"));
	put(A_NORMAL, " %-7s %10s %10s %10s %10s %10s",
	    *get_text(guest, "reason") ? "no mem" : get_text(guest, "state"),
	    GET_SIZE(guest, "memory"), GET_SIZE(guest, "resident"),
	    GET_SIZE(guest, get_number(map, "store_owner") ? "stored" : "huge"),
	    GET_SIZE(guest, "ballooned"), GET_SIZE(guest, "swapped"));
}

/* Returns false, having said how many more there are, when a list has used its rows. */
static bool begin_item(int *row, size_t index, size_t count, size_t max_rows)
{
	if (index >= max_rows || !begin_row(row))
		return false;
	if (index + 1 < max_rows || count == max_rows)
		return true;
	put(A_DIM, "and %zu more", count - index);
	return false;
}

static void draw_heading(int *row, const char *text)
{
	++*row;
	if (begin_row(row))
		put(A_REVERSE, "%-*s", MIN(COLS, 250), text);
}

static void draw_map(int *row, json_t *map)
{
	size_t columns = MAX(COLS - LABEL_COLUMNS - 1, 1);
	char heading[256];

	snprintf(heading, sizeof(heading),
		 "MAP  %.20s a cell;  . free  # held  %sA a guest  a partly free",
		 GET_SIZE(map, "cell_size"), get_number(map, "store_owner") ? "* store  " : "");
	draw_heading(row, heading);
	for_each_item(zone, json_object_get(map, "zones")) {
		for_each_item(cell, json_object_get(zone, "cells")) {
			uint64_t owner = cell_owner(cell);

			if (!(index_cell % columns) && !begin_row(row))
				return;
			if (!index_cell)
				put(A_NORMAL, "%2lu %-8s ", get_number(zone, "node"),
				    get_text(zone, "zone"));
			else if (!(index_cell % columns))
				put(A_NORMAL, "%*s", LABEL_COLUMNS, "");
			put(owner_style(owner), "%c",
			    map_symbol(map, owner, cell_used_percent(cell)));
		}
	}
}

/* Returns how many cells the map has room for. */
static uint64_t draw(const struct sample *now, const struct sample *before)
{
	json_t *zones = json_object_get(now->map, "zones");
	size_t max_rows = MAX((LINES - 8 - MIN_MAP_ROWS) / 2, 1);
	char heading[128];
	int row = 0;

	erase();
	draw_totals(&row, now, before);
	draw_heading(&row,
		     "NODE ZONE      MANAGED       FREE     MIN     LOW    HIGH (MiB)  IN USE");
	for_each_item(zone, zones)
		if (begin_item(&row, index_zone, json_array_size(zones), max_rows))
			draw_zone(zone);
	/* 80 columns have no room for both. */
	snprintf(heading, sizeof(heading),
		 "  GUEST         STATE       MEMORY   RESIDENT %10s  BALLOONED    SWAPPED",
		 get_number(now->map, "store_owner") ? "STORED" : "HUGE");
	draw_heading(&row, heading);
	for_each_item(guest, now->guests)
		if (begin_item(&row, index_guest, json_array_size(now->guests), max_rows))
			draw_guest(guest, now->map);

	/* Each zone may leave most of a row unused. */
	int map_rows = MAX(LINES - row - 2 - (int)json_array_size(zones), 1);

	draw_map(&row, now->map);
	refresh();
	return MIN(map_rows * MAX(COLS - LABEL_COLUMNS - 1, 1), MAP_MAX_CELLS);
}

static void clear_sample(struct sample *sample)
{
	json_decref(sample->map);
	json_decref(sample->guests);
	json_decref(sample->meminfo);
	json_decref(sample->vmstat);
	*sample = (struct sample){ 0 };
}

static bool take_sample(struct remote *remote, uint64_t nr_cells, struct sample *sample,
			struct error *error)
{
	sample->time_ms = now_ms();
	return !remote_call(remote, "query-vmstat", NULL, &sample->vmstat, error) &&
	       !remote_call(remote, "query-meminfo", NULL, &sample->meminfo, error) &&
	       !remote_call(remote, "query-guests", NULL, &sample->guests, error) &&
	       !remote_call(remote, "query-map", json_pack("{s:i}", "cells", (int)nr_cells),
			    &sample->map, error);
}

static int watch(struct remote *remote, struct error *error)
{
	struct sample before = { 0 }, now = { 0 };
	uint64_t nr_cells = 1;
	int key = ERR;

	while (key != 'q' && key != 'Q' && take_sample(remote, nr_cells, &now, error)) {
		uint64_t room = draw(&now, &before);

		/* The first map, and any after the layout has changed, is drawn again at once. */
		timeout(room == nr_cells ? REFRESH_MS : 0);
		nr_cells = room;
		clear_sample(&before);
		before = now;
		now = (struct sample){ 0 };
		key = getch();
	}
	clear_sample(&before);
	clear_sample(&now);
	return key == 'q' || key == 'Q' ? 0 : -EIO;
}

int cli_top(int argc, const char *const *argv, struct error *error)
{
	int ret = -EIO;
	struct remote remote;

	(void)argc;
	if (remote_connect(&remote, argv[0], error))
		return -EIO;

	SCREEN *screen =
		isatty(STDOUT_FILENO) && isatty(STDIN_FILENO) ? newterm(NULL, stdout, stdin) : NULL;

	if (screen) {
		cbreak();
		noecho();
		curs_set(0);
		start_color();
		use_default_colors();
		for (short which = COLOR_BLACK; which <= COLOR_WHITE; which++)
			init_pair((short)(which + 1), which, -1);
		ret = watch(&remote, error);
		endwin();
		delscreen(screen);
	} else {
		error_set(error, 0,
			  "top needs a terminal, and TERM set; "
			  "in a script, use 'monitor SOCKET map'");
	}
	remote_close(&remote);
	return ret;
}
