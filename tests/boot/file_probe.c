/*
 * Uses files in ways that a shell cannot, and starts much faster than Python. Each argument is a
 * step, VERB:PATH, of the table at the end. A step prints what it finds, or exits with status 1.
 */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>
#include <zlib.h>

#define expect(condition) ((condition) ? (void)0 : give_up(#condition))
#define MAX_FILE_BYTES (1 << 20)
#define MAX_FILES 2048
#define OTHER_USER 4321

static int listener = -1;

static void give_up(const char *condition)
{
	perror(condition);
	exit(1);
}

static int must_open(const char *path, int flags, mode_t mode)
{
	int fd = open(path, flags, mode);

	if (fd < 0)
		give_up(path);
	return fd;
}

static void print_contents(int fd)
{
	static unsigned char bytes[MAX_FILE_BYTES];
	size_t size = 0;
	ssize_t more;

	while ((more = read(fd, bytes + size, sizeof(bytes) - size)) > 0)
		size += more;
	if (more < 0)
		printf(" read=%s", strerrorname_np(errno));
	else
		printf(" read=%zu,%08lx", size, crc32(0, bytes, size));
}

static void print_entries(const char *path)
{
	struct dirent **entries;
	int count = scandir(path, &entries, NULL, alphasort);

	expect(count >= 0);
	for (int i = 0; i < count; i++) {
		printf(" %s/%d", entries[i]->d_name, entries[i]->d_type);
		free(entries[i]);
	}
	free(entries);
}

/* The steps that look at a file make one kind of access each, since one may refresh another. */
static void step_read(const char *path)
{
	int fd = open(path, O_RDONLY);

	printf("%s", path);
	if (fd < 0) {
		printf(" open=%s\n", strerrorname_np(errno));
		return;
	}
	print_contents(fd);
	printf("\n");
	close(fd);
}

static void step_stat(const char *path)
{
	struct stat status;
	char target[256] = "";

	printf("%s", path);
	if (lstat(path, &status)) {
		printf(" stat=%s\n", strerrorname_np(errno));
		return;
	}
	printf(" mode=%o", status.st_mode);
	if (S_ISREG(status.st_mode))
		printf(" size=%ld mtime=%ld.%09ld", status.st_size, status.st_mtim.tv_sec,
		       status.st_mtim.tv_nsec);
	if (S_ISLNK(status.st_mode) && readlink(path, target, sizeof(target) - 1) > 0)
		printf(" target=%s", target);
	printf("\n");
}

static void step_list(const char *path)
{
	int fd = open(path, O_RDONLY | O_DIRECTORY);

	printf("%s", path);
	if (fd < 0) {
		printf(" list=%s\n", strerrorname_np(errno));
		return;
	}
	close(fd);
	print_entries(path);
	printf("\n");
}

/* The mapping stays. */
static void step_map(const char *path)
{
	int fd = open(path, O_RDONLY);
	struct stat status;

	if (fd >= 0 && !fstat(fd, &status) && S_ISREG(status.st_mode) && status.st_size) {
		const void *bytes = mmap(NULL, status.st_size, PROT_READ, MAP_PRIVATE, fd, 0);

		expect(bytes != MAP_FAILED);
		printf("%s map=%ld,%08lx\n", path, status.st_size, crc32(0, bytes, status.st_size));
	} else {
		printf("%s map=none\n", path);
	}
	if (fd >= 0)
		close(fd);
}

/* Reads a file or a directory, and keeps it open. */
static void step_open(const char *path)
{
	int fd = must_open(path, O_RDONLY, 0);
	char entries[4096];

	printf("%s", path);
	if (getdents64(fd, entries, sizeof(entries)) < 0)
		print_contents(fd);
	printf("\n");
}

static void step_cd(const char *path)
{
	expect(!chdir(path));
}

static void step_lock(const char *path)
{
	int fd = must_open(path, O_RDONLY, 0);

	expect(!flock(fd, LOCK_EX | LOCK_NB));
	expect(!fcntl(fd, F_OFD_SETLK, &(struct flock){ .l_type = F_RDLCK }));
}

static void step_try(const char *path)
{
	int fd = must_open(path, O_RDONLY, 0);
	struct flock lock = { .l_type = F_WRLCK };

	expect(!fcntl(fd, F_GETLK, &lock));
	printf("flock=%s fcntl=%s\n", flock(fd, LOCK_EX | LOCK_NB) ? "taken" : "free",
	       lock.l_type == F_UNLCK ? "free" : "taken");
	close(fd);
}

static struct sockaddr_un address_of(const char *path)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
	return address;
}

static void step_listen(const char *path)
{
	struct sockaddr_un address = address_of(path);

	listener = socket(AF_UNIX, SOCK_STREAM, 0);
	expect(listener >= 0);
	expect(!bind(listener, (void *)&address, sizeof(address)) && !listen(listener, 1));
}

static void step_call(const char *path)
{
	struct sockaddr_un address = address_of(path);
	int fd = socket(AF_UNIX, SOCK_STREAM, 0);
	char answer[16] = "";

	expect(fd >= 0);
	expect(!connect(fd, (void *)&address, sizeof(address)));
	expect(read(fd, answer, sizeof(answer) - 1) > 0);
	puts(answer);
}

/* Leaves a child, which has all that the steps so far have opened, mapped and locked. */
static void step_daemon(const char *unused)
{
	(void)unused;
	fflush(stdout);

	pid_t pid = fork();

	expect(pid >= 0);
	if (pid)
		return;
	for (int fd; listener >= 0 && (fd = accept(listener, NULL, NULL)) >= 0; close(fd))
		expect(write(fd, "answered", 8) == 8);
	for (;;)
		pause();
}

/* A test changes the digit in a copy of this program. */
static void step_version(const char *unused)
{
	(void)unused;
	puts("probe version 1");
}

/* Opens the files 0, 1, ... of a directory until it cannot, and writes to and closes each. */
static void step_exhaust(const char *path)
{
	static int fds[MAX_FILES];
	char name[16];
	int count = 0;

	expect(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){ MAX_FILES, MAX_FILES }));
	expect(!chdir(path));
	do
		snprintf(name, sizeof(name), "%d", count);
	while ((fds[count] = open(name, O_WRONLY)) >= 0 && ++count < MAX_FILES);
	printf("%d %s\n", count, strerrorname_np(errno));
	for (int i = 0; i < count; i++)
		expect(write(fds[i], "x", 1) == 1 && !close(fds[i]));
	expect(!close(must_open("0", O_RDONLY, 0)));
}

static void step_user(const char *unused)
{
	(void)unused;
	expect(!setgroups(0, NULL) && !setgid(OTHER_USER) && !setuid(OTHER_USER));
}

/* Makes set-ID files in a directory, and prints their modes. */
static void step_create(const char *path)
{
	static const char *const names[] = { "opened", "written", "node", "directory" };
	int directory = must_open(path, O_PATH, 0);
	struct stat status;

	umask(022);
	expect(!close(openat(directory, "opened", O_CREAT | O_WRONLY, 06755)));
	expect(write(openat(directory, "written", O_CREAT | O_WRONLY, 06755), "x", 1) == 1);
	expect(!mknodat(directory, "node", S_IFREG | 06755, 0));
	expect(!mkdirat(directory, "directory", 07755));
	for (size_t i = 0; i < sizeof(names) / sizeof(names[0]); i++) {
		expect(!fstatat(directory, names[i], &status, 0));
		printf("%s=%o,%d:%d ", names[i], status.st_mode, status.st_uid, status.st_gid);
	}
	printf("\n");
}

/* Makes two files without names in a directory, and names one of them "linked". */
static void step_tmpfile(const char *path)
{
	int kept = must_open(path, O_TMPFILE | O_RDWR, 0640);
	int dropped = must_open(path, O_TMPFILE | O_RDWR | O_EXCL, 0600);
	char own[32], bytes[8] = "";
	struct stat status;

	expect(write(kept, "kept", 4) == 4 && write(dropped, "dropped", 7) == 7);
	expect(pread(dropped, bytes, 7, 0) == 7 && !strcmp(bytes, "dropped"));
	expect(!fstat(kept, &status) && !status.st_nlink && status.st_size == 4);
	step_list(path);
	snprintf(own, sizeof(own), "/proc/self/fd/%d", kept);
	expect(!linkat(AT_FDCWD, own, must_open(path, O_PATH, 0), "linked", AT_SYMLINK_FOLLOW));
	expect(!fstat(kept, &status) && status.st_nlink == 1 && write(kept, "!", 1) == 1);
}

static const struct step {
	const char *verb;
	void (*run)(const char *path);
} steps[] = {
	{ "read", step_read },
	{ "stat", step_stat },
	{ "list", step_list },
	{ "map", step_map },
	{ "open", step_open },
	{ "cd", step_cd },
	{ "lock", step_lock },
	{ "try", step_try },
	{ "listen", step_listen },
	{ "call", step_call },
	{ "daemon", step_daemon },
	{ "version", step_version },
	{ "exhaust", step_exhaust },
	{ "user", step_user },
	{ "create", step_create },
	{ "tmpfile", step_tmpfile },
	{ NULL, NULL },
};

int main(int argc, char **argv)
{
	for (int i = 1; i < argc; i++) {
		const struct step *step = steps;
		char *path = argv[i];
		const char *verb = strsep(&path, ":");

		while (step->verb && strcmp(step->verb, verb) != 0)
			step++;
		expect(step->verb);
		step->run(path ? path : ".");
	}
	return 0;
}
