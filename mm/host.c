#include "mm/host.h"

#include <sys/prctl.h>
#include <unistd.h>

#include "mm/base/file.h"
#include "mm/uffd.h"

#define THP_SETTING "/sys/kernel/mm/transparent_hugepage/enabled"
/* From Linux 6.8 on. It outranks the other, unless it says "inherit". */
#define THP_2M_SETTING "/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/enabled"

int host_check_userfaultfd(struct error *error)
{
	int uffd, ret = uffd_open(&uffd, error);

	if (!ret)
		close(uffd);
	return ret;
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
