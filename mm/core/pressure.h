/*
 * Memory pressure: how short of memory the pool's nodes are.
 *
 * Balloons take far longer to answer than a guest takes to fault. So a node counts as short while
 * it still has some *headroom* above its low watermark, and until it has twice that above high.
 */
#ifndef MM_CORE_PRESSURE_H
#define MM_CORE_PRESSURE_H

#include "mm/core/guest.h"

void pressure_create(struct pool *pool);

uint64_t pressure_headroom(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone);
/* The guests' pages that have no frame. More headroom than that would be of no use. */
uint64_t pressure_unbacked_pages(const struct pool *pool);
/* The frames above the low watermarks that a guest could have. */
uint64_t pressure_spare_for(struct guest *guest);
/* Whether the spare frames would suffice even if all guests touched all their memory. */
bool pressure_has_room_for_all(struct guest *guest);

/* Marks nodes as short in the zones up to this one. Returns whether any was not marked yet. */
bool pressure_note(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone);
bool pressure_was_short(const struct pool *pool, buddy_nodes_t nodes, uint64_t period_ms);
/* A shortage is severe while guests need their memory, and no cold page is left to take. */
void pressure_note_severe(struct pool *pool, buddy_nodes_t nodes);
bool pressure_is_severe(const struct pool *pool, buddy_nodes_t nodes);
/* The frames that a node lacks; 0 if nobody has found it short lately. */
uint64_t pressure_deficit(struct pool *pool, unsigned node);

#endif
