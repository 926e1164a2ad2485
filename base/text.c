#include "base/text.h"

#include <ctype.h>
#include <inttypes.h>
#include <strings.h>

#define MAX_SIZE_BYTES BIT(60)
#define MAX_WORD 48

struct short_text format_size(uint64_t bytes)
{
	static const char *const units[] = { "B", "KiB", "MiB", "GiB", "TiB" };
	struct short_text result;
	size_t unit = 0;

	/* A fraction of a unit is used only from 4 up: 1026 MiB says more than 1.0 GiB. */
	while (unit + 1 < ARRAY_SIZE(units) &&
	       bytes >= BIT(10 * (unit + 1)) * (bytes % BIT(10 * (unit + 1)) ? 4 : 1))
		unit++;
	snprintf(result.text, sizeof(result.text), "%.*f %s", bytes % BIT(10 * unit) ? 1 : 0,
		 (double)bytes / (double)BIT(10 * unit), units[unit]);
	return result;
}

struct short_text format_list(uint64_t bits)
{
	struct short_text result = { "none" };
	size_t used = 0;

	for_each_bit(n, bits) {
		bool follows = n > 0 && (bits & BIT(n - 1));
		bool continues = n < 63 && (bits & BIT(n + 1));
		const char *separator = follows ? "-" : ",";

		if (!follows || !continues)
			used += snprintf(result.text + used, sizeof(result.text) - used,
					 "%s%" PRIu64, used ? separator : "", n);
	}
	return result;
}

/* Returns 0 for what is no unit. */
static uint64_t unit_bytes(const char *unit)
{
	static const char prefixes[] = "kmgt";

	if (!*unit)
		return MIB;
	if (!strcasecmp(unit, "b"))
		return 1;

	const char *prefix = strchr(prefixes, tolower((unsigned char)*unit));

	if (!prefix ||
	    (unit[1] && strcasecmp(unit + 1, "b") != 0 && strcasecmp(unit + 1, "ib") != 0))
		return 0;
	return BIT(10 * (prefix - prefixes + 1));
}

int parse_size(const char *text, uint64_t *bytes, struct error *error)
{
	size_t length = strspn(text, "0123456789.");
	uint64_t unit = unit_bytes(text + length + strspn(text + length, " "));
	char *end;
	long double number = strtold(text, &end);

	if (!length || end != text + length || !unit)
		return fail(error, EINVAL, "'%.40s' is not a size; write it like 512M, 1.5G or 64K",
			    text);
	if (number * unit > MAX_SIZE_BYTES)
		return fail(error, EINVAL, "the size '%.40s' is too large", text);
	*bytes = (uint64_t)(number * unit);
	if (memchr(text, '.', length))
		*bytes = align_up(*bytes, PAGE_BYTES);
	return 0;
}

int parse_number(const char *text, uint64_t min, uint64_t max, uint64_t *value, struct error *error)
{
	char *end;

	errno = 0;
	*value = strtoull(text, &end, strncasecmp(text, "0x", 2) ? 10 : 16);
	if (!isdigit((unsigned char)*text) || *end || errno || *value < min || *value > max)
		return fail(error, EINVAL, "'%.40s' is not a number from %" PRIu64 " to %" PRIu64,
			    text, min, max);
	return 0;
}

int parse_list(const char *text, uint64_t *bits, struct error *error)
{
	*bits = 0;
	for (const char *item = text; isdigit((unsigned char)*item);) {
		char *end;
		uint64_t first = strtoull(item, &end, 10), last = first;

		if (*end == '-' && isdigit((unsigned char)end[1]))
			last = strtoull(end + 1, &end, 10);
		if (first > last || last > 63 || (*end && *end != ','))
			break;
		*bits |= (UINT64_MAX >> (63 - last)) & (UINT64_MAX << first);
		if (!*end)
			return 0;
		item = end + 1;
	}
	return fail(error, EINVAL, "'%.40s' is not a list like 0,2-3 of numbers up to 63", text);
}

/* Insertions, deletions, replacements and swaps of neighbours, ignoring case. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
	uint8_t cost[MAX_WORD + 1][MAX_WORD + 1];

	for (size_t i = 0; i <= a_length; i++) {
		for (size_t j = 0; j <= b_length; j++) {
			if (!i || !j) {
				cost[i][j] = i + j;
				continue;
			}
			int best = cost[i - 1][j - 1] + !!strncasecmp(&a[i - 1], &b[j - 1], 1);

			best = MIN(best, MIN(cost[i - 1][j], cost[i][j - 1]) + 1);
			if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
				best = MIN(best, cost[i - 2][j - 2] + 1);
			cost[i][j] = best;
		}
	}
	return cost[a_length][b_length];
}

void suggestion_offer(struct suggestion *suggestion, const char *name)
{
	size_t length = strnlen(suggestion->word, MAX_WORD);
	size_t distance = edit_distance(suggestion->word, length, name, strnlen(name, MAX_WORD));

	if (length >= 3 && !strncasecmp(suggestion->word, name, length))
		distance = MIN(distance, 1);
	if (distance <= 1 + length / 4 && (!suggestion->best || distance < suggestion->distance)) {
		suggestion->best = name;
		suggestion->distance = distance;
	}
}
