#include "devices/virtio/pci.h"

#include <linux/virtio_ids.h>
#include <linux/virtio_pci.h>
#include <stdatomic.h>

#include "devices/virtio/registers.h"

#define VENDOR 0x1af4
#define FIRST_DEVICE_ID 0x1040
#define CLASS_STORAGE 0x018000
#define CLASS_NETWORK 0x020000
#define CLASS_OTHER 0xff0000

/* The BAR. All queues are kicked at one address. */
#define COMMON_OFFSET 0x000
#define ISR_OFFSET 0x100
#define NOTIFY_OFFSET 0x200
#define CONFIG_OFFSET 0x300
#define MSIX_OFFSET (PCI_BAR_BYTES - MSIX_BYTES)

#define WINDOW_DATA offsetof(struct virtio_pci_cfg_cap, pci_cfg_data)

static struct virtio_pci *pci_of(struct pci_function *function)
{
	return container_of(function, struct virtio_pci, function);
}

static uint64_t read_common(struct virtio_pci *pci, uint64_t offset, unsigned size)
{
	const struct virtio_device *device = pci->device;
	const struct virtio_registers *r = &device->registers;
	struct virtio_pci_common_cfg common = {
		.device_feature_select = r->device_features_select,
		.device_feature =
			virtio_get_half(device->offered_features, r->device_features_select),
		.guest_feature_select = r->driver_features_select,
		.guest_feature = virtio_get_half(r->driver_features, r->driver_features_select),
		.msix_config = pci->vectors[VIRTIO_CONFIG_SOURCE],
		.num_queues = device->type->nr_queues,
		.device_status = device->status,
		.queue_select = r->queue_select,
	};
	uint64_t value = 0;

	if (virtio_queue_exists(device)) {
		const struct virtq_layout *layout = &r->layouts[r->queue_select];
		const uint64_t addresses[] = { layout->descriptors, layout->available,
					       layout->used };

		common.queue_size = layout->size;
		common.queue_msix_vector = pci->vectors[r->queue_select];
		common.queue_enable = r->ready[r->queue_select];
		memcpy((uint8_t *)&common + VIRTIO_PCI_COMMON_Q_DESCLO, addresses,
		       sizeof(addresses));
	}
	if (offset + size <= sizeof(common))
		memcpy(&value, (uint8_t *)&common + offset, size);
	return value;
}

static void set_vector(struct virtio_pci *pci, unsigned source, uint16_t vector)
{
	pci->vectors[source] = vector < pci->msix.nr_vectors ? vector : VIRTIO_MSI_NO_VECTOR;
}

/* Here a queue's size starts as the largest, and a driver need not write it. */
static void set_defaults(struct virtio_pci *pci)
{
	for (unsigned source = 0; source < ARRAY_SIZE(pci->vectors); source++)
		pci->vectors[source] = VIRTIO_MSI_NO_VECTOR;
	for (unsigned queue = 0; queue < VIRTIO_MAX_QUEUES; queue++)
		pci->device->registers.layouts[queue].size = VIRTQ_MAX_SIZE;
}

static void write_queue(struct virtio_pci *pci, uint64_t offset, unsigned size, uint64_t value)
{
	unsigned queue = pci->device->registers.queue_select;
	struct virtq_layout *layout = &pci->device->registers.layouts[queue];
	uint64_t *addresses[] = { &layout->descriptors, &layout->available, &layout->used };
	uint64_t within = offset - VIRTIO_PCI_COMMON_Q_DESCLO;

	if (offset == VIRTIO_PCI_COMMON_Q_SIZE)
		layout->size = (uint16_t)value;
	else if (offset == VIRTIO_PCI_COMMON_Q_MSIX)
		set_vector(pci, queue, value);
	else if (offset == VIRTIO_PCI_COMMON_Q_ENABLE)
		virtio_write_queue_ready(pci->device, value);
	else if (within / 8 < ARRAY_SIZE(addresses) && within % 8 + size <= 8)
		memcpy((uint8_t *)addresses[within / 8] + within % 8, &value, size);
}

static void write_common(struct virtio_pci *pci, uint64_t offset, unsigned size, uint64_t value)
{
	struct virtio_registers *r = &pci->device->registers;

	switch (offset) {
	case VIRTIO_PCI_COMMON_DFSELECT:
		r->device_features_select = value;
		break;
	case VIRTIO_PCI_COMMON_GFSELECT:
		r->driver_features_select = value;
		break;
	case VIRTIO_PCI_COMMON_GF:
		virtio_set_half(&r->driver_features, r->driver_features_select, value);
		break;
	case VIRTIO_PCI_COMMON_MSIX:
		set_vector(pci, VIRTIO_CONFIG_SOURCE, value);
		break;
	case VIRTIO_PCI_COMMON_STATUS:
		virtio_write_status(pci->device, value);
		if (!(uint8_t)value)
			set_defaults(pci);
		break;
	case VIRTIO_PCI_COMMON_Q_SELECT:
		r->queue_select = (uint16_t)value;
		break;
	default:
		if (virtio_queue_exists(pci->device))
			write_queue(pci, offset, size, value);
	}
}

static uint64_t bar_read(void *function, uint64_t offset, unsigned size)
{
	struct virtio_pci *pci = pci_of(function);
	struct virtio_device *device = pci->device;

	if (offset >= MSIX_OFFSET)
		return msix_read(&pci->msix, offset - MSIX_OFFSET, size);
	if (offset == ISR_OFFSET)
		return atomic_exchange(&device->interrupt_status, 0);
	pthread_mutex_lock(&device->registers_lock);
	uint64_t value = offset >= CONFIG_OFFSET
				 ? virtio_read_config(device, offset - CONFIG_OFFSET, size)
				 : read_common(pci, offset, size);

	pthread_mutex_unlock(&device->registers_lock);
	return value;
}

static void bar_write(void *function, uint64_t offset, unsigned size, uint64_t value)
{
	struct virtio_pci *pci = pci_of(function);
	struct virtio_device *device = pci->device;

	if (offset >= MSIX_OFFSET) {
		msix_write(&pci->msix, offset - MSIX_OFFSET, size, value);
		return;
	}
	pthread_mutex_lock(&device->registers_lock);
	if (offset >= CONFIG_OFFSET)
		virtio_write_config(device, offset - CONFIG_OFFSET, size, value);
	else if (offset == NOTIFY_OFFSET)
		doorbell_ring(device->kick_doorbell);
	else
		write_common(pci, offset, size, value);
	pthread_mutex_unlock(&device->registers_lock);
}

/* Whether this offset of the configuration is the window's data, and the window is on the BAR. */
static bool through_window(struct virtio_pci *pci, unsigned offset, struct virtio_pci_cap *window)
{
	memcpy(window, pci->function.config + pci->window, sizeof(*window));
	return offset == pci->window + WINDOW_DATA && !window->bar && window->length &&
	       window->length <= sizeof(uint32_t) && window->offset < PCI_BAR_BYTES;
}

static void before_config_read(struct pci_function *function, unsigned offset)
{
	struct virtio_pci_cap window;

	if (through_window(pci_of(function), offset, &window))
		pci_config_set(function, offset, window.length,
			       bar_read(function, window.offset, window.length));
}

static void after_config_write(struct pci_function *function, unsigned offset)
{
	struct virtio_pci_cap window;

	msix_follow_config(&pci_of(function)->msix, function);
	if (through_window(pci_of(function), offset, &window))
		bar_write(function, window.offset, window.length,
			  pci_config_get(function, offset, window.length));
}

static void bar_moved(struct pci_function *function, uint64_t from, uint64_t to)
{
	struct virtio_pci *pci = pci_of(function);

	pci->ops->move_doorbell(pci->msix.context, pci->device->kick_doorbell,
				from ? from + NOTIFY_OFFSET : 0, to ? to + NOTIFY_OFFSET : 0);
}

static void interrupt(void *transport, unsigned source)
{
	struct virtio_pci *pci = transport;

	msix_raise(&pci->msix, pci->vectors[source]);
}

/* All have room for the word that two of them need at their end, which starts as 0. */
static unsigned add_capability(struct virtio_pci *pci, uint8_t type, uint32_t offset, uint32_t size)
{
	const struct virtio_pci_cfg_cap capability = { .cap = { .cap_vndr = PCI_CAP_ID_VNDR,
								.cap_len = sizeof(capability),
								.cfg_type = type,
								.offset = offset,
								.length = size } };

	return pci_add_capability(&pci->function, &capability, sizeof(capability));
}

static void add_capabilities(struct virtio_pci *pci)
{
	add_capability(pci, VIRTIO_PCI_CAP_COMMON_CFG, COMMON_OFFSET,
		       sizeof(struct virtio_pci_common_cfg));
	add_capability(pci, VIRTIO_PCI_CAP_ISR_CFG, ISR_OFFSET, 1);
	add_capability(pci, VIRTIO_PCI_CAP_NOTIFY_CFG, NOTIFY_OFFSET, sizeof(uint32_t));
	add_capability(pci, VIRTIO_PCI_CAP_DEVICE_CFG, CONFIG_OFFSET, VIRTIO_MAX_CONFIG_BYTES);
	pci->window = add_capability(pci, VIRTIO_PCI_CAP_PCI_CFG, 0, 0);
	pci_config_allow(&pci->function, pci->window + VIRTIO_PCI_CAP_BAR, 1, UINT8_MAX);
	for (unsigned word = VIRTIO_PCI_CAP_OFFSET; word <= WINDOW_DATA; word += sizeof(uint32_t))
		pci_config_allow(&pci->function, pci->window + word, sizeof(uint32_t), UINT32_MAX);
	msix_init(&pci->msix, &pci->function, MSIX_OFFSET);
}

void virtio_pci_init(struct virtio_pci *pci, struct virtio_device *device,
		     const struct virtio_pci_ops *ops, void *context)
{
	static const struct pci_function_ops function_ops = {
		{ bar_read, bar_write }, before_config_read, after_config_write, bar_moved
	};
	uint32_t id = device->type->id, class = id == VIRTIO_ID_NET ? CLASS_NETWORK : CLASS_OTHER;

	pci->device = device;
	pci->ops = ops;
	pci->function.ops = &function_ops;
	pci->msix = (struct msix){ .send = ops->send_msi,
				   .context = context,
				   .nr_vectors = device->type->nr_queues + 1 };
	pci_function_init(&pci->function, VENDOR, FIRST_DEVICE_ID + id,
			  id == VIRTIO_ID_BLOCK ? CLASS_STORAGE : class);
	pci_config_set(&pci->function, PCI_SUBSYSTEM_VENDOR_ID, 2, VENDOR);
	pci_config_set(&pci->function, PCI_SUBSYSTEM_ID, 2, FIRST_DEVICE_ID + id);
	add_capabilities(pci);
	set_defaults(pci);
	device->interrupt = interrupt;
	device->transport = pci;
}

void virtio_pci_transfer(struct virtio_pci *pci, struct codec *codec)
{
	virtio_transfer(pci->device, codec);
	for (unsigned source = 0; source < ARRAY_SIZE(pci->vectors); source++)
		codec_number(codec, pci->vectors[source], 2);
	pci_function_transfer(&pci->function, codec);
	msix_transfer(&pci->msix, &pci->function, codec);
}
