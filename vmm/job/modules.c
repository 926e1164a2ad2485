#include "vmm/job/modules.h"

#include <dirent.h>
#include <elf.h>
#include <fts.h>
#include <libgen.h>
#include <sys/stat.h>
#include <unistd.h>

#include "vmm/job/path.h"

static char *read_text(const char *path)
{
	struct error ignored;
	struct blob text;

	unpack_file(path, &text, &ignored);
	return text.bytes;
}

static bool try_directory(struct modules *modules, const char *path, bool needs_list)
{
	struct stat status;

	if (!stat(path, &status) && S_ISDIR(status.st_mode) &&
	    (!needs_list || !access(PATH("%s/modules.builtin", path), F_OK)))
		modules->directory = realpath(path, NULL);
	return modules->directory;
}

/* A headers package alone also makes such a directory, which then has only links. */
static bool try_installed(struct modules *modules, const char *path)
{
	DIR *directory = opendir(path);
	bool has_files = false;

	for (const struct dirent *entry; directory && !has_files && (entry = readdir(directory));)
		has_files = *entry->d_name != '.' && strcmp(entry->d_name, "build") != 0 &&
			    strcmp(entry->d_name, "source") != 0;
	if (directory)
		closedir(directory);
	return has_files && try_directory(modules, path, false);
}

static bool try_tree(struct modules *modules, const char *tree)
{
	return try_installed(modules, PATH("%s/lib/modules/%s", tree, modules->release)) ||
	       try_installed(modules, PATH("%s/usr/lib/modules/%s", tree, modules->release));
}

/* home is the kernel's directory: a boot/, the modules' own, a build tree, or its arch/x86/boot. */
static bool search(struct modules *modules, const char *home)
{
	return try_directory(modules, home, true) || try_tree(modules, PATH("%s/..", home)) ||
	       (!strcmp(home + excess(strlen(home), strlen("/x86/boot")), "/x86/boot") &&
		try_directory(modules, PATH("%s/../../..", home), true)) ||
	       try_tree(modules, "");
}

int modules_open(struct modules *modules, const char *kernel, const char *release,
		 const char *directory, struct error *error)
{
	char resolved[PATH_MAX];

	*modules = (struct modules){ 0 };
	snprintf(modules->release, sizeof(modules->release), "%s", release);
	if (!realpath(kernel, resolved))
		return fail_errno(error, "cannot open %s", kernel);

	const char *home = dirname(resolved);

	if (!directory)
		search(modules, home);
	else if (!try_tree(modules, directory) &&
		 !try_directory(modules, PATH("%s/%s", directory, release), false) &&
		 !try_directory(modules, directory, false))
		return fail(error, ENOENT, "--modules: %s is not a directory", directory);
	modules->config = read_text(PATH("%s/config-%s", home, release));
	if (!modules->directory)
		return 0;
	modules->is_build_tree = !access(PATH("%s/Makefile", modules->directory), F_OK);
	modules->built_in = read_text(PATH("%s/modules.builtin", modules->directory));
	modules->loadable = read_text(PATH("%s/modules.order", modules->directory));
	if (!modules->config)
		modules->config = read_text(PATH("%s/.config", modules->directory));
	if (!modules->config)
		modules->config = read_text(PATH("%s/config", modules->directory));
	return 0;
}

void modules_close(struct modules *modules)
{
	free(modules->directory);
	free(modules->built_in);
	free(modules->loadable);
	free(modules->config);
}

/* For a directory that does not list its modules. */
static char *list_files(char *directory)
{
	FTS *tree = must(fts_open((char *[]){ directory, NULL },
				  FTS_PHYSICAL | FTS_NOCHDIR | FTS_NOSTAT, NULL));
	char *text;
	size_t size;
	FILE *list = must(open_memstream(&text, &size));

	for (const FTSENT *entry; (entry = fts_read(tree));)
		if (entry->fts_level && strstr(entry->fts_name, ".ko"))
			fprintf(list, "%s\n", entry->fts_path + strlen(directory) + 1);
	fts_close(tree);
	fclose(list);
	return text;
}

char *modules_list(const struct modules *modules)
{
	if (!modules->is_build_tree)
		return list_files(modules->directory);

	char *text;
	size_t size;
	FILE *list = must(open_memstream(&text, &size));

	/* A build tree is large, and keeps old modules. Since Linux 6.2 its list names objects. */
	for (const char *line = modules->loadable, *end; line && *line; line = end + !!*end) {
		end = strchrnul(line, '\n');

		const char *extension = memrchr(line, '.', end - line);

		if (extension)
			fprintf(list, "%.*s.ko\n", (int)(extension - line), line);
	}
	fclose(list);
	return text;
}

static bool is_named(const char *file, const char *name)
{
	for (; *name; file++, name++)
		if (*file != *name && !(*file && strchr("-_", *file) && strchr("-_", *name)))
			return false;
	return *file == '.';
}

/* Each line is a module's path. Returns the length of that of this one, without its extensions. */
static size_t find_line(const char *list, const char *name, const char **path)
{
	for (const char *end; list && *list; list = end + !!*end) {
		end = strchrnul(list, '\n');

		const char *slash = memrchr(list, '/', end - list),
			   *file = slash ? slash + 1 : list;

		if (is_named(file, name)) {
			*path = list;
			return file - list + strlen(name);
		}
	}
	return 0;
}

static bool locate(struct modules *modules, const char *name, struct path *found)
{
	static const char *const extensions[] = { "", ".xz", ".zst", ".gz" };
	const char *line = NULL;

	if (!modules->loadable && modules->directory)
		modules->loadable = list_files(modules->directory);

	int length = (int)find_line(modules->loadable, name, &line);

	for (size_t i = 0; length && i < ARRAY_SIZE(extensions); i++) {
		*found = format_path("%s/%.*s.ko%s", modules->directory, length, line,
				     extensions[i]);
		if (!access(found->text, F_OK))
			return true;
	}
	return false;
}

enum presence modules_find(struct modules *modules, const char *name)
{
	const char *line;
	struct path path;

	if (find_line(modules->built_in, name, &line))
		return PRESENCE_BUILT_IN;
	if (locate(modules, name, &path))
		return PRESENCE_LOADABLE;
	return modules->built_in ? PRESENCE_MISSING : PRESENCE_UNKNOWN;
}

bool modules_config_lacks(const struct modules *modules, const char *option)
{
	return modules->config && !strstr(modules->config, PATH("\n%s=", option));
}

static bool get_section(const struct blob *module, const Elf64_Ehdr *header, unsigned index,
			Elf64_Shdr *section)
{
	if (header->e_shoff > module->size ||
	    index >= MIN(header->e_shnum, (module->size - header->e_shoff) / sizeof(*section)))
		return false;
	memcpy(section, module->bytes + header->e_shoff + index * sizeof(*section),
	       sizeof(*section));
	return true;
}

/* Every offset up to the end is the start of a string, thanks to the NUL after a blob. */
static const char *string_at(const struct blob *module, uint64_t offset)
{
	return module->bytes + MIN(offset, module->size);
}

/* The value of a "key=" in its .modinfo, or NULL. */
static const char *get_info(const struct blob *module, const char *key)
{
	Elf64_Shdr names, section;
	Elf64_Ehdr header = { 0 };

	memcpy(&header, module->bytes, MIN(sizeof(header), module->size));
	if (memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 ||
	    !get_section(module, &header, header.e_shstrndx, &names))
		return NULL;
	for (unsigned i = 0; get_section(module, &header, i, &section); i++) {
		if (strcmp(string_at(module, names.sh_offset + section.sh_name), ".modinfo") != 0)
			continue;
		for (const char *entry = string_at(module, section.sh_offset);
		     entry < string_at(module, section.sh_offset + section.sh_size);
		     entry += strlen(entry) + 1)
			if (!strncmp(entry, key, strlen(key)))
				return entry + strlen(key);
	}
	return NULL;
}

int modules_read(struct modules *modules, const char *name, struct blob *module,
		 const char **depends, struct error *error)
{
	struct path path;

	if (!locate(modules, name, &path))
		return fail(error, ENOENT, "the module %s is missing from %s", name,
			    modules->directory);

	int ret = unpack_file(path.text, module, error);

	if (ret)
		return ret;

	const char *release = get_info(module, "vermagic=");
	int length = release ? (int)strcspn(release, " ") : 0;

	*depends = get_info(module, "depends=");
	if (!release || !*depends)
		ret = fail(error, ENOEXEC, "%s is not a 64-bit kernel's module", path.text);
	else if (*modules->release && strcmp(PATH("%.*s", length, release), modules->release) != 0)
		ret = fail(error, ENOEXEC,
			   "%s is for Linux %.*s, but the kernel is %s; name its modules with "
			   "--modules",
			   path.text, MIN(length, RELEASE_MAX), release, modules->release);
	if (ret)
		free(module->bytes);
	return ret;
}
