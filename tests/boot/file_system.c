/* What programs expect of a file system. It works in the current directory, and is silent if all is
 * well. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#define expect(condition) ((condition) ? (void)0 : give_up(#condition))
#define FAR ((off_t)5 << 30)

static void give_up(const char *condition)
{
	perror(condition);
	exit(1);
}

static int make(const char *name, const char *text)
{
	int fd = open(name, O_RDWR | O_CREAT | O_EXCL, 0644);

	expect(write(fd, text, strlen(text)) == (ssize_t)strlen(text));
	return fd;
}

static int holds(int fd, off_t offset, const char *text)
{
	char found[32] = "";

	return pread(fd, found, strlen(text), offset) >= 0 && !strcmp(found, text);
}

static void links_and_renames(void)
{
	int one = make("one", "1"), two = make("two", "2");
	struct stat a, b;

	expect(!link("one", "hard") && !symlink("hard", "soft"));
	expect(!stat("one", &a) && !stat("soft", &b) && a.st_ino == b.st_ino && b.st_nlink == 2);
	expect(!renameat2(AT_FDCWD, "one", AT_FDCWD, "two", RENAME_EXCHANGE));
	expect(holds(open("one", O_RDONLY), 0, "2") && !rename("two", "one"));
	expect(!fstat(two, &a) && !a.st_nlink && !ftruncate(two, 9) && holds(two, 0, "2"));
	expect(!unlink("one") && holds(one, 0, "1") && holds(open("soft", O_RDONLY), 0, "1"));
	expect(!mkdir("a", 0755) && !chdir("a") && !rename("../a", "../b") &&
	       !close(make("c", "")));
	expect(!chdir("..") && rmdir("b") && errno == ENOTEMPTY);
}

static void mappings_and_locks(void)
{
	int fd = make("mapped", "......"), status;
	char *map = mmap(NULL, 6, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	struct flock lock = { .l_type = F_WRLCK };

	expect(map != MAP_FAILED && !flock(fd, LOCK_EX) && !fcntl(fd, F_SETLK, &lock));
	if (!fork()) {
		int again = open("mapped", O_RDWR | O_APPEND);

		memset(map, 'm', 3);
		expect(flock(again, LOCK_SH | LOCK_NB) && errno == EWOULDBLOCK);
		expect(!fcntl(again, F_GETLK, &lock) && lock.l_pid == getppid());
		_exit(write(again, "+", 1) != 1);
	}
	expect(wait(&status) > 0 && !status && holds(fd, 0, "mmm...+"));
}

static void sizes_times_and_modes(void)
{
	const struct timespec times[] = { { 1, 2 }, { 4000000000, 123456789 } };
	int fd = make("large", "");
	struct stat status;
	char value;

	expect(pwrite(fd, "far", 3, FAR) == 3 && holds(fd, FAR, "far") && !fsync(fd));
	expect(!fchmod(fd, 0) && !close(open("large", O_RDWR)) && !chmod("large", 0751));
	expect(!fsetxattr(fd, "user.a", "b", 1, 0) ? fgetxattr(fd, "user.a", &value, 1) == 1
						   : errno == ENOTSUP);
	expect(!futimens(fd, times) && !stat("large", &status) && status.st_size == FAR + 3);
	expect(status.st_mtim.tv_nsec == times[1].tv_nsec && status.st_mode == (S_IFREG | 0751));
}

static void odd_entries(void)
{
	struct sockaddr_un address = { AF_UNIX, "socket" };
	int listener = socket(AF_UNIX, SOCK_STREAM, 0);
	struct dirent **entries;
	char name[256] = "";

	expect(!bind(listener, (void *)&address, sizeof(address)) && !listen(listener, 1));
	expect(!connect(socket(AF_UNIX, SOCK_STREAM, 0), (void *)&address, sizeof(address)));
	expect(!mkfifo("fifo", 0600) && !close(make("- \n\\\xff", "")) && !mkdir("many", 0755));
	expect(!chdir("many"));
	for (int length = 1; length <= 255; length += 2)
		close(make(memset(name, 'n', length), ""));
	expect(scandir(".", &entries, NULL, NULL) == 2 + 128);
}

int main(void)
{
	links_and_renames();
	mappings_and_locks();
	sizes_times_and_modes();
	odd_entries();
	return 0;
}
