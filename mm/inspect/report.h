/*
 * The allocator's state as reports. Each is gathered once, as JSON, and can be printed from that
 * JSON in the layout of the Linux file of the same name, by this process or by a client.
 */
#ifndef MM_INSPECT_REPORT_H
#define MM_INSPECT_REPORT_H

#include <jansson.h>
#include <stdio.h>

#include "mm/alloc/buddy.h"

json_t *report_buddyinfo(struct buddy *buddy);
json_t *report_pagetypeinfo(struct buddy *buddy);
json_t *report_zoneinfo(struct buddy *buddy);
json_t *report_numastat(struct buddy *buddy);
json_t *report_extfrag(struct buddy *buddy);
json_t *report_zonelists(struct buddy *buddy);
json_t *report_mem(struct buddy *buddy);
json_t *report_trace(struct buddy *buddy);
/* Flat objects of integers, to which the pool adds its own. meminfo is in bytes. */
json_t *report_vmstat(struct buddy *buddy);
json_t *report_meminfo(struct buddy *buddy);

void report_print_buddyinfo(FILE *out, json_t *report);
void report_print_pagetypeinfo(FILE *out, json_t *report);
void report_print_zoneinfo(FILE *out, json_t *report);
void report_print_numastat(FILE *out, json_t *report);
void report_print_extfrag(FILE *out, json_t *report);
void report_print_zonelists(FILE *out, json_t *report);
void report_print_mem(FILE *out, json_t *report);
void report_print_trace(FILE *out, json_t *report);
void report_print_vmstat(FILE *out, json_t *report);
void report_print_meminfo(FILE *out, json_t *report);

#endif
