/* The monitor's console: line editing, history and completion. */
#ifndef VMM_CLIENT_SHELL_H
#define VMM_CLIENT_SHELL_H

#include <histedit.h>

#include "vmm/client/relay.h"
#include "vmm/client/remote.h"

struct shell {
	bool shares_terminal; /* with a guest, so Ctrl-A starts an escape */
	int end_fd;           /* the console ends when this hangs up; negative for none */

	EditLine *editor; /* kept between runs, since ending it discards what was typed ahead */
	History *history;
	struct remote *remote;
	enum escape escape;
	bool line_cancelled, pool_gone;
};

/* Returns at the end of input, on an escape, or when the pool has gone. The history stays. */
enum escape shell_run(struct shell *shell, struct remote *remote);
void shell_clear(struct shell *shell);

/* completion.c: the words that could come after those in line. */
json_t *complete_words(struct remote *remote, const char *line);

#endif
