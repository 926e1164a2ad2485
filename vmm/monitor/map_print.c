/* Drawing a map, as text and as SVG. */
#include "vmm/monitor/map.h"

#define COLUMNS 64
#define LETTERS 26
/* In pixels. */
#define CELL 11
#define MARGIN 16
#define LABEL_WIDTH 170
#define LINE 18
#define ZONE_GAP 10
#define LEGEND_WIDTH 290
#define LEGEND_COLUMNS 3

char map_symbol(const json_t *map, uint64_t owner, uint64_t used_percent)
{
	if (owner < MAP_FIRST_GUEST)
		return ".#=-"[owner];
	if (owner == get_number(map, "store_owner"))
		return '*';
	return (char)((used_percent == 100 ? 'A' : 'a') + (owner - MAP_FIRST_GUEST) % LETTERS);
}

static bool is_in_legend(const json_t *owner, size_t index)
{
	return index == MAP_FREE || index >= MAP_FIRST_GUEST || get_number(owner, "size");
}

static void print_as_text(FILE *out, json_t *map)
{
	for_each_item(zone, json_object_get(map, "zones")) {
		fprintf(out, "Node %lu %s: %s free of %s", get_number(zone, "node"),
			get_text(zone, "zone"), GET_SIZE(zone, "free"), GET_SIZE(zone, "managed"));
		for_each_item(cell, json_object_get(zone, "cells"))
			fprintf(out, "%s%c", index_cell % COLUMNS ? "" : "\n  ",
				map_symbol(map, cell_owner(cell), cell_used_percent(cell)));
		fputc('\n', out);
	}
	fprintf(out, "Each cell is %s; lower case is partly free.\n", GET_SIZE(map, "cell_size"));
	for_each_item(owner, json_object_get(map, "owners"))
		if (is_in_legend(owner, index_owner))
			fprintf(out, "  %c %s %s\n", map_symbol(map, index_owner, 100),
				get_text(owner, "name"), GET_SIZE(owner, "size"));
}

static const char *colour_of(uint64_t owner)
{
	static const char *const fixed[MAP_FIRST_GUEST] = { "#e4e7eb", "#52606d", "#8d6e63",
							    "#9aa5b1" };
	static const char *const guests[] = { "#0072b2", "#e69f00", "#009e73", "#cc79a7",
					      "#d55e00", "#56b4e9", "#7b52ab", "#b8a800" };

	return owner < MAP_FIRST_GUEST ? fixed[owner]
				       : guests[(owner - MAP_FIRST_GUEST) % ARRAY_SIZE(guests)];
}

/* A cell fills from the bottom. */
static void draw_cell(FILE *out, size_t x, size_t y, uint64_t owner, uint64_t used_percent)
{
	size_t side = CELL - 1, height = div_up(side * MIN(used_percent, 100), 100);
	const char *format =
		"<rect x=\"%zu\" y=\"%zu\" width=\"%zu\" height=\"%zu\" fill=\"%s\"/>\n";

	if (height < side)
		fprintf(out, format, x, y, side, side, colour_of(MAP_FREE));
	if (height)
		fprintf(out, format, x, y + side - height, side, height, colour_of(owner));
}

static void draw_text(FILE *out, size_t x, size_t y, const char *first, const char *second)
{
	const char *parts[] = { first, " ", second };

	fprintf(out, "<text x=\"%zu\" y=\"%zu\">", x, y + CELL - 1);
	for (size_t i = 0; i < ARRAY_SIZE(parts); i++)
		for (const char *c = parts[i]; *c; c++)
			fprintf(out, strchr("<>&\"'", *c) ? "&#%d;" : "%c", *c);
	fputs("</text>\n", out);
}

/* Returns the height of the drawing. */
static size_t draw_map(FILE *out, json_t *map)
{
	size_t y = MARGIN, shown = 0;
	char label[2 * sizeof(struct short_text) + 16];

	for_each_item(zone, json_object_get(map, "zones")) {
		json_t *cells = json_object_get(zone, "cells");

		snprintf(label, sizeof(label), "Node %lu", get_number(zone, "node"));
		draw_text(out, MARGIN, y, label, get_text(zone, "zone"));
		draw_text(out, MARGIN, y + LINE - 3, GET_SIZE(zone, "free"), "free");
		for_each_item(cell, cells)
			draw_cell(out, LABEL_WIDTH + index_cell % COLUMNS * CELL,
				  y + index_cell / COLUMNS * CELL, cell_owner(cell),
				  cell_used_percent(cell));
		y += MAX(div_up(json_array_size(cells), COLUMNS) * CELL, CELL + LINE) + ZONE_GAP;
	}
	for_each_item(owner, json_object_get(map, "owners")) {
		size_t x = MARGIN + shown % LEGEND_COLUMNS * LEGEND_WIDTH;
		size_t row = y + shown / LEGEND_COLUMNS * LINE;

		if (!is_in_legend(owner, index_owner))
			continue;
		draw_cell(out, x, row, index_owner, 100);
		draw_text(out, x + LINE, row, get_text(owner, "name"), GET_SIZE(owner, "size"));
		shown++;
	}
	y += div_up(shown, LEGEND_COLUMNS) * LINE;
	draw_text(out, MARGIN, y, "Each cell is", GET_SIZE(map, "cell_size"));
	return y + CELL + MARGIN;
}

static void print_as_svg(FILE *out, json_t *map)
{
	char *body;
	size_t size;
	FILE *drawing = must(open_memstream(&body, &size));
	size_t height = draw_map(drawing, map);

	fclose(drawing);
	fprintf(out,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%zu\" "
		"font-size=\"12\" font-family=\"sans-serif\" fill=\"#1f2933\">\n"
		"<title>The pool's frames by owner</title>\n"
		"<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n%s</svg>\n",
		LABEL_WIDTH + COLUMNS * CELL + MARGIN, height, body);
	free(body);
}

void map_print(FILE *out, json_t *map)
{
	if (json_is_true(json_object_get(map, "svg")))
		print_as_svg(out, map);
	else
		print_as_text(out, map);
}
