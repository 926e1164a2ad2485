/* The pool's event counters. `info vmstat` shows them after the allocator's, under these names. */
#ifndef MM_CORE_COUNTERS_H
#define MM_CORE_COUNTERS_H

#define POOL_COUNTERS(X)                                                                           \
	X(pgfault)                                                                                 \
	X(pgmajfault)                                                                              \
	X(pgfault_reserve)                                                                         \
	X(thp_fault_alloc)                                                                         \
	X(thp_fault_fallback)                                                                      \
	X(thp_split_page)                                                                          \
	X(thp_collapse_alloc)                                                                      \
	X(balloon_inflate)                                                                         \
	X(balloon_deflate)                                                                         \
	X(balloon_reported)                                                                        \
	X(balloon_returned)                                                                        \
	X(balloon_backoff)                                                                         \
	X(balloon_wait_ms)                                                                         \
	X(pageoutrun)                                                                              \
	X(pgsteal_kswapd)                                                                          \
	X(pgdeactivate)                                                                            \
	X(swap_wait_ms)                                                                            \
	X(pgactivate)                                                                              \
	X(pswpin)                                                                                  \
	X(pswpout)                                                                                 \
	X(swpout_zero)                                                                             \
	X(swpout_fail)                                                                             \
	X(zswpin)                                                                                  \
	X(zswpout)                                                                                 \
	X(zswpwb)                                                                                  \
	X(zswpfault)                                                                               \
	X(zswpout_reject)                                                                          \
	X(snapshot_in)                                                                             \
	X(snapshot_ahead)                                                                          \
	X(snapshot_drop)                                                                           \
	X(pgsteal_idle)                                                                            \
	X(oom_pause)                                                                               \
	X(oom_kill)                                                                                \
	X(pgmigrate_fail)                                                                          \
	X(compact_migrate_scanned)                                                                 \
	X(compact_free_scanned)                                                                    \
	X(compact_daemon_wake)                                                                     \
	X(bounce_wait)

enum counter {
#define COUNTER_ENUM(name) COUNT_##name,
	POOL_COUNTERS(COUNTER_ENUM)
#undef COUNTER_ENUM
	NR_COUNTERS
};

#endif
