/* A machine's virtio devices, and their wiring to KVM on either transport. */
#include <fcntl.h>
#include <linux/virtio_ids.h>
#include <linux/virtio_mmio.h>
#include <sys/ioctl.h>

#include "devices/tap.h"
#include "vmm/machine/machine.h"

/* A kick then reaches the device's thread without leaving the kernel. */
static int wire_kick(struct machine *machine, int doorbell, uint64_t address, uint32_t flags)
{
	struct kvm_ioeventfd kick = { .addr = address, .fd = doorbell, .flags = flags };

	return ioctl(machine->fd, KVM_IOEVENTFD, &kick);
}

/* If KVM refuses, as it does when BARs overlap, kicks come through the bus. */
static void move_doorbell(void *machine, int doorbell, uint64_t from, uint64_t to)
{
	if (from)
		wire_kick(machine, doorbell, from, KVM_IOEVENTFD_FLAG_DEASSIGN);
	if (to)
		wire_kick(machine, doorbell, to, 0);
}

static void send_msi(void *machine, uint64_t address, uint32_t data)
{
	struct kvm_msi message = { .address_lo = address,
				   .address_hi = address >> 32,
				   .data = data };

	ioctl(((struct machine *)machine)->fd, KVM_SIGNAL_MSI, &message);
}

static int add_to_pci(struct machine *machine, struct virtio_slot *slot, struct error *error)
{
	static const struct virtio_pci_ops ops = { send_msi, move_doorbell };

	slot->pci = zalloc(sizeof(*slot->pci));
	virtio_pci_init(slot->pci, slot->device, &ops, machine);
	pci_bus_add(&machine->pci, &slot->pci->function);
	return virtio_start(slot->device, error);
}

static int add_to_mmio(struct machine *machine, struct virtio_slot *slot, struct error *error)
{
	unsigned index = slot - machine->slots;
	int ret = virtio_mmio_init(&slot->mmio, slot->device, error);

	bus_add(&machine->mmio, VM_DEVICE_ADDRESS(index), VIRTIO_MMIO_BYTES, &virtio_mmio_ops,
		&slot->mmio);
	if (!ret)
		ret = virtio_start(slot->device, error);
	if (!ret && wire_kick(machine, slot->device->kick_doorbell,
			      VM_DEVICE_ADDRESS(index) + VIRTIO_MMIO_QUEUE_NOTIFY, 0))
		ret = fail_errno(error, "KVM_IOEVENTFD");
	return ret ? ret
		   : machine_wire_irq(machine, slot->mmio.irq_doorbell, VM_DEVICE_IRQ(index),
				      error);
}

static int add(struct machine *machine, struct virtio_device *device, struct error *error)
{
	struct virtio_slot *slot = &machine->slots[machine->nr_devices++];

	*slot = (struct virtio_slot){ .device = device, .mmio.irq_doorbell = -1 };
	device->on_host_error = machine->ops->host_error;
	device->context = machine->context;
	return machine->config->transport == TRANSPORT_PCI ? add_to_pci(machine, slot, error)
							   : add_to_mmio(machine, slot, error);
}

static int add_disk(struct machine *machine, const struct disk_config *config, struct error *error)
{
	struct virtio_device *disk;
	int ret = virtio_blk_create(machine->guest, config, &disk, error);

	return ret ? ret : add(machine, disk, error);
}

static int add_net(struct machine *machine, unsigned index, struct error *error)
{
	const struct net_config *config = &machine->config->nets[index];
	int fd = -1, ret = 0;

	if (!config->is_user)
		ret = tap_open(config->tap, &fd, error);
	else if ((fd = fcntl(machine->config->net_fds[index], F_DUPFD_CLOEXEC, 0)) < 0)
		ret = fail_errno(error, "cannot use the user network's socket");
	else
		fcntl(fd, F_SETFL, O_NONBLOCK);
	return ret ? ret : add(machine, virtio_net_create(machine->guest, config, fd), error);
}

static int add_agent_devices(struct machine *machine, struct error *error)
{
	int ret = virtio_vsock_create(machine->guest, &machine->vsock, error);

	if (!ret)
		ret = add(machine, &machine->vsock->virtio, error);
	if (!ret)
		ret = virtio_fs_create(machine->guest, &machine->fs, error);
	return ret ? ret : add(machine, &machine->fs->virtio, error);
}

int machine_add_virtio(struct machine *machine, struct error *error)
{
	const struct vm_config *config = machine->config;

	if (config->transport == TRANSPORT_PCI)
		pci_bus_init(&machine->pci, &machine->ports, &machine->mmio);

	int ret = add(machine, virtio_balloon_create(machine->guest), error);

	if (!ret)
		ret = add(machine, virtio_rng_create(machine->guest), error);
	for (unsigned i = 0; !ret && i < config->nr_disks; i++)
		ret = add_disk(machine, &config->disks[i], error);
	for (unsigned i = 0; !ret && i < config->nr_nets; i++)
		ret = add_net(machine, i, error);
	return ret || !config->has_agent ? ret : add_agent_devices(machine, error);
}

void machine_remove_virtio(struct machine *machine)
{
	for (unsigned i = 0; i < machine->nr_devices; i++) {
		virtio_destroy(machine->slots[i].device);
		close_fd(machine->slots[i].mmio.irq_doorbell);
		free(machine->slots[i].pci);
	}
}

struct disk_image *machine_disk(const struct machine *machine, unsigned index)
{
	return virtio_blk_image(machine->slots[VM_FIRST_DISK + index].device);
}

void machine_freeze_devices(struct machine *machine, bool frozen)
{
	for (unsigned i = 0; i < machine->nr_devices; i++) {
		machine->slots[i].device->frozen = frozen;
		/* A device that thaws looks at all its queues, whatever kicks it has missed. */
		if (!frozen)
			doorbell_ring(machine->slots[i].device->kick_doorbell);
	}
}

void machine_transfer_devices(struct machine *machine, struct codec *codec)
{
	for (struct virtio_slot *slot = machine->slots; slot < machine->slots + machine->nr_devices;
	     slot++) {
		if (slot->pci)
			virtio_pci_transfer(slot->pci, codec);
		else
			virtio_mmio_transfer(&slot->mmio, codec);
	}
	codec_number(codec, machine->pci.config_address, 4);
	uart_transfer(&machine->console->uart, codec);
}

const char *machine_find_undriven(const struct machine *machine)
{
	/*
	 * Searches from the last device, since a missing disk matters more than a missing balloon.
	 */
	for (unsigned i = machine->nr_devices; machine->entry.is_linux && i--;) {
		const struct virtio_device *device = machine->slots[i].device;

		if (!device->had_driver && device->type->id != VIRTIO_ID_RNG)
			return device->type->name;
	}
	return NULL;
}
