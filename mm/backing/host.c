#include "mm/backing/host.h"

#include <sys/prctl.h>
#include <unistd.h>

#include "base/file.h"
#include "mm/backing/host_pages.h"
#include "mm/backing/uffd.h"

#define THP_SETTING "/sys/kernel/mm/transparent_hugepage/enabled"
/* From Linux 6.8 on. It outranks the other, unless it says "inherit". */
#define THP_2M_SETTING "/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/enabled"

int host_check_backing(enum backing kind, struct error *error)
{
	int uffd, ret = uffd_open(kind, &uffd, error);

	if (ret)
		return ret;
	close(uffd);
	/* It is the only way to learn where a page is after a move has failed. */
	if (kind == BACKING_MOVE && access(PAGEMAP_PATH, R_OK))
		return fail_errno(error,
				  "moving pages needs " PAGEMAP_PATH " (use --backing copy)");
	return 0;
}

int host_check_huge_pages(struct error *error)
{
	const char *path = THP_2M_SETTING;
	char setting[128];

	if (!file_read_line(path, "", setting, sizeof(setting)) || strstr(setting, "[inherit]"))
		path = THP_SETTING;
	if (!file_read_line(path, "", setting, sizeof(setting)) || strstr(setting, "[never]"))
		return fail(error, ENOTSUP,
			    "transparent huge pages are off, so guests will be slow; as root, run "
			    "'echo madvise > %s'",
			    path);
	if (prctl(PR_GET_THP_DISABLE, 0, 0, 0, 0) == 1)
		return fail(error, ENOTSUP,
			    "transparent huge pages are off for this process, so guests will be "
			    "slow; its parent has set PR_SET_THP_DISABLE");
	return 0;
}
