/* Moving one guest between nodes. */
#include "mm/migrate/migrate.h"

#include "mm/core/admit.h"
#include "mm/migrate/move.h"

static int run_migration(struct guest *guest, struct migration *migration, uint64_t *nr_moved,
			 struct progress *progress, struct error *error)
{
	int ret = move_guest(guest, migration, progress);

	*nr_moved = migration->nr_moved;
	guest->pool->ops->wake_compactd(guest->pool);
	return ret ? fail(error, EINTR, "interrupted after moving %s", PAGES_TEXT(*nr_moved)) : 0;
}

static int check_movable(const struct guest *guest, struct error *error)
{
	if (guest->config.pin)
		return fail(error, EPERM, "%s was started with --pin, so its frames cannot move",
			    guest->config.name);
	return 0;
}

int migrate_between_nodes(struct guest *guest, unsigned from, unsigned to, uint64_t *nr_moved,
			  struct progress *progress, struct error *error)
{
	struct migration migration = { .from = BIT(from), .end = BUDDY_MAX_PFN, .to = BIT(to) };
	int ret = pool_check_nodes(guest->pool, BIT(from) | BIT(to), error);

	*nr_moved = 0;
	if (!ret)
		ret = check_movable(guest, error);
	if (ret || from == to)
		return ret;
	if (!(guest->pool->online & BIT(to)))
		return fail(error, ENOMEM, "node %u is offline or has no memory", to);
	if (!(guest_allowed_nodes(guest) & BIT(to)))
		return fail(error, EPERM, "%s may only use node %s; change that with 'policy'",
			    guest->config.name, LIST_TEXT(guest_allowed_nodes(guest)));
	ret = run_migration(guest, &migration, nr_moved, progress, error);
	if (!ret && migration.nr_stayed)
		return fail(error, ENOMEM, "moved %s, but %s stayed on node %u: node %u is full",
			    PAGES_TEXT(*nr_moved), PAGES_TEXT(migration.nr_stayed), from, to);
	return ret;
}

int migrate_to_policy(struct guest *guest, struct policy policy, uint64_t *nr_moved,
		      struct progress *progress, struct error *error)
{
	struct migration migration = MIGRATION_OF_MISPLACED;
	int ret = check_movable(guest, error);

	if (!ret)
		ret = admit_policy(guest, policy, error);
	if (!ret)
		ret = run_migration(guest, &migration, nr_moved, progress, error);
	if (!ret && migration.nr_stayed && policy.mode == BUDDY_POLICY_BIND)
		return fail(error, ENOMEM,
			    "the policy is set, but node %s is full: %s will follow when there is "
			    "room",
			    LIST_TEXT(policy.nodes), PAGES_TEXT(migration.nr_stayed));
	return ret;
}
