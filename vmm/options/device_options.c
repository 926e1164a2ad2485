/* --disk and --net. */
#include <netinet/ether.h>
#include <strings.h>

#include "vmm/options/options.h"

#define NET_FORMS "write tap=NAME[,mac=MAC] or user[,forward=HOSTPORT:PORT]"

static int set_disk_serial(struct disk_config *disk, const char *text, struct error *error)
{
	if (!*text || strlen(text) > DISK_SERIAL_MAX)
		return fail(error, EINVAL, "a serial number has 1 to %d characters",
			    DISK_SERIAL_MAX);
	snprintf(disk->serial, sizeof(disk->serial), "%s", text);
	return 0;
}

/* The flags are taken from the end, so that the file's name may have commas in it. */
int options_add_disk(struct options *options, const char *value, struct error *error)
{
	if (options->vm.nr_disks == VM_MAX_DISKS)
		return fail(error, EINVAL, "a guest has at most %d disks", VM_MAX_DISKS);

	struct disk_config *disk = &options->vm.disks[options->vm.nr_disks++];
	char *path = must(strdup(value));
	int ret = 0;

	for (char *comma; !ret && (comma = strrchr(path, ',')); *comma = '\0') {
		if (!strcasecmp(comma, ",ro"))
			disk->read_only = true;
		else if (!strcasecmp(comma, ",direct"))
			disk->direct = true;
		else if (!strcasecmp(comma, ",temp"))
			disk->temporary = true;
		else if (!strcasecmp(comma, ",raw"))
			disk->raw = true;
		else if (!strncasecmp(comma, ",serial=", strlen(",serial=")))
			ret = set_disk_serial(disk, comma + strlen(",serial="), error);
		else
			break;
	}
	if (!ret && disk->read_only && disk->temporary)
		ret = fail(error, EINVAL, "a disk cannot be both ro and temp; leave one out");
	if (!ret)
		ret = options_set_path(options, path, &disk->path, error);
	free(path);
	return ret;
}

static int parse_mac(const char *text, uint8_t mac[ETH_ALEN], struct error *error)
{
	struct ether_addr address;

	if (strlen(text) != 3 * ETH_ALEN - 1 || !ether_aton_r(text, &address) ||
	    (address.ether_addr_octet[0] & 1) ||
	    all_bytes_are(address.ether_addr_octet, ETH_ALEN, 0))
		return fail(error, EINVAL,
			    "'%.40s' is not a unicast MAC address like 02:00:00:00:00:01", text);
	memcpy(mac, &address, ETH_ALEN);
	return 0;
}

static int add_forward(struct user_net_config *user, const char *text, struct error *error)
{
	const char *colon = strchr(text, ':');
	uint64_t host_port, guest_port;
	char host[32];

	if (user->nr_forwards == USER_NET_MAX_FORWARDS)
		return fail(error, EINVAL, "a card has at most %d forwards", USER_NET_MAX_FORWARDS);
	snprintf(host, sizeof(host), "%.*s", (int)strcspn(text, ":"), text);
	if (!colon || parse_number(host, 1, UINT16_MAX, &host_port, error) ||
	    parse_number(colon + 1, 1, UINT16_MAX, &guest_port, error))
		return fail(error, EINVAL,
			    "'%.40s' is not HOSTPORT:PORT, with ports from 1 to 65535", text);
	user->forwards[user->nr_forwards].host = host_port;
	user->forwards[user->nr_forwards++].guest = guest_port;
	return 0;
}

int options_add_net(struct options *options, const char *value, struct error *error)
{
	struct fields fields = { .rest = value };
	unsigned index = options->vm.nr_nets;
	int ret = 0;

	if (index == VM_MAX_NETS)
		return fail(error, EINVAL, "a guest has at most %d network cards", VM_MAX_NETS);

	struct net_config *net = &options->vm.nets[options->vm.nr_nets++];

	while (!ret && fields_next(&fields)) {
		if (field_is(&fields, "mac"))
			ret = parse_mac(fields.value, net->mac, error);
		else if (field_is(&fields, "forward"))
			ret = add_forward(&options->user_nets[index], fields.value, error);
		else if (!fields.value && !strcasecmp(fields.key, "user"))
			net->is_user = true;
		else if (!field_is(&fields, "tap"))
			ret = fail(error, EINVAL, "'%s' is not understood; " NET_FORMS, fields.key);
		else if (snprintf(net->tap, IFNAMSIZ, "%s", fields.value) >= IFNAMSIZ)
			ret = fail(error, EINVAL, "a tap's name has at most %d characters",
				   IFNAMSIZ - 1);
	}
	if (ret)
		return ret;
	if (!*net->tap && !net->is_user)
		return fail(error, EINVAL, "the tap is missing; " NET_FORMS);
	if (*net->tap && (net->is_user || options->user_nets[index].nr_forwards))
		return fail(error, EINVAL,
			    "a card is on a tap or a user network, not both; " NET_FORMS);
	if (net->is_user)
		snprintf(net->tap, IFNAMSIZ, "user%u", index);
	return 0;
}

static bool serial_is_taken(const struct vm_config *vm, const struct disk_config *disk)
{
	for (const struct disk_config *other = vm->disks; other < vm->disks + vm->nr_disks; other++)
		if (other != disk && !strcmp(other->serial, disk->serial))
			return true;
	return false;
}

/* By default the file's name, with a number at its end if another disk has that. */
int options_assign_serials(struct vm_config *vm, struct error *error)
{
	for (struct disk_config *disk = vm->disks; disk < vm->disks + vm->nr_disks; disk++) {
		const char *name = basename(disk->path);

		if (*disk->serial && serial_is_taken(vm, disk))
			return fail(error, EINVAL, "--disk: two disks have the serial number %s",
				    disk->serial);
		if (!*disk->serial)
			snprintf(disk->serial, sizeof(disk->serial), "%s", name);
		for (char digit = '2'; digit <= '9' && serial_is_taken(vm, disk); digit++)
			snprintf(disk->serial, sizeof(disk->serial), "%.*s-%c", DISK_SERIAL_MAX - 2,
				 name, digit);
	}
	return 0;
}

/* By default one that is locally administered, and the same at each start. */
void options_assign_macs(struct vm_config *vm)
{
	for (struct net_config *net = vm->nets; net < vm->nets + vm->nr_nets; net++) {
		uint32_t hash = 0;

		if (!all_bytes_are(net->mac, ETH_ALEN, 0))
			continue;
		for (const char *c = net->tap; *c; c++)
			hash = hash * 131 + (uint8_t)*c;
		net->mac[0] = 0x02;
		net->mac[1] = 0xbd;
		memcpy(net->mac + 2, &hash, sizeof(hash));
	}
}
